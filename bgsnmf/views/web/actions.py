"""What the web page's buttons do, apart from how the page looks."""

import re
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bgsnmf.audio.recording import from_file
from bgsnmf.support.errors import InputError
from bgsnmf.support.progress import Update
from bgsnmf.tasks.blind.job import Blind
from bgsnmf.tasks.demo import write_demo
from bgsnmf.tasks.extract.job import Extract
from bgsnmf.tasks.extract.marks import from_text
from bgsnmf.tasks.extract.sources import Clip, Finder, check_names
from bgsnmf.tasks.factor.demo import write_demo_table
from bgsnmf.tasks.factor.job import Factor, run_table
from bgsnmf.tasks.factor.outputs import TableResult
from bgsnmf.tasks.file_run import REPORT_SECONDS, Output, Record, run_file
from bgsnmf.tasks.findings import Findings
from bgsnmf.tasks.kit.job import Kit
from bgsnmf.tasks.separate.job import Separate
from bgsnmf.tasks.stream import Job, Progress
from bgsnmf.views import media, pages, plots
from bgsnmf.views.report import from_folder, opening
from bgsnmf.views.table_report import table_page, table_values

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

    def by_keywords(self, text: str) -> tuple[list[Candidate], list[str]]:
        """Examples for each of the keywords, which commas separate, and any notices."""
        keywords = [word.strip() for word in text.split(",") if word.strip()]
        if not keywords:
            raise InputError("type one or more keywords, with commas between them")
        check_names(keywords)
        finder = Finder(self.library, self.search, KEYWORD_EXAMPLES)
        return [
            each for word in keywords for each in self._candidates(word, finder.by_keyword(word))
        ], finder.notices

    def from_uploads(self, name: str, files: list[str] | None) -> tuple[list[Candidate], list[str]]:
        if not name.strip() or not files:
            raise InputError("give the sound a name, and choose one or more clips of it")
        check_names([name.strip()])
        finder = Finder()
        return self._candidates(name.strip(), finder.clips(list(files), name)), finder.notices

    def job(
        self,
        label: str,
        preset: str,
        ticked: list[Candidate],
        background: bool,
        sources: int,
        bass: bool,
        song: bool,
        marks: str,
    ) -> Job:
        if JOBS[label] == "separate":
            return Separate(preset=preset, bass=bass)
        if JOBS[label] == "kit":
            return Kit(song, preset)
        if JOBS[label] == "blind":
            return Blind(sources, preset=preset)
        names = dict.fromkeys(each.source for each in ticked)
        wanted = [(name, [each.clip for each in ticked if each.source == name]) for name in names]
        marked = [mark for line in marks.splitlines() if line.strip() for mark in from_text(line)]
        return Extract.of(wanted, Finder(), background, None, preset, marks=marked)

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

    def factor(
        self,
        table: str | None,
        known: str | None,
        components: int,
        samples: str,
        groups: str,
        progress: Update,
    ) -> tuple[list[Path], str]:
        """The result's files, and its fit as HTML."""
        if not table:
            raise InputError("drop in a table first")
        job = Factor(
            components, samples=samples, groups=groups.strip() or None, known=Path(known) if known else None
        )
        folder, views = Path(tempfile.mkdtemp(dir=self.folder)) / "result", []

        def reporter(new: Path, record: Record, result: TableResult) -> str:
            values = table_values(record | {"notices": list(map(self.sentence, record["notices"]))}, result)
            views.append(pages.templates().get_template("table_fit.html").render(values))
            return table_page(values)

        record = run_table(job, Path(table), folder, Output(reporter=reporter), progress)[0]
        return [folder / name for name in (*record["files"], "run.json")], views[0]

    def demo_table(self) -> str:
        write_demo_table(path := Path(tempfile.mkdtemp(dir=self.folder)) / "shops.csv")
        return str(path)

    def run(self, job: Job, recording: str | None, progress: Progress) -> tuple[Path, Record, str]:
        """The result's folder, its record, and its players as HTML."""
        if not recording:
            raise InputError("drop in a recording first")
        folder = Path(tempfile.mkdtemp(dir=self.folder)) / "stems"
        views = []

        def reporter(new: Path, record: Record, findings: Findings) -> str:
            shown = from_folder(new, record, findings)
            views.append(pages.short_view(shown, REPORT_SECONDS - 1))
            return pages.report_page(shown, record, Path(recording).name)

        return (
            folder,
            run_file(job, Path(recording), folder, Output(reporter=reporter), progress)[0],
            views[0],
        )

    def demo(self) -> str:
        path = Path(tempfile.mkdtemp(dir=self.folder)) / "demo.wav"
        write_demo(path)
        return str(path)

    def sentence(self, text: str) -> str:
        """A message as a sentence, without the folder that uploads land in."""
        text = re.sub(re.escape(str(self.folder)) + r"[/\\][^/\\]+[/\\]", "", text)
        return (text if ":" in text.partition(" ")[0] else text[:1].upper() + text[1:]).rstrip(".") + "."
