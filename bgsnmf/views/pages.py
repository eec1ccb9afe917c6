"""A result as HTML: the page of the report, and its short form for notebooks."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.parallel import thread_map
from bgsnmf.views import media
from bgsnmf.views.plotted import Plotted

AUDIO_KILOBITS = 64_000  # for all tracks of a page: 8 MB, or 11 MB as text
NOTEBOOK_SECONDS = 60


class Track(NamedTuple):
    name: str
    sound: str
    picture: str


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("bgsnmf.views")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )


def _tracks(result: Plotted, seconds: float) -> list[Track]:
    stems = [stem[: round(seconds * result.rate)] for stem in result.stems.values()]
    sounds = [np.sum(stems, axis=0), *stems]
    gain = 1 / max(1.0, *(float(np.abs(sound).max()) for sound in sounds))
    kilobits = min(128, AUDIO_KILOBITS / len(sounds) / max(len(stems[0]) / result.rate, 1))

    def track(named: tuple[str | None, np.ndarray]) -> Track:
        name, sound = named
        return Track(
            name or "mixture",
            media.data_uri("audio/mpeg", media.mp3(sound, result.rate, kilobits, gain)),
            media.picture(partial(result.plot_stem, name)),
        )

    return thread_map(track, zip([None, *result.stems], sounds, strict=True), workers=2)


def _figures(result: Plotted) -> list[tuple[str, str]]:
    """A caption and a picture for each plot that the result has."""
    drawings: list[tuple[str, Any]] = []
    if result.uncertainty and result.subspaces:
        drawings = [
            ("Where the split between the stems is least sure.", result.plot_uncertainty),
            ("Bases that the fit does not need carry almost nothing.", result.plot_relevance),
            ("The spectra that all segments share: the drums.", partial(result.plot_bases, "common")),
            ("When they strike.", partial(result.plot_weights, "common")),
            ("The first segment's own spectra: its notes.", partial(result.plot_bases, "individual")),
            ("When each segment's own spectra sound.", partial(result.plot_weights, "individual")),
        ]
    if result.usage:
        drawings.append(("The examples that resemble the recording carry the most.", result.plot_usage))
    if result.activity:
        drawings.append(("The turns that the sources take.", result.plot_activity))
    return [(caption, media.picture(draw)) for caption, draw in drawings]


def notebook_view(result: Plotted) -> str:
    cut = len(next(iter(result.stems.values()))) > NOTEBOOK_SECONDS * result.rate
    tracks = _tracks(result, NOTEBOOK_SECONDS)
    return (
        _templates()
        .get_template("notebook.html")
        .render(result=result, tracks=tracks, seconds=cut and NOTEBOOK_SECONDS)
    )


def report_page(result: Plotted, record: dict[str, Any], title: str) -> str:
    seconds = len(next(iter(result.stems.values()))) / result.rate
    values = {"tracks": _tracks(result, seconds + 1), "figures": _figures(result), "seconds": seconds}
    return _templates().get_template("report.html").render(record=record, title=title, **values)
