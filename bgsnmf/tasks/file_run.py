"""Run a job from a recording to a result folder with its run.json."""

import math
import time
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Protocol

from bgsnmf.audio import formats, writing
from bgsnmf.audio.recording import from_file
from bgsnmf.bayes.reading import inference_data
from bgsnmf.support.compiling import entry
from bgsnmf.support.file_names import portable
from bgsnmf.support.storage import digest
from bgsnmf.tasks import releases
from bgsnmf.tasks.releases import Record
from bgsnmf.tasks.run_record import Call, json_safe, run_once
from bgsnmf.tasks.stream import Job, Progress, pieces

POSTERIOR, REPORT = "posterior.nc", "report.html"
REPORT_SECONDS = 240  # what a report plays and plots

Reporter = Callable[
    [Path, Record, Any], str
]  # from the result's folder, its record and its findings to a page


class Figures(Protocol):
    """Writes plots as files."""

    def files(self, has_effects: bool) -> list[str]: ...

    def write(self, folder: Path, record: Record, result: Any) -> None: ...


@dataclass(frozen=True)
class Output:
    """What to write, and whether an earlier result may be replaced."""

    format: str = "wav"
    posterior: bool = False
    reporter: Reporter | None = None
    overwrite: bool = False
    track: int | None = None  # of the input
    figures: Figures | None = None  # of a table


@entry
def run_file(
    job: Job,
    source: Path,
    folder: Path,
    output: Output,
    progress: Progress = lambda done: None,
    inputs: Collection[Path] = (),
) -> tuple[Record, bool]:
    """Return the run's record, and whether it was made now. `inputs` are resolved paths to keep safe."""
    stems = [portable(name + formats.FORMATS[output.format].suffix) for name in job.names]
    documents = getattr(job, "documents", {})  # files beside the stems, each made from the findings

    def files(earlier: Record) -> list[str]:
        """An older release may have given a stem a name that is not portable. It keeps that."""
        if isinstance(earlier.get("stems"), dict) and not output.overwrite and releases.is_older(earlier):
            named = (str(earlier["stems"].get(name)) for name in job.names)
            stems[:] = [old if portable(old) == new else new for old, new in zip(named, stems, strict=True)]
        return [*stems, *documents, *[POSTERIOR] * output.posterior, *[REPORT] * bool(output.reporter)]

    def write(new: Path, record: Record) -> None:
        began, recording = time.perf_counter(), from_file(source, output.track)
        about, rate, size = recording.about(), recording.rate, (recording.frames, recording.channels)
        form, checked = (
            formats.check_format(output.format, rate, recording.channels, about.layout),
            time.perf_counter(),
        )
        separator = job.open(recording, REPORT_SECONDS if output.reporter else 0, output.posterior)
        gain = writing.write_stems(
            [new / name for name in stems], pieces(recording, separator, progress), form, rate, size, about
        )
        separated, findings = time.perf_counter(), separator.findings()
        scaled = f"all stems were scaled by {gain:.4g} ({20 * math.log10(gain):.1f} dB), so that none clips"
        record["input"] |= {
            "rate": rate,
            "channels": size[1],
            "frames": size[0],
            "layout": about.layout,
            "tags": dict(about.tags),
        }
        record |= {
            "stems": dict(zip(job.names, stems, strict=True)),
            "documents": list(documents),
            "gain": gain,
            "diagnostics": asdict(findings.diagnostics),
            "notices": [*recording.notices, *findings.notices, *[scaled] * (gain != 1)],
            **{name: getattr(findings, name) for name in ("chosen", "grade", "usage", "activity", "credits")},
            "timings": {"reading": checked - began, "separating": separated - checked},
        }
        for name, content in documents.items():
            (new / name).write_bytes(content(findings, recording.seconds))
        if output.posterior:
            inference_data.save(findings.posterior, new / POSTERIOR)
        if output.reporter:
            (new / REPORT).write_text(output.reporter(new, json_safe(record), findings), "utf-8", "replace")

    settings = job.describe() | {"format": output.format} | ({"track": output.track} if output.track else {})
    call = Call(source, digest(source) if source.is_file() else None, settings, job, "other audio")
    return run_once(call, folder, files, write, output.overwrite, inputs)
