"""Make a call's result once: skip it if it is there, and else write it whole, with its run.json."""

import json
import math
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import jax

from bgsnmf._version import __version__
from bgsnmf.audio.folders import RUN_RECORD, read_record
from bgsnmf.support.errors import InputError
from bgsnmf.tasks import releases, result_folder
from bgsnmf.tasks.releases import Record

RUN_FORMAT = 1


class Call(NamedTuple):
    """All that decides a result."""

    source: Path
    sha256: str | None  # of its content, if it is there
    settings: Record
    job: Any  # a dataclass, which knows its defaults
    other_input: str  # words for an input that differs


def json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity, and does not know NumPy's numbers."""
    if isinstance(value, dict):
        return {key: json_safe(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _is_finished(folder: Path, earlier: Record, call: Call, wanted: list[str]) -> bool:
    """Whether the folder holds this very result. If it holds any other, raise."""
    if not folder.exists() or not any(folder.iterdir()):
        return False
    sizes = {
        name: (folder / name).stat().st_size for name in earlier.get("files", ()) if (folder / name).is_file()
    }
    if not earlier:
        reason = "holds files that are not a result"
    elif earlier["input"].get("sha256") != call.sha256:
        reason = f"holds a result from {call.other_input}"
    elif not releases.same_call(earlier, json_safe(call.settings), releases.left_to_default(call.job)):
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


def run_once(
    call: Call,
    folder: Path,
    files: Callable[[Record], list[str]],
    write: Callable[[Path, Record], None],
    overwrite: bool,
    inputs: Collection[Path],
) -> tuple[Record, bool]:
    """Return the record, and whether it was made now.

    `files` names the result's files, given any earlier record. `write` puts them in a new folder, and adds to
    the record. `inputs` are resolved paths that must not be replaced.
    """
    began, folder = time.perf_counter(), folder.resolve() if folder.is_symlink() else folder
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, where the result's folder should go")
    result_folder.clear_leftovers(folder)
    wanted = files(earlier := read_record(folder))
    if call.sha256 and not overwrite and _is_finished(folder, earlier, call, wanted):
        return earlier, False
    _protect({call.source.resolve(), *inputs}, folder, [*wanted, *earlier.get("files", ()), RUN_RECORD])
    record: Record = {
        "format_version": RUN_FORMAT,
        "version": __version__,
        "device": jax.default_backend(),
        "input": {"path": str(call.source), "sha256": call.sha256},
        "settings": call.settings,
        "defaults": [name for name in releases.left_to_default(call.job) if name in call.settings],
        "seed": call.settings["seed"],
    }
    with result_folder.staged(folder) as new:
        write(new, record)
        record = json_safe(record | {"files": {name: (new / name).stat().st_size for name in wanted}})
        record["timings"]["total"] = time.perf_counter() - began
        (new / RUN_RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    return record, True
