"""What a file's bytes say about it, before any decoder guesses."""

import mmap
import os
import re
import struct
from pathlib import Path

# FFmpeg finds frames of sound inside some of these, or in their compressed bytes.
OTHER_FILES = {
    b"%PDF": "a PDF document",
    b"PK\3\4": "a ZIP archive",
    b"\x1f\x8b\x08": "a gzip archive",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"GIF8": "a picture",
    b"\x7fELF": "a program",
    b"SQLite format": "a database",
}


def _start(path: Path, size: int, offset: int = 0) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)


def other_kind(path: Path) -> str | None:
    """What the file is, if it is surely not sound."""
    start = _start(path, 8192)
    wide = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    letters = start.decode("utf-16" if wide else "utf-8", "replace")
    plain = sum((letter.isprintable() and letter != "\ufffd") or letter.isspace() for letter in letters)
    # Text in an older encoding has some bytes that are not UTF-8, but no control characters.
    if (
        not start.startswith((b"#!AMR", b"NIST_1A"))
        and not re.search("[\0-\x08\x0e-\x1a]", letters)
        and plain > len(letters) / 4 * (3.8 if wide else 1)
    ):
        return "text, such as a web page"
    return next((kind for mark, kind in OTHER_FILES.items() if start.startswith(mark)), None)


def tag_bytes(path: Path) -> int:
    """The size of an ID3 tag at the start."""
    head = _start(path, 10)
    return (
        10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1]))
        if head.startswith(b"ID3")
        else 0
    )


def mp3_states_length(path: Path) -> bool:
    return re.search(rb"Xing|Info|VBRI", _start(path, 256, tag_bytes(path))) is not None


def ogg_links(path: Path) -> tuple[list[tuple[int, int]], bool]:
    """The byte range of each stream of a chain, and whether the last lacks its end. Other files are one."""
    size = path.stat().st_size
    if _start(path, 4) != b"OggS":
        return [(0, size)], False
    starts, at, flags, opening = [0], 0, 0, True
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        while 0 <= (at := content.find(b"OggS\0", at)) <= size - 27:
            flags, body = content[at + 5], at + 27 + content[at + 26]
            if flags & 2 and not opening:
                starts.append(at)
            opening, at = bool(flags & 2), body + sum(content[at + 27 : body])
            flags *= at <= size
    return list(zip(starts, [*starts[1:], size], strict=True)), not flags & 4


def wav_understates_data(path: Path) -> bool:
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
