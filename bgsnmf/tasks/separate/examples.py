"""A stretch in which the drums, or the rest, play alone: a clip of its own, or seconds of the input."""

import hashlib
import numbers
import os
import re
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.audio.recording import Recording, from_array, recording_of
from bgsnmf.audio.resample import resample
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.tasks.stream import plan

EXAMPLE_SECONDS = 12  # all that is used of an example


def _loudest(example: Recording) -> np.ndarray:
    blocks = plan(example.frames, EXAMPLE_SECONDS * example.rate, EXAMPLE_SECONDS * example.rate // 2)
    excerpt = max(
        example.spans((b.start, b.stop) for b in blocks), key=lambda span: np.abs(span).sum(dtype=float)
    )
    if not excerpt.any():
        raise InputError("the example is silent")
    return excerpt.copy()


class Clip(NamedTuple):
    audio: np.ndarray
    rate: int

    def describe(self) -> dict[str, Any]:
        return {"rate": self.rate, "sha256": hashlib.sha256(self.audio.tobytes()).hexdigest()}

    def samples(self, recording: Recording) -> np.ndarray:
        return resample(self.audio, self.rate, recording.rate)


class Stretch(NamedTuple):
    start: float
    stop: float

    def describe(self) -> dict[str, Any]:
        return self._asdict()

    def samples(self, recording: Recording) -> np.ndarray:
        start, stop = (round(each * recording.rate) for each in self)
        if not start < stop <= recording.frames:
            raise InputError(
                f"the example from {self.start:g} to {self.stop:g} s does not lie within "
                f"the {recording.seconds:.2f} s of the input"
            )
        return _loudest(from_array(next(recording.spans([(start, stop)])), recording.rate))


Example = Clip | Stretch


def example_of(given: Any, rate: int | None) -> Example | None:
    """From what `recording_of` takes, or from seconds as (start, stop) or "start-stop"."""
    if (
        isinstance(given, str)
        and not os.path.lexists(given)
        and (found := re.fullmatch(r"(\d+\.?\d*)-(\d+\.?\d*)", given))
    ):
        given = float(found[1]), float(found[2])
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], numbers.Real):
        return Stretch(*(checks.amount("an example's time", each) for each in given))
    if given is None:
        return None
    recording = recording_of(given, rate)
    return Clip(_loudest(recording), recording.rate)
