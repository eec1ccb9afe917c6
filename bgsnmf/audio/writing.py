"""Write stems piece by piece, in any of the output formats."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile

from bgsnmf import checks
from bgsnmf.errors import InputError

CHUNK_FRAMES = 1 << 15  # the Vorbis encoder overflows its stack on long writes
RIFF_BYTES = 2**32 - 2**16  # past this, a WAV file is written as RF64
MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)


class Format(NamedTuple):
    suffix: str
    container: str
    subtype: str
    ceiling: float | None  # the largest sample that it holds; None where nothing clips
    sample_bytes: int = 0
    max_channels: int = checks.MAX_CHANNELS
    max_rate: int = checks.MAX_RATE


FORMATS = {
    "wav": Format(".wav", "WAV", "FLOAT", None, 4),
    "wav16": Format(".wav", "WAV", "PCM_16", 1 - 2**-15, 2),
    "wav24": Format(".wav", "WAV", "PCM_24", 1 - 2**-23, 3),
    "flac": Format(".flac", "FLAC", "PCM_24", 1 - 2**-23, max_channels=8, max_rate=655_350),
    "mp3": Format(".mp3", "MP3", "MPEG_LAYER_III", 1.0, max_channels=2),
    "ogg": Format(".ogg", "OGG", "VORBIS", 1.0, max_rate=192_000),
}


def check_format(name: str, rate: int, channels: int) -> Format:
    """Return the format, if it can keep this rate and these channels."""
    form = FORMATS[checks.choice("the format", name, FORMATS)]
    if channels > form.max_channels:
        raise InputError(
            f"{name} holds at most {form.max_channels} channels, not {channels}; use --format wav"
        )
    if rate > form.max_rate or (name == "mp3" and rate not in MP3_RATES):
        raise InputError(f"{name} cannot hold a sample rate of {rate:,} Hz; use --format wav")
    return form


def _clear_timestamp(handle: BinaryIO) -> None:
    """libsndfile notes the time in a float WAV's PEAK chunk. Without it, equal stems are equal files."""
    handle.seek(0)
    header = handle.read(256).partition(b"data")[0]
    if header[8:12] == b"WAVE" and b"PEAK" in header:
        handle.seek(header.index(b"PEAK") + 12)
        handle.write(bytes(4))


@contextmanager
def _encoder(path: Path, form: Format, rate: int, shape: tuple[int, int]) -> Iterator[soundfile.SoundFile]:
    frames, channels = shape
    container = "RF64" if frames * channels * form.sample_bytes > RIFF_BYTES else form.container
    with path.open("w+b", buffering=0) as handle:
        try:
            with soundfile.SoundFile(
                os.dup(handle.fileno()), "w", rate, channels, form.subtype, format=container
            ) as file:
                yield file
        except (soundfile.SoundFileError, AssertionError) as error:  # a short write is an assertion
            raise OSError(f"could not write {path.name}; is the disk full?") from error
        _clear_timestamp(handle)
        # The lossy encoders do not report a failed write. One more byte shows if there was room.
        size = handle.seek(0, os.SEEK_END)
        os.write(handle.fileno(), b"\0")
        handle.truncate(size)
        os.fsync(handle.fileno())


def _encode(
    paths: Sequence[Path], pieces: Iterable[np.ndarray], form: Format, rate: int, shape: tuple[int, int]
) -> None:
    with ExitStack() as stack:
        files = [stack.enter_context(_encoder(path, form, rate, shape)) for path in paths]
        for piece in pieces:
            for file, stem in zip(files, piece, strict=True):
                for start in range(0, len(stem), CHUNK_FRAMES):
                    file.write(stem[start : start + CHUNK_FRAMES])


def write_stems(
    paths: Sequence[Path], pieces: Iterable[np.ndarray], form: Format, rate: int, shape: tuple[int, int]
) -> float:
    """Write pieces of shape (stems, frames, channels), `shape` in all. Return the gain applied.

    Where a format would clip, the stems wait on disk until their peak is known, and all get the
    same gain, so they still add up to the input times that gain.
    """
    if form.ceiling is None:
        _encode(paths, pieces, form, rate, shape)
        return 1.0
    with tempfile.TemporaryFile(dir=paths[0].parent) as spool:
        peak, shapes = 0.0, []
        for piece in pieces:
            peak = max(peak, float(np.abs(piece).max(initial=0)))
            spool.write(piece.astype(np.float32).tobytes())
            shapes.append(piece.shape)
        gain = form.ceiling / peak if peak > form.ceiling else 1.0
        spool.seek(0)
        stored = (np.frombuffer(spool.read(4 * int(np.prod(s))), np.float32).reshape(s) for s in shapes)
        _encode(paths, (piece * gain for piece in stored), form, rate, shape)
    return gain
