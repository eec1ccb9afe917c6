"""Run any job over a recording of any length, in overlapping blocks."""

from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from bgsnmf.audio.recording import Recording
from bgsnmf.support.parallel import overlapped, stop_if_cancelled
from bgsnmf.tasks.findings import Findings

PRESETS = ("fast", "default", "best")
LEAST_SILENCE = 0.25  # seconds
Progress = Callable[[float], None]  # told the share of the work that is done
Synthesis = Callable[[], np.ndarray]  # gives a block's stems (sources, samples, channels), which add up to it


@dataclass(frozen=True)
class Block:
    """Samples `start` to `stop`. Its own run from `first` to `last`, the middles of its overlaps."""

    start: int
    stop: int
    first: int
    last: int


class Separator(Protocol):
    """One job at work on one recording. It meets the blocks in order, and may carry state along."""

    blocks: list[Block]

    def fit(self, audio: np.ndarray, block: Block, progress: Progress) -> Synthesis:
        """Do all that touches the state. The rest may then run beside the next block's fit."""

    def findings(self) -> Findings:
        """What was learnt, once every block is done."""


class Job(Protocol):
    """Checked settings, which can be sent to another process."""

    @property
    def names(self) -> tuple[str, ...]:
        """The stems, in order."""

    def describe(self) -> dict[str, Any]:
        """Everything that decides the stems, apart from the audio, as JSON values."""

    def open(self, recording: Recording, detail_seconds: float, posterior: bool = False) -> Separator:
        """Begin. Maps over time and frequency are kept for the first `detail_seconds` only.

        Draws grow with the recording, so all of them are kept only if the `posterior` is wanted.
        """


def plan(frames: int, size: int, overlap: int) -> list[Block]:
    """Evenly spaced blocks, all of one size, so that all share compiled code."""
    if frames <= size:
        return [Block(0, frames, 0, frames)]
    count = -(-(frames - overlap) // (size - overlap))
    starts = [index * (frames - size) // (count - 1) for index in range(count)]
    borders = [
        0,
        *((earlier + size + later) // 2 for earlier, later in pairwise(starts)),
        frames,
    ]
    return [Block(start, start + size, *borders[index : index + 2]) for index, start in enumerate(starts)]


def plan_sounding(recording: Recording, size: int, overlap: int) -> list[Block]:
    """As `plan`, without any long digital silence at the ends. The stems are silent there."""
    before, after = (
        each * (LEAST_SILENCE * recording.rate <= each < recording.frames) for each in recording.silence
    )
    blocks = plan(recording.frames - before - after, size, overlap)
    return [Block(*(before + each for each in astuple(block))) for block in blocks]


def _silence(like: np.ndarray, frames: int) -> Iterator[np.ndarray]:
    for done in range(0, frames, 2**18):
        yield np.zeros((len(like), min(frames - done, 2**18), like.shape[2]), like.dtype)


def _half_fade(blocks: list[Block]) -> int:
    """Half the longest crossfade that fits every overlap and meets no other."""
    overlaps = [min(a.stop - a.last, b.first - b.start) for a, b in pairwise(blocks)]
    return min(overlaps + [(block.last - block.first) // 2 for block in blocks[1:-1]], default=0)


def _fitted(recording: Recording, separator: Separator, progress: Progress) -> Iterator[Synthesis]:
    blocks = separator.blocks
    spans = recording.spans((block.start, block.stop) for block in blocks)
    for index, (block, audio) in enumerate(zip(blocks, spans, strict=True)):

        def within(done: float, index: int = index) -> None:
            progress((index + done) / len(blocks))

        stop_if_cancelled()
        synthesis = separator.fit(audio, block, within)
        within(1.0)
        yield synthesis


def pieces(
    recording: Recording, separator: Separator, progress: Progress = lambda done: None
) -> Iterator[np.ndarray]:
    """Yield the stems in order as (sources, samples, channels). Neighbouring blocks are crossfaded."""
    blocks = separator.blocks
    half = _half_fade(blocks)
    angles = np.pi / 2 * (np.arange(2 * half)[:, None] + 0.5) / max(2 * half, 1)
    rise = (np.sin(angles) ** 2).astype(np.float32)
    tail = np.empty(0)
    for index, stems in enumerate(overlapped(_fitted(recording, separator, progress))):
        block = blocks[index]
        begin, end = block.first - block.start, block.last - block.start
        if index == 0:
            yield from _silence(stems, block.start)
        else:
            begin -= half
            head = stems[:, begin : begin + 2 * half]
            head[:] = tail + rise * (head - tail)
        if index + 1 < len(blocks):
            end -= half
            tail = stems[:, end : end + 2 * half].copy()
        yield stems[:, begin:end]
    yield from _silence(stems, recording.frames - blocks[-1].stop)


def gather(recording: Recording, separator: Separator, progress: Progress = lambda done: None) -> np.ndarray:
    """All stems in memory, (sources, samples, channels)."""
    stems, filled = np.empty(0), 0
    for piece in pieces(recording, separator, progress):
        if not stems.size:
            stems = np.empty((len(piece), recording.frames, recording.channels), piece.dtype)
        stems[:, filled : filled + piece.shape[1]] = piece
        filled += piece.shape[1]
    return stems


def own_frames(block: Block, hop: int, count: int) -> np.ndarray:
    """Which of a block's `count` STFT frames are centred on its own samples."""
    centres = np.minimum(block.start + hop * np.arange(count), block.stop - 1)
    return (centres >= block.first) & (centres < block.last)
