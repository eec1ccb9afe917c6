"""Marks: stretches of the recording in which only one source sounds."""

import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.audio.recording import Recording, from_array
from bgsnmf.support.errors import InputError
from bgsnmf.support.file_names import portable
from bgsnmf.tasks.extract.label_track import read_labels, seconds_of
from bgsnmf.tasks.extract.sources import EXCERPT_SECONDS, EXCERPTS, Clip, clip_of

SHORTEST_SECONDS = 0.1
SLACK_SECONDS = 0.05  # by which a mark may pass the end or its neighbour, as one that is dragged does
FADE_SECONDS = 0.02
UNNAMED = "marked"  # the source of a label without text
TIME = r"(?:\d+:){0,2}(?:\d+\.?\d*|\.\d+)"


class Mark(NamedTuple):
    source: str
    start: float  # in seconds
    stop: float

    def __str__(self) -> str:
        return f"the mark {self.source}={self.start:.10g}-{self.stop:.10g}"


def _seconds(time: Any, source: str) -> float:
    if isinstance(time, str) and re.fullmatch(TIME, time.strip()):
        return seconds_of(time)
    if isinstance(time, numbers.Real) and 0 <= float(time) < math.inf:
        return float(time)
    raise InputError(
        f"a stretch of {source!r} has the time {time!r}; give seconds, or minutes:seconds, from zero up"
    )


def _stretches(text: str) -> list[tuple[float, float]]:
    """From START-END, with any further ones after commas. It is empty if the text is not like that."""
    found = [re.fullmatch(rf"\s*({TIME})\s*[-–]\s*({TIME})\s*", each) for each in text.split(",")]
    return [(seconds_of(each[1]), seconds_of(each[2])) for each in found if each] * all(found)


def from_text(text: str) -> list[Mark]:
    """From NAME=START-END, with any further stretches after commas."""
    source, _, stretches = text.rpartition("=")
    if not source.strip() or not _stretches(stretches):
        raise InputError(
            f"the mark {text!r} must be NAME=START-END in seconds, such as noise=0-1.5 or "
            "cello=0:04-0:09,20-26"
        )
    return [Mark(source.strip(), *each) for each in _stretches(stretches)]


def within_of(given: Any) -> list[tuple[float, float]]:
    """The stretches to work on: from text such as "7-8.4,20-22", or from a list of (start, stop)."""
    pairs = np.array(_stretches(given) if isinstance(given, str) else given, object)
    if pairs.shape[-1:] != (2,) or pairs.ndim > 2 or not pairs.size:
        raise InputError(f"within must be one or more stretches in seconds, such as 7-8.4; not {given!r}")
    stretches = [(_seconds(a, "within"), _seconds(b, "within")) for a, b in pairs.reshape(-1, 2)]
    for start, stop in stretches:
        if stop <= start:
            raise InputError(f"the stretch {start:g}-{stop:g} of within must end after it starts")
    return stretches


def check_inside(within: Iterable[tuple[float, float]], recording: Recording) -> None:
    for start, stop in within:
        if start >= recording.seconds:
            raise InputError(
                f"the stretch {start:g}-{stop:g} starts after the end, at {recording.seconds:.2f} s"
            )


def covered(stretches: Iterable[tuple[float, float]], times: np.ndarray) -> np.ndarray:
    """Which of the times lie in any of the stretches."""
    inside = np.zeros(len(times), bool)
    for start, stop in stretches:
        inside |= (times >= start) & (times <= stop)
    return inside


def from_label_track(path: Path, notices: list[str]) -> list[Mark]:
    """Labels that differ only in their case name one source."""
    marks, names = [], dict[str, str]()
    for line, text, start, stop in read_labels(path):
        name = portable(text).lstrip(".") or UNNAMED
        if start == stop:
            notices.append(f"{path}, line {line}: passed over the point label {text!r} at {start:g} s")
        else:
            marks.append(Mark(names.setdefault(name.casefold(), name), max(start, 0), stop))
    if not marks:
        raise InputError(f"{path}: holds no label that covers a stretch; point labels mark nothing")
    return marks


def marks_of(given: Any, notices: list[str]) -> list[Mark]:
    """From a label track's path, or from {name: [(start, stop), ...]}."""
    if isinstance(given, str | os.PathLike):
        return from_label_track(Path(given), notices)
    if not isinstance(given, Mapping):
        raise InputError("marks must be like {'noise': [(0, 1.5)]}, or the path of a label track")
    marks = []
    for source, stretches in given.items():
        pairs = np.array(stretches, object)
        if pairs.shape[-1:] != (2,) or pairs.ndim > 2:
            raise InputError(f"the marks of {source!r} must be a list of (start, stop), not {stretches!r}")
        marks += [Mark(source, *(_seconds(time, source) for time in pair)) for pair in pairs.reshape(-1, 2)]
    return marks


def check_marks(marks: Iterable[Mark]) -> None:
    for mark in marks:
        if mark.stop < mark.start:
            raise InputError(f"{mark} is reversed: it ends before it starts")
        if mark.stop - mark.start < SHORTEST_SECONDS - 1e-9:
            raise InputError(f"{mark} is too short: a mark needs {SHORTEST_SECONDS} s or more")
    for first, second in combinations(marks, 2):
        overlap = min(first.stop, second.stop) - max(first.start, second.start)
        if first.source != second.source and overlap > SLACK_SECONDS:
            raise InputError(f"{first} overlaps {second}, but a mark says that only its source sounds")


def _excerpts(mark: Mark, recording: Recording) -> list[tuple[int, int]]:
    """The samples to read of a mark: all of them, or evenly spaced stretches of a long one."""
    end, size = recording.seconds, EXCERPT_SECONDS * recording.rate
    if mark.stop > end + SLACK_SECONDS or mark.start > end - SHORTEST_SECONDS / 2:
        raise InputError(f"{mark} goes past the end of the recording, at {end:.2f} s")
    start = round(mark.start * recording.rate)
    stop = min(round(mark.stop * recording.rate), recording.frames)
    if stop - start <= EXCERPTS * size:
        return [(start, stop)]
    return [(at, at + size) for at in np.linspace(start, stop - size, EXCERPTS).astype(int).tolist()]


def clips_of(marks: Iterable[Mark], recording: Recording) -> dict[Mark, Clip]:
    """What each mark holds, in one pass over the recording."""
    spans = [(span, mark) for mark in marks for span in _excerpts(mark, recording)]
    parts: dict[Mark, list[np.ndarray]] = {mark: [] for _, mark in spans}
    spans.sort()
    for (_, mark), audio in zip(spans, recording.spans(span for span, _ in spans), strict=True):
        parts[mark].append(audio.copy())
    clips = {}
    for mark, pieces in parts.items():
        audio = np.concatenate(pieces)
        if not np.ptp(audio, axis=0).any():
            raise InputError(f"{mark} is silent, so it shows nothing of its source")
        credit = {"name": f"marked {mark.start:.10g}-{mark.stop:.10g} s"}
        clips[mark] = clip_of(from_array(audio, recording.rate), None, credit)
    return clips


def faded(start: float, stop: float, samples: np.ndarray, recording: Recording) -> np.ndarray:
    """One within a stretch, and zero outside. It fades on the inside, but not at the recording's ends."""
    first, last = (round(time * recording.rate) for time in (start, stop))
    first, last = (first or -math.inf, last if last < recording.frames else math.inf)  # type: ignore[assignment]
    return np.clip(np.minimum(samples - first, last - samples) / (FADE_SECONDS * recording.rate), 0, 1)


def enforce(
    marks: Iterable[Mark], names: tuple[str, ...], stems: np.ndarray, first: int, recording: Recording
) -> None:
    """Within a mark, give all of the sound to its source. The stems start at the sample `first`."""
    for mark in marks:
        start, stop = (round(time * recording.rate) for time in mark[1:])
        at = np.arange(max(start, first), min(stop, first + stems.shape[1]))
        gate = faded(mark.start, mark.stop, at, recording).astype(stems.dtype)
        moved = stems[:, at - first] * gate[:, None]
        stems[:, at - first] -= moved
        stems[names.index(mark.source), at - first] += moved.sum(axis=0)
