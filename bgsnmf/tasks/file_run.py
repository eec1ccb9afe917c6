"""Run a job from a file to a result folder with its run.json."""

import json
import math
import time
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import jax

from bgsnmf._version import __version__
from bgsnmf.audio import formats, writing
from bgsnmf.audio.folders import RUN_RECORD, read_record
from bgsnmf.audio.recording import from_file
from bgsnmf.bayes.reading import inference_data
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError
from bgsnmf.support.file_names import portable
from bgsnmf.support.storage import digest
from bgsnmf.tasks import releases, result_folder
from bgsnmf.tasks.findings import Findings
from bgsnmf.tasks.releases import Record
from bgsnmf.tasks.stream import Job, Progress, pieces

RUN_FORMAT = 1
POSTERIOR, REPORT = "posterior.nc", "report.html"
REPORT_SECONDS = 240  # what a report plays and plots

Reporter = Callable[[Path, Record, Findings], str]  # from the stems' folder to a page


@dataclass(frozen=True)
class Output:
    """What to write, and whether an earlier result may be replaced."""

    format: str = "wav"
    posterior: bool = False
    reporter: Reporter | None = None
    overwrite: bool = False
    track: int | None = None  # of the input


def json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity, and does not know NumPy's numbers."""
    if isinstance(value, dict):
        return {key: json_safe(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _is_finished(folder: Path, earlier: Record, identity: Record, wanted: list[str]) -> bool:
    """Whether the folder holds this very result. If it holds any other, raise."""
    if not folder.exists() or not any(folder.iterdir()):
        return False
    sizes = {
        name: (folder / name).stat().st_size for name in earlier.get("files", ()) if (folder / name).is_file()
    }
    if not earlier:
        reason = "holds files that are not a result"
    elif earlier["input"].get("sha256") != identity["sha256"]:
        reason = "holds a result from other audio"
    elif not releases.same_call(earlier, identity["settings"], identity["defaults"]):
        reason = "holds a result from other settings"
    elif any(size != earlier["files"][name] for name, size in sizes.items()):
        reason = "holds a result that was changed since"
    elif any((folder / name).exists() for name in set(wanted) - set(sizes)):
        reason = "holds a file with the name of a new one"
    elif set(wanted) <= set(sizes):
        return True
    elif set(sizes) - set(wanted):
        reason = f"holds {', '.join(sorted(set(sizes) - set(wanted)))}, which this call would not write again"
    else:
        return False
    raise InputError(f"{folder} {reason}; add --overwrite to replace it")


def _protect(inputs: Collection[Path], folder: Path, names: Collection[str]) -> None:
    for path in (folder / name for name in names if (folder / name).exists()):
        if path.resolve() in inputs:
            raise InputError(f"{path} is an input and would be replaced; choose another output folder")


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
    began = time.perf_counter()
    folder = folder.resolve() if folder.is_symlink() else folder
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, where the result's folder should go")
    result_folder.clear_leftovers(folder)
    earlier = read_record(folder)
    stems = [portable(name + formats.FORMATS[output.format].suffix) for name in job.names]
    if isinstance(earlier.get("stems"), dict) and not output.overwrite and releases.is_older(earlier):
        stems = [
            earlier["stems"].get(name) if portable(str(earlier["stems"].get(name))) == file else file
            for name, file in zip(job.names, stems, strict=True)
        ]
    wanted = stems + [POSTERIOR] * output.posterior + [REPORT] * bool(output.reporter)
    identity = {
        "sha256": digest(source) if source.is_file() else None,
        "settings": json_safe(
            job.describe() | {"format": output.format} | ({"track": output.track} if output.track else {})
        ),
        "defaults": releases.left_to_default(job),
    }
    if identity["sha256"] and not output.overwrite and _is_finished(folder, earlier, identity, wanted):
        return earlier, False
    _protect({source.resolve(), *inputs}, folder, [*wanted, *earlier.get("files", ()), RUN_RECORD])
    recording = from_file(source, output.track)
    about = recording.about()
    form = formats.check_format(output.format, recording.rate, recording.channels, about.layout)
    checked = time.perf_counter()
    with result_folder.staged(folder) as new:
        separator = job.open(recording, REPORT_SECONDS if output.reporter else 0)
        size = recording.frames, recording.channels
        gain = writing.write_stems(
            [new / name for name in stems],
            pieces(recording, separator, progress),
            form,
            recording.rate,
            size,
            about,
        )
        separated = time.perf_counter()
        findings = separator.findings(output.posterior)
        scaled = [
            f"all stems were scaled by {gain:.4g} ({20 * math.log10(gain):.1f} dB), so that none clips"
        ] * (gain != 1)
        record = json_safe(
            {
                "format_version": RUN_FORMAT,
                "version": __version__,
                "device": jax.default_backend(),
                "input": {
                    "path": str(source),
                    "sha256": identity["sha256"],
                    "rate": recording.rate,
                    "channels": size[1],
                    "frames": size[0],
                    "layout": about.layout,
                    "tags": dict(about.tags),
                },
                "settings": identity["settings"],
                "defaults": [name for name in identity["defaults"] if name in identity["settings"]],
                "seed": identity["settings"]["seed"],
                "stems": dict(zip(job.names, stems, strict=True)),
                "gain": gain,
                "diagnostics": asdict(findings.diagnostics),
                "notices": [*recording.notices, *findings.notices, *scaled],
                **{
                    name: getattr(findings, name)
                    for name in ("chosen", "grade", "usage", "activity", "credits")
                },
                "timings": {"reading": checked - began, "separating": separated - checked},
            }
        )
        if output.posterior:
            inference_data.save(findings.posterior, new / POSTERIOR)
        if output.reporter:
            (new / REPORT).write_text(
                output.reporter(new, record, findings), encoding="utf-8", errors="replace"
            )
        record["files"] = {name: (new / name).stat().st_size for name in wanted}
        record["timings"]["total"] = time.perf_counter() - began
        (new / RUN_RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    return record, True
