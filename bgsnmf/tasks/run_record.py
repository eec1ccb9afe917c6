"""Make a call's result once: skip it if it is there, and else write it whole, with its run.json."""

import json
import math
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from bgsnmf._version import __version__
from bgsnmf.audio.folders import RUN_RECORD, read_record
from bgsnmf.support.devices import platform
from bgsnmf.support.errors import InputError
from bgsnmf.support.storage import digest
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
    may_change: tuple[str, ...] = ()  # settings in which an earlier result may differ
    goes_on: bool = False  # from the earlier result, which it then replaces
    remedy: str = "add --overwrite to replace it"


def json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity, and does not know NumPy's numbers."""
    if isinstance(value, dict):
        return {key: json_safe(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _may_be_edited(folder: Path, earlier: Record, present: set[str]) -> bool:
    """An old record has no digests. A file that is newer than it may have changed, and kept its size."""
    recorded = (folder / RUN_RECORD).stat().st_mtime
    is_newer = any((folder / name).stat().st_mtime > recorded + 2 for name in present)
    return is_newer and "digests" not in earlier


def _obstacle(folder: Path, earlier: Record, call: Call, wanted: set[str]) -> str:
    """Why the folder can neither stand for this call's result nor be replaced. It is empty if it can."""
    if not earlier:
        return "holds files that are not a result" if folder.exists() and any(folder.iterdir()) else ""
    present = {name for name in earlier["files"] if (folder / name).is_file()}
    if earlier["input"].get("sha256") != call.sha256:
        return f"holds a result from {call.other_input}"
    unchanged = {name: earlier["settings"].get(name) for name in call.may_change}
    defaults = releases.left_to_default(call.job)
    if not releases.same_call(earlier, json_safe(call.settings) | unchanged, defaults):
        return "holds a result from other settings"
    if present != result_folder.as_written(folder):
        return "holds a result that was changed since"
    if any((folder / name).exists() for name in wanted - present):
        return "holds a file with the name of a new one"
    if wanted <= present or call.goes_on:
        return ""
    if present - wanted:
        return f"holds {', '.join(sorted(present - wanted))}, which this call would not write again"
    return (
        "holds a result that may have been changed since" if _may_be_edited(folder, earlier, present) else ""
    )


def _is_complete(folder: Path, earlier: Record, wanted: list[str]) -> bool:
    return bool(earlier) and all(name in earlier["files"] and (folder / name).is_file() for name in wanted)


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
    began = time.perf_counter()
    folder = folder.resolve() if folder.is_symlink() else folder
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, where the result's folder should go")
    result_folder.clear_leftovers(folder)
    wanted = files(earlier := read_record(folder))
    is_guarded = call.sha256 and not overwrite
    if is_guarded and (obstacle := _obstacle(folder, earlier, call, set(wanted))):
        raise InputError(f"{folder} {obstacle}; {call.remedy}")
    if is_guarded and not call.goes_on and _is_complete(folder, earlier, wanted):
        return earlier, False

    def may_replace() -> bool:
        """Another run, or the user, may have written there in the meantime."""
        now = read_record(folder)
        if is_guarded and (obstacle := _obstacle(folder, now, call, set(wanted))):
            raise InputError(f"{folder} now {obstacle}, and was left as it is.")
        if is_guarded and call.goes_on and now != earlier:
            raise InputError(f"{folder} now holds the result of another run, and was left as it is.")
        return call.goes_on or not (is_guarded and _is_complete(folder, now, wanted))

    _protect({call.source.resolve(), *inputs}, folder, [*wanted, *earlier.get("files", ()), RUN_RECORD])
    record: Record = {
        "format_version": RUN_FORMAT,
        "version": __version__,
        "device": platform(),
        "input": {"path": str(call.source), "sha256": call.sha256},
        "settings": call.settings,
        "defaults": [name for name in releases.left_to_default(call.job) if name in call.settings],
        "seed": call.settings["seed"],
    }
    with result_folder.staged(folder, may_replace) as new:
        write(new, record)
        record["files"] = {name: (new / name).stat().st_size for name in wanted}
        record = json_safe(record | {"digests": {name: digest(new / name) for name in wanted}})
        record["timings"]["total"] = time.perf_counter() - began
        (new / RUN_RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    return record, True
