"""What the web page's buttons do, apart from how the page looks."""

import re
import shutil
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

from bgsnmf.audio.recording import from_file
from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import given_up_when
from bgsnmf.support.progress import Update
from bgsnmf.support.terms import setting
from bgsnmf.tasks.blind.job import Blind
from bgsnmf.tasks.demo import write_demo
from bgsnmf.tasks.extract.job import Extract
from bgsnmf.tasks.extract.marks import from_text, within_of
from bgsnmf.tasks.extract.sources import Clip, Finder, check_names
from bgsnmf.tasks.factor.demo import write_demo_table
from bgsnmf.tasks.factor.job import Factor, run_table
from bgsnmf.tasks.factor.outputs import TableResult
from bgsnmf.tasks.file_run import REPORT_SECONDS, Output, Record, run_file
from bgsnmf.tasks.findings import Findings
from bgsnmf.tasks.kit.job import Kit
from bgsnmf.tasks.separate.job import Separate
from bgsnmf.tasks.stream import Job
from bgsnmf.views import media, pages, plots
from bgsnmf.views.report import from_folder, opening
from bgsnmf.views.table_report import table_page, table_values
from bgsnmf.views.web.runs import Desk, Inputs, Run

JOBS = {
    "Drums from the rest": "separate",
    "Named sounds": "extract",
    "Sources that take turns": "blind",
    "Pieces of a drum kit": "kit",
}
PREVIEW_SECONDS = 10
KEYWORD_EXAMPLES = 12


@dataclass(frozen=True)
class Candidate:
    """An example on the page, which the user may untick."""

    source: str
    clip: Clip
    preview: str  # a data URI

    @property
    def key(self) -> tuple[str, str]:
        return self.source, self.clip.digest


class Found(NamedTuple):
    candidates: list[Candidate]
    notices: list[str]
    errors: list[str]


class Shown(NamedTuple):
    notices: list[str]
    view: str  # HTML
    files: list[Path]


def _number(name: str, text: str | None, kind: type = int) -> Any:
    """From a box of text, which may be empty."""
    try:
        return kind(text.replace(",", "." if kind is float else "")) if text and text.strip() else None
    except ValueError:
        raise InputError(
            f"{setting(name)} must be a {'whole ' * (kind is int)}number, not {text!r}"
        ) from None


def _job(given: Inputs) -> Job:
    kind, preset = JOBS[given["job"]], given["preset"]
    if kind == "separate":
        return Separate(preset=preset, bass=given["bass"], vocals=given["vocals"])
    if kind == "kit":
        return Kit(song=given["song"], preset=preset, tempo=_number("tempo", given["tempo"], float))
    if kind == "blind":
        return Blind(sources=given["sources"], preset=preset)
    ticked = [each for each in given["examples"] if each.key not in given["unticked"]]
    names = dict.fromkeys(each.source for each in ticked)
    return Extract.of(
        [(name, [each.clip for each in ticked if each.source == name]) for name in names],
        Finder(),
        marks=[
            mark for line in (given["marks"] or "").splitlines() if line.strip() for mark in from_text(line)
        ],
        within=within_of(given["within"]) if (given["within"] or "").strip() else (),
        background=given["background"],
        preset=preset,
    )


def _table_job(given: Inputs, goes_on: bool) -> Factor:
    texts: Any = {name: (given[name] or "").strip() or None for name in ("groups", "missing", "features")}
    numbers = {name: _number(name, given[name]) for name in ("draws", "warmup") if given[name] != "auto"}
    return Factor(
        **{name: given[name] for name in ("components", "samples", "likelihood", "noise", "method")},
        **{name: number for name, number in numbers.items() if number is not None},
        **texts,
        known=Path(given["known"]) if given["known"] else None,
        resume=goes_on,
    )


def _prefix(source: Path) -> str:
    """Downloads are named after their input, so that those of two inputs can share a folder."""
    return re.sub(r"[^\w.-]+", "_", source.stem[:40]).lstrip(".") + "-"


@dataclass(frozen=True)
class Workshop:
    """`folder` is the only place that the server writes to or serves from."""

    folder: Path
    library: Path | None = None
    search: str | None = None

    def _candidates(self, source: str, clips: list[Clip]) -> list[Candidate]:
        previews = (media.mp3(*opening(clip.recording, PREVIEW_SECONDS), kilobits=64) for clip in clips)
        return [
            Candidate(source, clip, media.data_uri("audio/mpeg", sound))
            for clip, sound in zip(clips, previews, strict=True)
        ]

    def by_keywords(self, text: str) -> Found:
        """Examples for each of the keywords, which commas separate. One that fails stops no other."""
        keywords = [word.strip() for word in text.split(",") if word.strip()]
        if not keywords:
            raise InputError("type one or more keywords, with commas between them")
        check_names(keywords)
        finder = Finder(self.library, self.search, KEYWORD_EXAMPLES)
        found = Found([], finder.notices, [])
        for word in keywords:
            try:
                found.candidates.extend(self._candidates(word, finder.by_keyword(word)))
            except (InputError, OSError) as error:
                found.errors.append(str(error))
        return found

    def from_uploads(self, name: str, files: list[str] | None) -> Found:
        if not name.strip() or not files:
            raise InputError("give the sound a name, and choose one or more clips of it")
        check_names([name.strip()])
        finder = Finder()
        return Found(self._candidates(name.strip(), finder.clips(list(files), name)), finder.notices, [])

    def marking_picture(self, label: str, recording: str | None) -> str:
        """The spectrogram on which a mark can be dragged, as HTML."""
        if JOBS[label] != "extract" or not recording:
            return ""
        try:
            audio, rate = opening(from_file(recording), REPORT_SECONDS)
        except InputError:
            return ""  # the run will say why
        power = plots.power(audio, rate)
        picture = media.picture(
            partial(plots.spectrogram, power, power, rate, "drag over a stretch to mark it"), (7.5, 2.7)
        )
        return (
            f'<div class="marking" data-origin="{picture.origin}" data-unit="{picture.unit}" '
            f'data-end="{len(audio) / rate}">'
            f'<img src="{picture.uri}" alt="Spectrogram of the recording" draggable="false">'
            "<span></span></div>"
        )

    def _new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def _downloads(self, folder: Path, record: Record, source: Path, move: Any) -> list[Path]:
        names, place = (*record["files"], "run.json"), self._new_folder()
        return [Path(move(folder / name, place / (_prefix(source) + name))) for name in names]

    def factor(self, desk: Desk, run: Run, progress: Update, goes_on: bool = False) -> Shown | None:
        """A fit that is stopped shows what it has reached. It gives None if that is nothing."""
        if not run.inputs["table"]:
            raise InputError("drop in a table first")
        if goes_on and not desk.folder:
            raise InputError("there is no fit to go on from yet")
        job = _table_job(run.inputs, goes_on)
        source = Path(run.inputs["table"])
        views = []
        has_begun = Event()
        folder = desk.folder if goes_on and desk.folder else self._new_folder() / "result"

        def reporter(new: Path, record: Record, result: TableResult) -> str:
            values = table_values(record | {"notices": list(map(self.sentence, record["notices"]))}, result)
            views.append(pages.templates().get_template("table_fit.html").render(values))
            return table_page(values, _prefix(source))

        def advance(stage: str, done: float) -> None:
            if done > 0 and not run.is_stopped:
                has_begun.set()
            progress(stage, done)

        with given_up_when(lambda: run.is_stopped and not has_begun.is_set()):
            output = Output(reporter=reporter)
            record = run_table(job, source, folder, output, advance, is_stopped=lambda: run.is_stopped)[0]
            desk.folder, desk.view = folder, views[0] if views else desk.view
            notices = [] if views else ["the fit has converged, so there was no need to go on"]
            return Shown(notices, desk.view, self._downloads(folder, record, source, shutil.copy))
        return None

    def separate(self, desk: Desk, run: Run, progress: Update) -> Shown | None:
        """It gives None if it was stopped."""
        if not run.inputs["recording"]:
            raise InputError("drop in a recording first")
        source = Path(run.inputs["recording"])
        folder = self._new_folder() / "stems"
        views = []

        def reporter(new: Path, record: Record, findings: Findings) -> str:
            shown = from_folder(new, record, findings)
            views.append(pages.short_view(shown, REPORT_SECONDS - 1))
            return pages.report_page(shown, record, source.name, _prefix(source))

        with given_up_when(lambda: run.is_stopped):
            output = Output(reporter=reporter, track=_number("track", run.inputs["track"]))
            record = run_file(_job(run.inputs), source, folder, output, partial(progress, "Separating"))[0]
            return Shown(record["notices"], views[0], self._downloads(folder, record, source, shutil.move))
        return None

    def demo_table(self) -> str:
        write_demo_table(path := self._new_folder() / "shops.csv")
        return str(path)

    def demo(self) -> str:
        write_demo(path := self._new_folder() / "demo.wav")
        return str(path)

    def sentence(self, text: str) -> str:
        """A message as a sentence, without the folder that uploads land in."""
        text = re.sub(re.escape(str(self.folder)) + r"[/\\][^/\\]+[/\\]", "", text)
        return (text if ":" in text.partition(" ")[0] else text[:1].upper() + text[1:]).rstrip(".") + "."
