"""Files that are made of chunks, such as WAV and AIFF: where their samples really lie."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

STREAMED = (
    0x7FFF0000  # a recorder that cannot go back to its header states this size or more, and loses nothing
)
LEAST_EXTRA = 64  # bytes. Fewer after the samples are padding.


class Container(NamedTuple):
    first: int  # where its first chunk starts
    header: str  # of a chunk, for `struct`: the name and the size
    alignment: int
    samples: bytes  # the name of their chunk
    lead: int = 0  # bytes in that chunk before them
    counts_header: bool = False  # whether a chunk's size includes its header


WAV = Container(12, "<4sI", 2, b"data")
CONTAINERS = {
    b"RIFF": WAV,
    b"RF64": WAV,
    b"BW64": WAV,
    b"RIFX": Container(12, ">4sI", 2, b"data"),
    b"FORM": Container(12, ">4sI", 2, b"SSND", 8),
    b"riff": Container(40, "<4s12xQ", 8, b"data", counts_header=True),
    b"caff": Container(8, ">4sQ", 1, b"data", 4),
}


class Extent(NamedTuple):
    """Of the samples, in bytes."""

    start: int
    stated: int
    actual: int  # less in a file that was cut short, and more if its header was never brought up to date

    @property
    def is_cut(self) -> bool:
        streamed = STREAMED <= self.stated < 2**32 or self.stated > 2**62
        return self.actual < self.stated - 8 and not streamed


def _chunks(file: BinaryIO, container: Container, at: int, end: int) -> Iterator[tuple[bytes, int, int]]:
    """The name, the start of the content and its stated size, for each chunk from `at` onwards."""
    header = struct.calcsize(container.header)
    while at + header <= end:
        file.seek(at)
        name, size = struct.unpack(container.header, file.read(header))
        size = max(size - header * container.counts_header, 0)
        yield name, at + header, size
        at += header + size + -size % container.alignment


def _are_chunks(file: BinaryIO, container: Container, at: int, end: int) -> bool:
    """Whether a chunk or a tag starts here."""
    file.seek(at)
    if re.match(rb"ID3[\2-\4]\0|TAG|APETAGEX", file.read(8)):
        return True
    name, start, size = next(_chunks(file, container, at, end), (b"", 0, 0))
    return bool(re.fullmatch(rb"[\w(][\w) ]{3}", name)) and start + size <= end + 1


def _true_end(file: BinaryIO, container: Container, stated_end: int, end: int) -> int:
    padded = stated_end + -stated_end % container.alignment
    places = stated_end, padded
    if end - stated_end < LEAST_EXTRA or any(_are_chunks(file, container, at, end) for at in places):
        return stated_end
    file.seek(tail := max(stated_end, end - 2**20))
    tags = (tail + each.start() for each in re.finditer(rb"LIST|id3 |ID3 |iXML|bext|cue ", file.read()))
    end = next((at for at in tags if _are_chunks(file, container, at, end)), end)
    file.seek(stated_end)
    pieces = (file.read(min(2**20, end - at)) for at in range(stated_end, end, 2**20))
    return end if any(piece.strip(b"\0") for piece in pieces) else stated_end


def extent(path: Path) -> Extent | None:
    """None for a file of another kind."""
    end = path.stat().st_size
    with path.open("rb") as file:
        opening = file.read(36).ljust(36, b"\0")
        if opening.startswith(b".snd"):
            container = WAV
            start, stated = struct.unpack(">II", opening[4:12])
        elif container := CONTAINERS.get(opening[:4]):  # type: ignore[assignment]
            found = (
                each
                for each in _chunks(file, container, container.first, end)
                if each[0] == container.samples
            )
            if not (samples := next(found, None)):
                return None
            start = samples[1] + container.lead
            stated = max(samples[2] - container.lead, 0)
            stated = int.from_bytes(opening[28:], "little") if opening[12:16] == b"ds64" else stated
        else:
            return None
        return Extent(
            start,
            stated,
            (end if start + stated > end else _true_end(file, container, start + stated, end)) - start,
        )


def wav_chunk(path: Path, wanted: bytes) -> bytes:
    """The content of a small chunk of a WAV file, or nothing."""
    with path.open("rb") as file:
        container = CONTAINERS.get(file.read(4))
        for name, start, size in (
            _chunks(file, WAV, WAV.first, path.stat().st_size) if container is WAV else ()
        ):
            if name == wanted:
                file.seek(start)
                return file.read(min(size, 2**20))
    return b""


def append_to_wav(file: BinaryIO, name: bytes, content: bytes) -> None:
    """Add a chunk at the end, and bring the size of the whole up to date."""
    file.write(
        bytes(file.seek(0, 2) % 2)
        + struct.pack(WAV.header, name, len(content))
        + content
        + bytes(len(content) % 2)
    )
    size = file.tell() - 8
    file.seek(0)
    place, length = (4, 4) if file.read(4) == b"RIFF" else (20, 8)
    file.seek(place)
    file.write(size.to_bytes(length, "little"))
