"""Tags for the lossy formats. libsndfile keeps their length exact, as FFmpeg does not, but knows ten tags."""

import struct
from typing import BinaryIO

Tags = tuple[tuple[str, str], ...]
ID3_FRAMES = {
    "title": b"TIT2",
    "artist": b"TPE1",
    "album": b"TALB",
    "album_artist": b"TPE2",
    "composer": b"TCOM",
    "copyright": b"TCOP",
    "date": b"TDRC",
    "disc": b"TPOS",
    "genre": b"TCON",
    "track": b"TRCK",
}
VORBIS_NAMES = {"album_artist": "albumartist", "disc": "discnumber", "track": "tracknumber"}
PAGE_BYTES = 254 * 255 - 255  # the most that two packets can have in one Ogg page


def _seven_bits(size: int) -> bytes:
    return bytes(size >> shift & 127 for shift in (21, 14, 7, 0))


def mp3_head(coded: BinaryIO, tags: Tags) -> bytes:
    """An ID3v2.4 tag, to go before the sound."""
    frames = b""
    for name, text in tags:
        body = b"\3" + (text if name in ID3_FRAMES else f"{name}\0{text}").encode(errors="replace")
        frames += ID3_FRAMES.get(name, b"TXXX") + _seven_bits(len(body)) + b"\0\0" + body
    return b"ID3\4\0\0" + _seven_bits(len(frames)) + frames


def _page(coded: BinaryIO) -> tuple[bytes, bytes, bytes]:
    """The header, the sizes of the segments, and their bytes."""
    header = coded.read(27)
    sizes = coded.read(header[26])
    return header, sizes, coded.read(sum(sizes))


def _checksum(page: bytes) -> int:
    value = 0
    for byte in page:
        value ^= byte << 24
        for _ in range(8):
            value = value << 1 ^ 0x104C11DB7 * (value >> 31)
    return value


def ogg_head(coded: BinaryIO, tags: Tags) -> bytes:
    """Read the first two pages, and return them with these comments: as many as the second one holds."""
    first, (header, sizes, body) = b"".join(_page(coded)), _page(coded)
    if sizes[-1] == 255:  # the setup of very many channels fills the page
        return first + header + sizes + body
    setup = body[sum(sizes[: next(k for k, size in enumerate(sizes) if size < 255) + 1]) :]
    vendor, comments = body[: 11 + int.from_bytes(body[7:11], "little")], list[bytes]()
    for name, text in tags:
        comment = f"{VORBIS_NAMES.get(name, name).upper()}={text}".encode(errors="replace")
        if len(setup) + len(vendor) + sum(map(len, comments)) + len(comment) + 9 <= PAGE_BYTES:
            comments.append(struct.pack("<I", len(comment)) + comment)
    packets = vendor + struct.pack("<I", len(comments)) + b"".join(comments) + b"\1", setup
    sizes = b"".join(b"\xff" * (len(packet) // 255) + bytes([len(packet) % 255]) for packet in packets)
    rest = bytes([len(sizes)]) + sizes + b"".join(packets)
    return first + header[:22] + struct.pack("<I", _checksum(header[:22] + bytes(4) + rest)) + rest
