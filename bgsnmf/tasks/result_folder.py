"""A result's folder appears whole or not at all, and replacing it loses nothing of the user's."""

import hashlib
import json
import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bgsnmf.audio.folders import RUN_RECORD
from bgsnmf.support.storage import new_folder


def read_record(folder: Path) -> dict[str, Any]:
    """The folder's run.json, or nothing if it has none that bgsnmf wrote."""
    try:
        record = json.loads((folder / RUN_RECORD).read_bytes())
    except (OSError, ValueError):
        return {}
    ours = isinstance(record, dict) and all(
        isinstance(record.get(key), dict) for key in ("files", "input", "settings")
    )
    return record if ours else {}


def _prefix(folder: Path) -> str:
    return f".bgsnmf-{hashlib.sha256(os.fsencode(folder.name)).hexdigest()[:12]}-"


def _discard(work: Path, folder: Path) -> None:
    """Remove a work folder. If its run died between the two renames, the old result goes back first."""
    if (work / "old").exists() and not folder.exists():
        (work / "old").rename(folder)
    shutil.rmtree(work, ignore_errors=True)


def clear_leftovers(folder: Path) -> None:
    """Tidy up after killed runs. A live run holds its lock."""
    for work in folder.parent.glob(_prefix(folder) + "*"):
        try:
            with FileLock(work / "lock", timeout=0):
                pass
        except Timeout:
            continue
        _discard(work, folder)


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def _carry_over(folder: Path, new: Path, replaced: Collection[str]) -> None:
    def ignored(parent: str, names: list[str]) -> list[str]:
        return [
            name for name in names if Path(parent) == folder and (name in replaced or (new / name).exists())
        ]

    shutil.copytree(folder, new, symlinks=True, ignore=ignored, copy_function=_link, dirs_exist_ok=True)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to fill. It takes `folder`'s place only if the block ends well.

    Files there that an earlier run did not write are kept, unless the new result has their name.
    """
    work = new_folder(folder.parent, _prefix(folder))
    try:
        with FileLock(work / "lock"):
            new = work / "new"
            new.mkdir()
            yield new
            if folder.exists():
                _carry_over(folder, new, read_record(folder).get("files", {}))
                folder.rename(work / "old")
            new.rename(folder)
    finally:
        _discard(work, folder)
