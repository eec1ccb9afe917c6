"""ID3 tags and Vorbis comments.

libsndfile writes the lossy formats, since it keeps their length exact. But it knows only ten tags.
"""

import struct
from typing import BinaryIO

from bgsnmf.audio.ffmpeg import About
from bgsnmf.audio.tags import ID3_FRAMES, seven_bits

VORBIS_NAMES = {"album_artist": "albumartist", "disc": "discnumber", "track": "tracknumber"}
PAGE_BYTES = 254 * 255 - 255  # the most that two packets can have in one Ogg page


def _id3_frame(name: str, text: str) -> bytes:
    kind, _, language = name.partition("-")
    if name in ID3_FRAMES:
        frame = ID3_FRAMES[name]
    elif name == "comment" or kind == "lyrics":
        frame = "COMM" if name == "comment" else "USLT"
        text = f"{language[-3:] or 'XXX':<3}\0{text}"
    else:
        frame, text = "TXXX", f"{name}\0{text}"
    body = b"\3" + text.encode(errors="replace")
    return frame.encode() + seven_bits(len(body)) + b"\0\0" + body


def id3_tag(about: About) -> bytes:
    """The input's own if it had one, and else one of version 2.4."""
    frames = b"".join(_id3_frame(*tag) for tag in about.tags)
    return about.id3 or b"ID3\4\0\0" + seven_bits(len(frames)) + frames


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


def ogg_head(coded: BinaryIO, about: About) -> bytes:
    """Read the first two pages, and return them with these comments: as many as the second one holds."""
    first = b"".join(_page(coded))
    header, sizes, body = _page(coded)
    if sizes[-1] == 255:  # the setup of very many channels fills the page
        return first + header + sizes + body
    setup = body[sum(sizes[: next(k for k, size in enumerate(sizes) if size < 255) + 1]) :]
    vendor = body[: 11 + int.from_bytes(body[7:11], "little")]
    comments = list[bytes]()
    for name, text in about.tags:
        comment = f"{VORBIS_NAMES.get(name, name).upper()}={text}".encode(errors="replace")
        if len(setup) + len(vendor) + sum(map(len, comments)) + len(comment) + 9 <= PAGE_BYTES:
            comments.append(struct.pack("<I", len(comment)) + comment)
    packets = vendor + struct.pack("<I", len(comments)) + b"".join(comments) + b"\1", setup
    sizes = b"".join(b"\xff" * (len(packet) // 255) + bytes([len(packet) % 255]) for packet in packets)
    rest = bytes([len(sizes)]) + sizes + b"".join(packets)
    return first + header[:22] + struct.pack("<I", _checksum(header[:22] + bytes(4) + rest)) + rest
