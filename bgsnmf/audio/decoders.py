"""Two decoders behind one interface, and the rule that picks one from a file's content.

libsndfile is exact on PCM and FLAC, but stops early on some MP3 files and on WAV files whose
header understates the data. FFmpeg reads those and all else, but misreads big-endian WAV.
"""

import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
import soundfile

from bgsnmf.errors import InputError

CHUNK_FRAMES = 1 << 16
# A stream this much shorter than its header says has lost its end. Headers of whole
# compressed files are often a little off.
MISSING_SHARE = 0.05
MISSING_SECONDS = 0.25


class Decoder(Protocol):
    """Reads one file from its start, any number of times."""

    rate: int
    channels: int
    damaged: bool  # known once chunks() has run to its end

    def chunks(self) -> Iterator[np.ndarray]:
        """Yield the samples as float32 (frames, channels)."""


class Sndfile:
    """Decode with libsndfile."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as handle, self._open(handle) as file:
            self.rate, self.channels = file.samplerate, file.channels
            self.lossy = file.subtype.startswith("MPEG") or file.format == "OGG"
            sizes = re.search(r"(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)\)", file.extra_info)
            # Recorders that stream write the largest size there is, and lose nothing.
            self.damaged = sizes is not None and int(sizes[2]) < int(sizes[1]) < 0x7FFF0000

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


class FFmpeg:
    """Decode the first audio stream with the FFmpeg that PyAV ships."""

    def __init__(self, path: Path, *, ignore_length: bool = False) -> None:
        self.path = path
        self.damaged = _ogg_lacks_its_end(path)
        self.rate = self.channels = 0
        # With no protocol allowed, a playlist cannot make FFmpeg open a URL or another file.
        self._options = {"protocol_whitelist": "none"} | ({"ignore_length": "1"} if ignore_length else {})
        if next(self.chunks(), None) is None:
            raise InputError(f"{path}: holds no audio samples")

    def chunks(self) -> Iterator[np.ndarray]:
        import av

        # Before version 19, PyAV refuses a file whose tags are not UTF-8 unless told otherwise.
        lenient: dict[str, Any] = (
            {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
        )
        with self.path.open("rb") as handle:
            try:
                container = av.open(_Nameless(handle), "r", container_options=self._options, **lenient)
            except (av.FFmpegError, OSError) as error:
                raise InputError(f"{self.path}: not an audio file, or too damaged to read") from error
            with container:
                if not container.streams.audio:
                    raise InputError(f"{self.path}: not an audio file (it has no sound track)")
                yield from self._convert(self._frames(container))

    def _frames(self, container):  # type: ignore[no-untyped-def]
        import av

        stream = container.streams.audio[0]
        seconds, failed = 0.0, False
        try:
            for packet in container.demux(stream):
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    failed = True
                    continue
                # Tags after the last packet also fail to decode; only a hole is damage.
                self.damaged |= failed and bool(frames) and seconds > 0
                failed = failed and not frames
                for frame in frames:
                    seconds += frame.samples / frame.sample_rate
                    yield frame
        except (av.FFmpegError, OSError):
            pass  # some whole files end in an error; the length below tells them from cut ones
        stated = float(stream.duration * stream.time_base) if stream.duration else 0.0
        if not stated and container.duration and not container.streams.video:
            stated = container.duration / av.time_base
        self.damaged |= stated - seconds > max(MISSING_SECONDS, MISSING_SHARE * stated)

    def _convert(self, frames):  # type: ignore[no-untyped-def]
        """Bring every frame to the first one's rate and layout: joined files change both."""
        import av

        converter, current, layout = None, None, None
        for frame in frames:
            if layout is None:
                layout = frame.layout
                self.rate, self.channels = frame.sample_rate, layout.nb_channels
            kind = (frame.sample_rate, frame.layout.name, frame.format.name)
            ready = []
            if kind != current:
                ready = converter.resample(None) if converter else []
                converter, current = av.AudioResampler("flt", layout, self.rate), kind
            frame.pts = None
            for part in ready + converter.resample(frame):
                yield part.to_ndarray().reshape(-1, self.channels)
        for part in converter.resample(None) if converter else []:
            yield part.to_ndarray().reshape(-1, self.channels)


class _Nameless:
    """An open file without its name, from which FFmpeg would guess the format."""

    def __init__(self, handle: BinaryIO) -> None:
        self.read, self.tell, self._seek = handle.read, handle.tell, handle.seek

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._seek(offset, whence)
        except OSError:
            return -1


def _ogg_lacks_its_end(path: Path) -> bool:
    """Ogg states no length, but flags the last page of a stream."""
    with path.open("rb") as file:
        if file.read(4) != b"OggS":
            return False
        file.seek(max(0, path.stat().st_size - 2**17))
        return re.search(rb"OggS\0[\4-\7]", file.read()) is None


def _wav_understates_data(path: Path) -> bool:
    """Whether what follows a WAV file's data chunk is more samples, not a chunk or a tag."""
    with path.open("rb") as file:
        header = file.read(12)
        if header[:4] != b"RIFF" or header[8:] != b"WAVE":
            return False
        while len(chunk := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", chunk)
            if name == b"data":
                file.seek(size, os.SEEK_CUR)
                rest = file.read(1024)
                left = path.stat().st_size - file.tell() + len(rest)
                tag = re.match(rb"\0?(?:ID3|TAG|[\w ]{4}(?P<size>....))", rest, re.DOTALL)
                named = tag is not None and int.from_bytes(tag["size"] or b"", "little") <= left
                return not named and (left > len(rest) if size else left > 0) and (any(rest) or size == 0)
            file.seek(size + size % 2, os.SEEK_CUR)
    return False


def candidates(path: Path) -> Iterator[Decoder]:
    """Yield the decoders to try, best first. The last resort raises if the file is not audio."""
    if _wav_understates_data(path):
        yield FFmpeg(path, ignore_length=True)
        return
    with path.open("rb") as file:
        start = file.read(3)
    # libsndfile's MP3 decoder writes complaints straight to the terminal, so it is not asked.
    if start != b"ID3" and not start.startswith(b"\xff"):
        try:
            decoder = Sndfile(path)
        except soundfile.SoundFileError:
            pass
        else:
            if not decoder.lossy:
                yield decoder
    yield FFmpeg(path)
