"""A checked recording that can be read in pieces, from a file or from an array."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import ArrayLike

from bgsnmf.audio import decoders, limits
from bgsnmf.audio.ffmpeg import About
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError, warn
from bgsnmf.support.parallel import off_main_thread, stop_if_cancelled

KEPT_VALUES = 2**17  # a file with no more samples than this is decoded only once


@dataclass(frozen=True)
class Recording:
    """Finite samples of a known length. `chunks()` starts from the beginning on each call."""

    rate: int
    channels: int
    frames: int
    chunks: Callable[[], Iterator[np.ndarray]]
    notices: tuple[str, ...] = ()
    about: Callable[[], About] = About
    silence: tuple[int, int] = (0, 0)  # how many frames at the start, and at the end, are all zeros

    @property
    def seconds(self) -> float:
        return self.frames / self.rate

    @off_main_thread
    def read(self) -> np.ndarray:
        """All samples, (frames, channels)."""
        return np.concatenate(list(self.chunks()))

    def excerpts(self, seconds: float, count: int) -> Iterator[np.ndarray]:
        """`count` evenly spread stretches, or the whole recording if they would cover it."""
        size = round(seconds * self.rate)
        if self.frames <= size * count:
            return self.spans([(0, self.frames)])
        starts = np.linspace(0, self.frames - size, count).astype(int).tolist()
        return self.spans((start, start + size) for start in starts)

    def spans(self, bounds: Iterable[tuple[int, int]]) -> Iterator[np.ndarray]:
        """Yield the samples of each (start, stop), for rising starts, holding one span at a time."""
        chunks = self.chunks()
        held: list[np.ndarray] = []
        first = end = 0
        for start, stop in bounds:
            while end < stop:
                stop_if_cancelled()
                chunk = next(chunks, None)
                if chunk is None:
                    raise InputError("the file became shorter while it was being read")
                end += len(chunk)
                if end <= start:
                    held, first = [], end
                else:
                    held.append(chunk)
            joined = held[0] if len(held) == 1 else np.concatenate(held)
            held, first = [joined[start - first :]], start
            yield held[0][: stop - start]


def _check_limits(rate: int, channels: int, frames: int) -> None:
    if not limits.MIN_RATE <= rate <= limits.MAX_RATE:
        raise InputError(
            f"the sample rate must be {limits.MIN_RATE:,} to {limits.MAX_RATE:,} Hz, not {rate:,}"
        )
    if channels > limits.MAX_CHANNELS:
        raise InputError(f"{channels:,} channels are more than the limit of {limits.MAX_CHANNELS}")
    if frames > limits.MAX_HOURS * 3600 * rate:
        raise InputError(f"the audio is longer than the limit of {limits.MAX_HOURS} hours")


def _silence(samples: np.ndarray) -> tuple[int, int]:
    if samples[0].any() and samples[-1].any():
        return 0, 0
    sounding: Any = samples.any(axis=1)
    return (int(sounding.argmax()), int(sounding[::-1].argmax())) if sounding.any() else (len(samples),) * 2


def from_array(audio: ArrayLike, rate: float | None) -> Recording:
    """Check an array of shape (frames,) or (frames, channels)."""
    rate = checks.count(
        "the sample rate", int(rate) if isinstance(rate, float) and rate.is_integer() else rate
    )
    if isinstance(audio, np.ndarray) and audio.ndim in (1, 2):
        _check_limits(rate, 1, len(audio))
    samples = checks.real_array("the audio", audio)
    if samples.ndim not in (1, 2):
        raise InputError(f"the audio must be (frames,) or (frames, channels), not {samples.shape}")
    samples = samples.reshape(len(samples), -1)
    frames, channels = samples.shape
    if channels > limits.MAX_CHANNELS >= frames:
        raise InputError(f"audio of shape {samples.shape} has too many channels: pass (frames, channels)")
    _check_limits(rate, channels, frames)
    return Recording(rate, channels, frames, [samples].__iter__, silence=_silence(samples))


def _scan(path: Path, decoder: decoders.Decoder) -> tuple[int, list[np.ndarray], tuple[int, int]]:
    """Count the frames by decoding all, since a header can be far off. A short file's chunks are kept."""
    frames = before = after = 0
    kept: list[np.ndarray] = []
    for chunk in decoder.chunks():
        stop_if_cancelled()
        first, last = _silence(chunk)
        before += first * (before == frames)
        frames = frames + len(chunk)
        after = last + after * (last == len(chunk))
        try:
            _check_limits(decoder.rate, decoder.channels, frames)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if not np.isfinite(chunk).all():
            raise InputError(f"{path}: holds NaN or infinite samples")
        kept = [*kept, chunk] if frames * decoder.channels <= KEPT_VALUES else []
    return _scan(path, decoder) if decoder.widen() else (frames, kept, (before, after))


@off_main_thread
def from_file(file: str | os.PathLike[str], track: int | None = None) -> Recording:
    """Open an audio or video file by its content, and check all of it in constant memory."""
    path = Path(file)
    track = None if track is None else checks.count("track", track)
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
        if path.stat().st_size == 0:
            raise InputError(f"{path}: the file is empty")
        failed = False
        for decoder in decoders.candidates(path, track):
            try:
                frames, kept, silence = _scan(path, decoder)
            except soundfile.SoundFileError:
                failed = True
                continue
            if frames:
                note = f"cut short or damaged; read {frames / decoder.rate:.2f} s"
                damage = [note] if decoder.damaged or failed else []
                notices = tuple(f"{path}: {note}" for note in (*damage, *decoder.notes.values()))
                chunks = kept.__iter__ if kept else decoder.chunks
                return Recording(
                    decoder.rate, decoder.channels, frames, chunks, notices, decoder.about, silence
                )
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    raise InputError(f"{path}: holds no audio samples")


def read(file: str | os.PathLike[str], *, track: int | None = None) -> tuple[np.ndarray, int]:
    """Read an audio or video file as float32 (frames, channels), with its sample rate.

    `track` counts a file's sound tracks from one. By default the one that the file flags is read.
    """
    recording = from_file(file, track)
    warn(recording.notices)
    return recording.read(), recording.rate


def recording_of(given: Any, rate: int | None) -> Recording:
    """From a file, (audio, rate), or audio at `rate`."""
    if isinstance(given, str | os.PathLike):
        return from_file(given)
    return from_array(*given) if isinstance(given, tuple) and len(given) == 2 else from_array(given, rate)
