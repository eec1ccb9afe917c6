"""A file's bytes, whether it is compressed or not."""

import bz2
import gzip
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import stop_if_cancelled

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

OPENERS: dict[bytes, Callable[[Path], Any]] = {  # by the pattern of the first bytes
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": zstd.open,
}
SUFFIXES = ".gz", ".bz2", ".xz", ".zst"
PIECE_BYTES = 2**22


def decompressor(path: Path) -> Callable[[Path], Any] | None:
    with path.open("rb") as file:
        start = file.read(10)
    return next((opener for pattern, opener in OPENERS.items() if re.match(pattern, start)), None)


def plain_name(path: Path) -> str:
    """The file's name without the suffix of its compression."""
    return path.stem if path.suffix.lower() in SUFFIXES else path.name


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    opener = decompressor(path)
    try:
        with opener(path) if opener else path.open("rb") as file:
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zstd.ZstdError) as error:
        raise InputError("the compressed file is cut short or damaged") from error


def pieces(path: Path) -> Iterator[bytes]:
    """Go through a file without keeping it, as one must to learn whether it is too large to keep."""
    with unpacked(path) as file:
        while piece := file.read(PIECE_BYTES):
            stop_if_cancelled()
            yield piece
