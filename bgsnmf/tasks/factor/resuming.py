"""`--resume`: keep the chains of a fit that is interrupted, and find the chains to go on from."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from bgsnmf.audio.folders import RUN_RECORD, read_record
from bgsnmf.support.errors import InputError
from bgsnmf.tables.fitting.settings import FIXED, Settings
from bgsnmf.tables.results import saving
from bgsnmf.tables.results.checkpoint import Checkpoint
from bgsnmf.tasks.factor.outputs import FIT
from bgsnmf.tasks.releases import left_to_default

Job = TypeVar("Job", bound=Settings)
# A call that goes on may change these settings.
MAY_CHANGE = "draws", "resamples", "max_seconds", "max_sweeps", "match"
LONGEST_NAME = 240  # bytes, to leave room for the ending


def unfinished_path(folder: Path) -> Path:
    """It lies beside the result's folder, so it is never taken for a result."""
    name = os.fsencode(folder.name)
    short = folder.name if len(name) <= LONGEST_NAME else hashlib.sha256(name).hexdigest()[:16]
    return folder.parent / f"{short}.unfinished.npz"


def _unfinished(folder: Path) -> Checkpoint | None:
    """The chains that an interruption left, unless a result was made since."""
    path, record = unfinished_path(folder), folder / RUN_RECORD
    if not path.is_file() or (record.is_file() and record.stat().st_mtime > path.stat().st_mtime):
        return None
    return Checkpoint.load(path)


def _ours(path: Path) -> Checkpoint | None:
    try:
        return Checkpoint.load(path)
    except InputError:
        return None


def keep_unfinished(checkpoint: Callable[[], Checkpoint], folder: Path) -> str:
    """Return what to tell the user."""
    path = unfinished_path(folder)
    if os.path.lexists(path) and not _ours(path):
        return f"the chains could not be kept, as {path} is another file"
    try:
        checkpoint().save(path)
    except OSError as error:
        return f"the chains could not be kept in {path} ({error.strerror})"
    return f"the fit is not finished. Its chains are in {path}; to go on, repeat the command with --resume"


def delete_unfinished(folder: Path, finished: Checkpoint | None) -> None:
    """Only if they are chains of the fit that has now been finished."""
    path = unfinished_path(folder)
    if finished and path.is_file() and (kept := _ours(path)) and kept.fields["of"] == finished.fields["of"]:
        path.unlink()


def _chains_to_resume(job: Settings, folder: Path) -> Checkpoint | None:
    """None if there is no earlier fit, or if it has converged and no more is asked of it."""
    if kept := _unfinished(folder):
        return kept
    if not (record := read_record(folder)) or not (folder / FIT).is_file():
        return None
    defaults = left_to_default(job)
    asks_more = any(
        name not in defaults and getattr(job, name) != record["settings"].get(name)
        for name in ("draws", "resamples")
    )
    if record["diagnostics"]["converged"] and not record.get("stopped_after") and not asks_more:
        return None
    return saving.load(folder / FIT)[1].chains_to_go_on(job.terms)


def resumed(job: Job, folder: Path) -> tuple[Job, Checkpoint | None, list[str]]:
    """The job, the chains to go on from, and notices about that.

    Settings that the call has left to their defaults are taken from the earlier fit.
    """
    chains = _chains_to_resume(job, folder)
    record = read_record(folder)
    if not chains and not record:
        return job, None, [f"there is no fit in {folder} to go on from, so this starts anew"]
    earlier = chains.fields["of"] if chains else record["settings"]
    defaults = (name for name in left_to_default(job) if name in FIXED and name in earlier)
    changes = {name: earlier[name] for name in defaults if earlier[name] != getattr(job, name)}
    job = replace(job, **changes)
    if chains:
        chains.check_is_of({name: getattr(job, name) for name in FIXED}, job.terms)
    flags = " ".join(job.terms.setting(*each) for each in changes.items())
    return job, chains, [f"this goes on with the earlier fit's {flags}"] if changes else []


def anew(job: Job, folder: Path) -> tuple[Job, Checkpoint | None, list[str]]:
    """The same for a call without --resume."""
    path = unfinished_path(folder)
    return job, None, [f"this starts anew; --resume would go on from {path}"] if path.is_file() else []
