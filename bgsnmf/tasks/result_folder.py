"""A result's folder appears whole or not at all, and replacing it loses nothing of the user's."""

import hashlib
import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Lock

from filelock import FileLock, Timeout

from bgsnmf.audio.folders import read_record
from bgsnmf.support.parallel import stop_if_cancelled
from bgsnmf.support.storage import new_folder

_unfinished: dict[Path, Path] = {}  # each work folder of this process, and the result that it is for
_replacing = Lock()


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


def abandon_all() -> None:
    """After Ctrl-C: remove the unfinished results at once, while their threads are still stopping."""
    with _replacing:
        while _unfinished:
            _discard(*_unfinished.popitem())


def _as_written(folder: Path) -> list[str]:
    """The files of an earlier result. One that has another size now is the user's."""
    sizes = read_record(folder).get("files", {})
    return [
        name
        for name, size in sizes.items()
        if (folder / name).is_file() and (folder / name).stat().st_size == size
    ]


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
    with _replacing:
        stop_if_cancelled()
        _unfinished[work := new_folder(folder.parent, _prefix(folder))] = folder
    try:
        with FileLock(work / "lock"):
            new = work / "new"
            new.mkdir()
            yield new
            with _replacing:
                stop_if_cancelled()
                if folder.exists():
                    _carry_over(folder, new, _as_written(folder))
                    folder.rename(work / "old")
                new.rename(folder)
    finally:
        _unfinished.pop(work, None)
        _discard(work, folder)
