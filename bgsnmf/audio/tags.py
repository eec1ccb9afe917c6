"""The tags that a stem takes over from its input, under names that all formats share."""

import re
from pathlib import Path

from bgsnmf.audio import chunks, content

Tags = tuple[tuple[str, str], ...]
ID3_FRAMES = {
    "title": "TIT2",
    "artist": "TPE1",
    "album": "TALB",
    "album_artist": "TPE2",
    "composer": "TCOM",
    "copyright": "TCOP",
    "date": "TDRC",
    "disc": "TPOS",
    "genre": "TCON",
    "track": "TRCK",
    "bpm": "TBPM",
    "initialkey": "TKEY",
    "isrc": "TSRC",
    "publisher": "TPUB",
    "performer": "TPE3",
    "remixer": "TPE4",
    "lyricist": "TEXT",
    "language": "TLAN",
    "mood": "TMOO",
    "encoded_by": "TENC",
    "grouping": "TIT1",
    "subtitle": "TIT3",
    "compilation": "TCMP",
    "album-sort": "TSOA",
    "artist-sort": "TSOP",
    "title-sort": "TSOT",
    "originaldate": "TDOR",
}
OTHER_NAMES = {frame: name for name, frame in ID3_FRAMES.items()} | {
    "TBP": "bpm",
    "TKE": "initialkey",
    "tmpo": "bpm",
}
# The text fields of a Broadcast WAV file: their bytes, and the tags as which FFmpeg misreads them.
BWF_FIELDS = {
    "description": (slice(0, 256), "comment"),
    "originator": (slice(256, 288), "encoded_by"),
    "originator_reference": (slice(288, 320), ""),
    "origination_date": (slice(320, 330), "date"),
    "origination_time": (slice(330, 338), "creation_time"),
}
# These describe the input's coding or level, and would be false of a stem.
UNCARRIED = re.compile(
    "encoder|replaygain|r128_|itunsmpb|itunnorm|(major|compatible)_brand|minor_version|handler_name|vendor_id|"
    "duration|waveformatextensible|md5|_statistics|number_of_|bps|id3v2_priv|metadata_block_picture|tlen$|mp3gain",
    re.IGNORECASE,
)
# Newer versions of FFmpeg name an ID3 comment "comment-LANGUAGE" or "comment-DESCRIPTION-LANGUAGE".
ID3_COMMENT = re.compile(r"comment(?:-(?P<description>.+?))??(?:-[a-z]{3})?")
UNCARRIED_FRAMES = {b"TSSE", b"TLEN", b"TSIZ", b"PRIV", b"RVA2", b"RVAD", b"RGAD", b"MLLT", b"SEEK", b"ASPI"}


def _text(raw: bytes) -> str:
    """Tags of old formats name no encoding.

    What is not UTF-8 is nearly always that of Windows in the West.
    """
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def carried(path: Path, read: dict[str, str]) -> Tags:
    """From the tags as FFmpeg read them."""
    tags = {}
    for given, text in read.items():
        name, text = (_text(each.encode(errors="surrogateescape")) for each in (given, text))
        if (comment := ID3_COMMENT.fullmatch(name)) and (comment["description"] or "comment") not in tags:
            name = comment["description"] or "comment"
        usual = name.isupper() or name.lower() in (*ID3_FRAMES, "comment")
        name = OTHER_NAMES.get(name, name.lower() if usual else name)
        if not UNCARRIED.match(name) and (name, text) != ("language", "und"):
            tags[name] = text
    broadcast = chunks.wav_chunk(path, b"bext")
    for name, (place, misread) in BWF_FIELDS.items():
        if text := _text(broadcast[place].partition(b"\0")[0]):
            tags = {key: value for key, value in tags.items() if (key, value) != (misread, text)} | {
                name: text
            }
    return tuple(tags.items())


def seven_bits(size: int) -> bytes:
    """A size as ID3 writes it."""
    return bytes(size >> shift & 127 for shift in (21, 14, 7, 0))


def own_id3(path: Path) -> bytes:
    """A file's ID3 tag, frame for frame, without those that would be false of a stem.

    Nothing for an odd one.
    """
    with path.open("rb") as file:
        tag = file.read(content.tag_bytes(path))
    if tag[3:6] not in (b"\3\0\0", b"\4\0\0"):
        return b""
    frames, at, bits = [], 10, 7 if tag[3] == 4 else 8
    while re.fullmatch(rb"[A-Z0-9]{4}", name := tag[at : at + 4]):
        end = at + 10 + sum(byte << bits * place for place, byte in enumerate(tag[at + 7 : at + 3 : -1]))
        label = re.sub(rb"[^\w]", b"", tag[at + (14 if name == b"COMM" else 11) : min(end, at + 80)]).decode()
        if name not in UNCARRIED_FRAMES and not (name in (b"TXXX", b"COMM") and UNCARRIED.match(label)):
            frames.append(tag[at:end])
        at = end
    is_whole = at <= len(tag) and not tag[at:].strip(b"\0")
    return tag[:6] + seven_bits(sum(map(len, frames))) + b"".join(frames) if frames and is_whole else b""
