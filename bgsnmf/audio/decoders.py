"""Two decoders behind one interface, and the rule that picks one from a file's content.

libsndfile is exact on PCM and FLAC, but stops early on some MP3 files and on WAV files whose
header understates the data. FFmpeg reads those and all else, but misreads big-endian WAV.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np
import soundfile

from bgsnmf.audio import content
from bgsnmf.audio.ffmpeg import About, FFmpeg
from bgsnmf.support.errors import InputError

CHUNK_FRAMES = 1 << 16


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
            self.lossy = file.subtype.startswith("MPEG") or file.format == "OGG"
            sizes = re.search(r"(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)\)", file.extra_info)
            # Recorders that stream write the largest size there is, and lose nothing.
            self.damaged = sizes is not None and int(sizes[2]) < int(sizes[1]) < 0x7FFF0000

    def about(self) -> About:
        """libsndfile tells neither the speakers nor all tags."""
        try:
            other = FFmpeg(self.path)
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


def candidates(path: Path, track: int | None = None) -> Iterator[Decoder]:
    """Yield the decoders to try, best first. The last resort raises if the file is not audio."""
    if kind := content.other_kind(path):
        raise InputError(f"{path}: not an audio file (it is {kind})")
    if content.wav_understates_data(path):
        yield FFmpeg(path, track, ignore_length=True)
        return
    with path.open("rb") as file:
        start = file.read(3)
    # libsndfile's MP3 decoder writes complaints straight to the terminal, so it is not asked.
    if start not in (b"ID3", b"Ogg") and not start.startswith(b"\xff") and track in (None, 1):
        try:
            decoder = Sndfile(path)
        except soundfile.SoundFileError:
            pass
        else:
            if not decoder.lossy:
                yield decoder
    yield FFmpeg(path, track)
