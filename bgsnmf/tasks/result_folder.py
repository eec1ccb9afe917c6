"""A result's folder appears whole or not at all. Neither the user's files nor finished work are lost."""

import hashlib
import itertools
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import Lock

from filelock import FileLock, Timeout

from bgsnmf.audio.folders import read_record
from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import stop_if_cancelled
from bgsnmf.support.storage import digest, new_folder

_unfinished: dict[Path, Path] = {}  # each work folder of this process, and the result that it is for
_replacing = Lock()


def _prefix(folder: Path) -> str:
    return f".bgsnmf-{hashlib.sha256(os.fsencode(folder.name)).hexdigest()[:12]}-"


def as_written(folder: Path) -> set[str]:
    """The files of an earlier result that the user has not changed. An old record has only sizes."""
    record = read_record(folder)
    digests = record.get("digests", {})
    return {
        name
        for name, size in record.get("files", {}).items()
        if (folder / name).is_file()
        and (folder / name).stat().st_size == size
        and (name not in digests or digest(folder / name) == digests[name])
    }


def _carry_over(old: Path, new: Path, ours: set[Path]) -> None:
    """Move the user's files to the new result, unless that has their name. Nothing is copied or linked."""
    for path in old.iterdir():
        target = new / path.name
        is_shared = any(path in each.parents for each in ours) or target.is_dir()
        if is_shared and path.is_dir() and not path.is_symlink():
            _carry_over(path, target, ours)
        elif path not in ours and not os.path.lexists(target):
            new.mkdir(parents=True, exist_ok=True)
            path.rename(target)


def _discard(work: Path, folder: Path) -> None:
    """Remove a work folder, after finishing or undoing any replacement that its run had begun."""
    old = work / "old"
    if old.exists() and not folder.exists():
        old.rename(folder)
    elif old.exists():
        _carry_over(old, folder, {old / name for name in as_written(old)})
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


def _kept_beside(new: Path, folder: Path) -> Path:
    names = (folder.with_name(f"{folder.name[:60]}-{number}") for number in itertools.count(2))
    return Path(shutil.move(new, next(each for each in names if not os.path.lexists(each))))


def _replace(work: Path, folder: Path, may_replace: Callable[[], bool]) -> None:
    try:
        if not may_replace():
            return
        if folder.exists():
            with suppress(OSError):
                shutil.copymode(folder, work / "new")
            folder.rename(work / "old")
        (work / "new").rename(folder)
    except (OSError, InputError) as error:
        cause = str(error)
        if isinstance(error, OSError):
            cause = f"{folder} cannot be replaced ({error.strerror}); is one of its files open in a program?"
        raise InputError(f"{cause} The new result is in {_kept_beside(work / 'new', folder)}") from error


@contextmanager
def staged(folder: Path, may_replace: Callable[[], bool] = lambda: True) -> Iterator[Path]:
    """Yield an empty folder to fill. It takes `folder`'s place only if the block ends well.

    Files there that an earlier run did not write are kept, unless the new result has their name.
    `may_replace` is asked at the end. If it raises, or the system refuses, the result is kept beside.
    """

    def clear() -> None:
        with _replacing:  # else the process could end on Ctrl-C while this thread is half done
            _unfinished.pop(work, None)
            _discard(work, folder)

    with ExitStack() as afterwards:
        with _replacing:
            stop_if_cancelled()
            _unfinished[work := new_folder(folder.parent, _prefix(folder))] = folder
            afterwards.callback(clear)
            afterwards.enter_context(FileLock(work / "lock"))
            (work / "new").mkdir()
        yield work / "new"
        with _replacing:
            stop_if_cancelled()
            _replace(work, folder, may_replace)
