"""A result as HTML: the page of the report, and its short form for notebooks."""

from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.summary import headline, label
from bgsnmf.views import media, plots
from bgsnmf.views.plotted import Plotted

AUDIO_KILOBITS = 64_000  # for all tracks of a page: 8 MB, or 11 MB as text
NOTEBOOK_SECONDS = 60
BOUND_LEVEL = 0.9


class Track(NamedTuple):
    name: str
    sound: str
    picture: media.Picture


@cache
def templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("bgsnmf.views")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )


def _sounds(result: Plotted, seconds: float) -> list[str]:
    """The mixture and each stem, for a page to play."""
    stems = [stem[: round(seconds * result.rate)] for stem in result.stems.values()]
    sounds = [reduce(np.add, stems), *stems]
    gain = 1 / max(1.0, *(float(max(sound.max(), -sound.min())) for sound in sounds))
    kilobits = min(128, AUDIO_KILOBITS / len(sounds) / max(len(stems[0]) / result.rate, 1))
    return thread_map(
        lambda x: media.data_uri("audio/mpeg", media.mp3(x, result.rate, kilobits, gain)), sounds
    )


def _figures(result: Plotted) -> list[tuple[str, str]]:
    """A caption and a picture for each plot that the result has."""
    drawings: dict[str, Any] = {}
    if result.uncertainty and result.subspaces:
        drawings = {
            "The mask's posterior spread. It leaves out how wrong the model is.": result.plot_uncertainty,
            "Bases that the fit does not need carry almost nothing.": result.plot_relevance,
            "The spectra that all segments share: the drums.": partial(result.plot_bases, "common"),
            "When they strike.": partial(result.plot_weights, "common"),
            "The first segment's own spectra: what lasts.": partial(result.plot_bases, "individual"),
            "When each segment's own spectra sound.": partial(result.plot_weights, "individual"),
        }
    if result.uncertainty and "note" in result.subspaces:
        drawings["Short notes, from the lowest pitch up."] = partial(result.plot_weights, "note")
    if result.usage:
        drawings["The examples that resemble the recording carry the most."] = result.plot_usage
    if result.marks:
        drawings["The marks, in which only one source sounds."] = result.plot_marks
    if result.hits is not None:
        drawings["The hits. A larger dot is harder, and a paler one is less certain."] = result.plot_hits
    if result.activity:
        drawings["When each source was found to sound."] = result.plot_activity
    return [(caption, media.picture(draw).uri) for caption, draw in drawings.items()]


def _spectrograms(result: Plotted) -> list[media.Picture]:
    return [media.picture(partial(result.plot_stem, name)) for name in (None, *result.stems)]


def _render(
    template: str, result: Plotted, sounds: list[str], spectrograms: list[media.Picture], **values: Any
) -> str:
    job = result.settings["job"]
    names = ["mixture", *(label(job, name) for name in result.stems)]
    tracks = [Track(*each) for each in zip(names, sounds, spectrograms, strict=True)]
    summary = headline(job, list(result.stems), result.grade)
    return templates().get_template(template).render(tracks=tracks, summary=summary, **values)


def short_view(result: Plotted, seconds: float = NOTEBOOK_SECONDS) -> str:
    """Players and spectrograms, without scripts."""
    return _render(
        "notebook.html",
        result,
        _sounds(result, seconds),
        _spectrograms(result),
        verdict=result.diagnostics.verdict,
        cut=result._seconds > seconds and seconds,
    )


def report_page(result: Plotted, record: dict[str, Any], title: str, prefix: str = "") -> str:
    """`prefix` stands before the name of each file that the page links to.

    Only one picture can be drawn at a time, so the error bound and the sounds are made meanwhile.
    """

    def pictures() -> dict[str, Any]:
        return {"spectrograms": _spectrograms(result), "figures": _figures(result)}

    def bound() -> media.Picture | None:
        if not result.grade:
            return None
        found = result.error_bound(BOUND_LEVEL)
        return media.picture(partial(plots.error_bound, found, result._mixture, result.rate, BOUND_LEVEL))

    seconds = result._seconds
    work: list[Any] = [pictures, bound, partial(_sounds, result, seconds + 1)]
    drawn, bound_picture, sounds = thread_map(lambda call: call(), work)
    return _render(
        "report.html",
        result,
        sounds,
        record=record,
        title=title,
        prefix=prefix,
        length_here=seconds,
        bound=bound_picture,
        **drawn,
    )
