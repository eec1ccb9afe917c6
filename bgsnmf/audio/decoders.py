"""The decoders behind one interface, and the rule that picks one from a file's content.

libsndfile is exact on PCM and FLAC, but stops early on some MP3 files, on joined files, and wherever a
header understates the length. FFmpeg reads those and all else, but misreads big-endian WAV.
"""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np
import soundfile

from bgsnmf.audio import chunks, content
from bgsnmf.audio.ffmpeg import About, FFmpeg, packed_frames
from bgsnmf.support.errors import InputError

CHUNK_FRAMES = 1 << 16
SAMPLE_BYTES = dict.fromkeys(("PCM_S8", "PCM_U8", "ULAW", "ALAW"), 1) | {
    "PCM_16": 2,
    "PCM_24": 3,
    "PCM_32": 4,
    "FLOAT": 4,
    "DOUBLE": 8,
}


class Decoder(Protocol):
    """Reads one file from its start, any number of times."""

    rate: int
    # These are known once chunks() has run to its end.
    damaged: bool
    notes: dict[str, str]

    @property
    def channels(self) -> int: ...

    def about(self) -> About: ...

    def widen(self) -> bool:
        """Whether the stream turned out to need a higher rate or more channels, which it now has."""

    def chunks(self) -> Iterator[np.ndarray]:
        """Yield the samples as float32 (frames, channels)."""


class Sndfile:
    """Decode with libsndfile."""

    def __init__(self, path: Path) -> None:
        self.path, self.notes = path, dict[str, str]()
        with path.open("rb") as handle, self._open(handle) as file:
            self.rate, self.channels = file.samplerate, file.channels
            self.format, self.subtype, self.endian = file.format, file.subtype, file.endian
            self.lossy = file.subtype.startswith("MPEG") or file.format == "OGG"
            handle.seek(0)
            count = re.match(rb"NIST_1A.*?sample_count -i (\d+)", handle.read(1024), re.DOTALL)
            is_short = bool(count and int(count[1]) > file.frames)
            self.damaged = is_short or "truncated" in file.extra_info.lower()

    def about(self) -> About:
        """libsndfile tells neither the speakers nor all tags."""
        try:
            other = FFmpeg(self.path, None, ([(0, self.path.stat().st_size)], False))
        except InputError:
            return About()
        return other.about() if other.channels == self.channels else About()

    def widen(self) -> bool:
        return False

    @staticmethod
    def _open(handle: BinaryIO) -> soundfile.SoundFile:
        # A descriptor hides the name, so neither its suffix nor its letters matter.
        return soundfile.SoundFile(os.dup(handle.fileno()))

    def chunks(self) -> Iterator[np.ndarray]:
        with self.path.open("rb") as handle, self._open(handle) as file:
            delivered = 0
            while len(chunk := file.read(CHUNK_FRAMES, dtype="float32", always_2d=True)):
                delivered += len(chunk)
                yield chunk
            self.damaged |= delivered < file.frames < 2**62


class Understated(Sndfile):
    """Plain samples that go on past the end that their header states. They are read as raw data."""

    def __init__(self, path: Path, extent: chunks.Extent) -> None:
        super().__init__(path)
        self.extent, self.damaged = extent, False

    def chunks(self) -> Iterator[np.ndarray]:
        frame = SAMPLE_BYTES[self.subtype] * self.channels
        endian = (
            self.endian
            if self.endian != "FILE"
            else "BIG"
            if self.format in ("AIFF", "AU", "CAF")
            else "LITTLE"
        )
        raw = {"samplerate": self.rate, "channels": self.channels, "subtype": self.subtype, "endian": endian}
        with self.path.open("rb") as handle:
            handle.seek(self.extent.start)
            for done in range(0, self.extent.actual // frame, CHUNK_FRAMES):
                piece = handle.read(min(CHUNK_FRAMES, self.extent.actual // frame - done) * frame)
                samples, _ = soundfile.read(
                    io.BytesIO(piece), dtype="float32", always_2d=True, format="RAW", **raw
                )
                yield samples


def _by_sndfile(path: Path, extent: chunks.Extent | None) -> Sndfile | None:
    """None where libsndfile cannot read the file, or would stop early."""
    with path.open("rb") as file:
        start = file.read(3)
    # libsndfile's MP3 decoder writes complaints straight to the terminal, so it is not asked.
    if start in (b"ID3", b"Ogg") or start.startswith(b"\xff"):
        return None
    try:
        decoder = Sndfile(path)
    except soundfile.SoundFileError:
        return None
    if extent and extent.actual > extent.stated:
        return Understated(path, extent) if decoder.subtype in SAMPLE_BYTES else None
    stated = content.flac_stated_frames(path)
    return (
        None
        if decoder.lossy or (stated is not None and (not stated or packed_frames(path) > stated))
        else decoder
    )


def candidates(path: Path, track: int | None = None) -> Iterator[Decoder]:
    """Yield the decoders to try, best first. The last resort raises if the file is not audio."""
    if kind := content.other_kind(path):
        raise InputError(f"{path}: not an audio file (it is {kind})")
    links = content.links(path)
    extent = chunks.extent(path) if len(links[0]) == 1 else None
    is_cut = bool(extent and extent.is_cut)
    if len(links[0]) == 1 and track in (None, 1) and (decoder := _by_sndfile(path, extent)):
        decoder.damaged |= is_cut
        yield decoder
    last = FFmpeg(path, track, links, ignore_length=bool(extent and extent.actual > extent.stated))
    last.damaged |= is_cut
    yield last
