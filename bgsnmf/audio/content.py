"""What a file's bytes say about it, before any decoder guesses."""

import mmap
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
# How a file starts, for formats whose readers stop at the end of the first of several joined files.
OPENINGS = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        rb"fLaC[\0\x80]\0\0\x22",
        rb"RIFF....WAVE(?:fmt |JUNK|bext|LIST|iXML)",
        rb"RF64....WAVEds64",
        rb"FORM....AIF[FC](?:COMM|FVER|NAME|COMT|SSND)",
        rb"riff\x2e\x91\xcf\x11\xa5\xd6\x28\xdb",
        rb"TTA1[\x01\x02]\0.\0[\x08\x10\x18]\0",
        rb"caff\0\x01\0\0desc",
        rb"\.snd\0\0\0.....\0\0\0.\0...\0\0\0",
        rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01",
        rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11\xa6\xd9",
    )
]
SCAN_BYTES = 2**22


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


def _ogg_starts(content: mmap.mmap) -> tuple[list[int], bool]:
    starts, at, flags, opening, size = [0], 0, 0, True, len(content)
    while 0 <= (at := content.find(b"OggS\0", at)) <= size - 27:
        flags, body = content[at + 5], at + 27 + content[at + 26]
        if flags & 2 and not opening:
            starts.append(at)
        opening = bool(flags & 2)
        at = body + sum(content[at + 27 : body])
        flags *= at <= size
    return starts, not flags & 4


def _mp4_starts(content: mmap.mmap) -> list[int]:
    starts, at = [], 0
    while at + 16 <= len(content):
        size, name, long_size = struct.unpack(">I4sQ", content[at : at + 16])
        starts += [at] * (name == b"ftyp")
        at += max(long_size if size == 1 else size or len(content), 8)
    return starts


def _overruns(start: bytes, size: int) -> bool:
    """Whether a Matroska or an AVI file states more bytes than it has. One that is streamed states none."""
    if start.startswith(b"RIFF") and start[8:12] == b"AVI ":
        return size + 8 < int.from_bytes(start[4:8], "little") < 2**31
    if not (segment := re.match(rb"\x1a\x45\xdf\xa3.*?\x18\x53\x80\x67([^\0].{7})", start, re.DOTALL)):
        return False
    length = 9 - segment[1][0].bit_length()
    stated = int.from_bytes(segment[1][:length]) - 2 ** (7 * length)
    return size < stated < 2 ** (7 * length) - 1


def _before_last_tags(content: mmap.mmap) -> int:
    """Where the sound ends, if APE or Lyrics3 tags follow it. FFmpeg takes their pictures for lost sound."""
    end = before_id3 = len(content) - 128 * (content[-128:-125] == b"TAG")
    while end > 32:
        footer = content[end - 32 : end]
        if footer.startswith(b"APETAGEX"):
            size, _, flags = struct.unpack("<III", footer[12:24])
            size += 32 * (flags >> 31)  # its header
        elif re.fullmatch(rb"\d{6}LYRICS200", footer[-15:]):
            size = int(footer[-15:-9]) + 15
        else:
            break
        if not 15 < size < end:
            break
        end -= size
    return end if end < before_id3 else len(content)


def links(path: Path) -> tuple[list[tuple[int, int]], bool]:
    """The byte range of each file that was joined into this one, and whether the last lacks its end."""
    starts = [0]
    unfinished = _overruns(_start(path, 256), path.stat().st_size)
    first = tag_bytes(path)
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        size = _before_last_tags(content)
        if content[:4] == b"OggS":
            starts, unfinished = _ogg_starts(content)
        elif content[4:8] == b"ftyp":
            starts = _mp4_starts(content) or starts
        elif opening := next((each for each in OPENINGS if each.match(content[first : first + 64])), None):
            # The file is read piece by piece, so that a long one does not fill the memory.
            for at in range(first + 1, size, SCAN_BYTES):
                file.seek(at)
                found = opening.finditer(file.read(SCAN_BYTES + 64))
                starts += [at + each.start() for each in found if each.start() < min(SCAN_BYTES, size - at)]
    return list(zip(starts, [*starts[1:], size], strict=True)), unfinished


def flac_stated_frames(path: Path) -> int | None:
    """Zero for a FLAC file that states no length, and None for any other file."""
    start = _start(path, 26)
    return int.from_bytes(start[21:]) % 2**36 if start.startswith(b"fLaC") else None
