"""Run a job from a recording to a result folder with its run.json."""

import math
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from bgsnmf.audio import formats, writing
from bgsnmf.audio.folders import read_record
from bgsnmf.audio.recording import from_file
from bgsnmf.bayes.reading import inference_data
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError
from bgsnmf.support.file_names import portable
from bgsnmf.support.storage import digest
from bgsnmf.tasks import releases, remix
from bgsnmf.tasks.releases import Record
from bgsnmf.tasks.remix import Remix
from bgsnmf.tasks.run_record import Call, json_safe, run_once
from bgsnmf.tasks.stream import Job, Progress, pieces

POSTERIOR, REPORT = "posterior.nc", "report.html"
REPORT_SECONDS = 240  # what a report plays and plots

Reporter = Callable[[Path, Record, Any], str]  # makes a page of a result's folder, record and findings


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
    remix: Remix | None = None

    def remixes(self, stem: str) -> bool:
        return self.remix is not None and self.remix.has(stem)

    def gains(self, job: Job) -> dict[str, float]:
        """Of each stem in the remix. It is empty without one."""
        if self.remix and any(name.casefold() == remix.NAME for name in job.names):
            raise InputError(f"a source that is named {remix.NAME} would share the remix's file; rename it")
        return self.remix.gains(job.names) if self.remix else {}


def _scaled(what: str, gain: float) -> list[str]:
    if gain == 1:
        return []
    return [f"{what} scaled by {gain:.4g} ({20 * math.log10(gain):.1f} dB), so that nothing clips"]


def _write_sounds(
    paths: list[Path], stems: Iterator[np.ndarray], gains: dict[str, float], *form: Any
) -> tuple[float, list[str]]:
    """Return the gain on the stems, and any notices. With `gains`, the last path is that of their remix."""
    if not gains:
        gain = writing.write_stems(paths, stems, *form)
        return gain, _scaled("all stems were", gain)
    with writing.spool_in(paths[0].parent) as remixed:

        def passed_on() -> Iterator[np.ndarray]:
            for piece in stems:
                remixed.add(remix.mixed(gains, piece)[None])
                yield piece

        gain, notices = _write_sounds(paths[:-1], passed_on(), {}, *form)
        own = _scaled("the remix was", writing.write_stems(paths[-1:], remixed, *form))
        if remixed.is_over_full_scale and not own:
            own = [f"{remix.over_full_scale(remixed.peak)}. Its file holds that, but a player may clip it"]
    return gain, notices + own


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
    suffix = formats.FORMATS[output.format].suffix
    gains = output.gains(job)
    stems = [portable(name + suffix) for name in job.names]
    remixes = [remix.NAME + suffix] * bool(gains)
    documents = getattr(job, "documents", {})  # files beside the stems, each made from the findings
    further = [POSTERIOR] * output.posterior + [REPORT] * bool(output.reporter)

    def files(earlier: Record) -> list[str]:
        """An older release may have given a stem a name that is not portable. It keeps that.

        Its result is also whole without the documents that came later.
        """
        if isinstance(earlier.get("stems"), dict) and not output.overwrite and releases.is_older(earlier):
            named = (str(earlier["stems"].get(name)) for name in job.names)
            stems[:] = [old if portable(old) == new else new for old, new in zip(named, stems, strict=True)]
            for name in documents.keys() - earlier["files"].keys():
                del documents[name]
        return [*stems, *remixes, *documents, *further]

    def write(new: Path, record: Record) -> None:
        began = time.perf_counter()
        recording = from_file(source, output.track)
        about = recording.about()
        rate = recording.rate
        size = (recording.frames, recording.channels)
        form = formats.check_format(output.format, rate, recording.channels, about.layout)
        checked = time.perf_counter()
        separator = job.open(recording, REPORT_SECONDS if output.reporter else 0, output.posterior)
        paths = [new / name for name in stems + remixes]
        gain, notices = _write_sounds(
            paths, pieces(recording, separator, progress), gains, form, rate, size, about
        )
        separated, findings = time.perf_counter(), separator.findings()
        record["input"] |= {
            "rate": rate,
            "channels": size[1],
            "frames": size[0],
            "layout": about.layout,
            "tags": dict(about.tags),
        }
        record |= {
            "stems": dict(zip(job.names, stems, strict=True)),
            "documents": [*remixes, *documents],
            "gain": gain,
            "diagnostics": asdict(findings.diagnostics),
            "notices": [*recording.notices, *findings.notices, *notices],
            **{name: getattr(findings, name) for name in ("chosen", "grade", "usage", "activity", "credits")},
            "timings": {"reading": checked - began, "separating": separated - checked},
        }
        for name, content in documents.items():
            (new / name).write_bytes(content(findings, recording))
        if output.posterior:
            inference_data.save(findings.posterior, new / POSTERIOR)
        if output.reporter:
            (new / REPORT).write_text(output.reporter(new, json_safe(record), findings), "utf-8", "replace")

    settings = job.describe() | {"format": output.format} | ({"track": output.track} if output.track else {})
    settings |= {"remix": gains} if gains else {}
    # As with a report, a remix may be added to a result, and a result that has one serves a call without.
    may_change = () if gains and "remix" in read_record(folder).get("settings", {}) else ("remix",)
    call = Call(
        source, digest(source) if source.is_file() else None, settings, job, "other audio", may_change
    )
    return run_once(call, folder, files, write, output.overwrite, inputs)
