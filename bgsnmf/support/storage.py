"""The cache's place, and files that appear whole or not at all."""

import hashlib
import json
import os
import re
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import platformdirs

from bgsnmf.support.errors import InputError

T = TypeVar("T")
DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    MemoryError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


def cache_folder(name: str) -> Path:
    """A folder in the user's cache, or under BGSNMF_CACHE if that is set."""
    folder = Path(os.environ.get("BGSNMF_CACHE") or platformdirs.user_cache_dir("bgsnmf")) / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def evict(folder: Path, most_bytes: int, ours: str = "[0-9a-f]{64}") -> None:
    """Delete the entries of a cache that were used longest ago.

    An entry that JAX reads keeps its time of change, so its time of access counts too.
    Only names that match `ours` are ever touched.
    """
    entries, size = [], 0
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be evicting too
            if re.fullmatch(ours, path.name) and path.is_file():
                about = path.stat()
                entries.append((max(about.st_atime, about.st_mtime), about.st_size, path))
    for _, own, path in sorted(entries, reverse=True):
        if (size := size + own) > most_bytes:
            path.unlink(missing_ok=True)


def new_folder(parent: Path, prefix: str = ".bgsnmf-") -> Path:
    """With one try. On Windows `tempfile` tries almost for ever in a folder that may not be written."""
    folder = parent / (prefix + secrets.token_hex(8))
    folder.mkdir()  # on Windows, a private mode would stay with all that is moved out of it
    return folder


@contextmanager
def whole_file(path: Path, sync: bool = True) -> Iterator[Path]:
    """Yield a path to write to. It takes the place of `path` only if the block ends well."""
    partial = path.with_name(f".bgsnmf-{secrets.token_hex(8)}")
    try:
        yield partial
        if sync:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def digest(path: Path) -> str:
    """The SHA-256 of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def prefixed(prefix: str, arrays: dict[str, T]) -> dict[str, T]:
    """For storing beside other arrays."""
    return {prefix + name: x for name, x in arrays.items()}


def unprefixed(prefix: str, arrays: dict[str, T]) -> dict[str, T]:
    """Those that were stored with the prefix, under their own names."""
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


@dataclass(frozen=True)
class Archive:
    """A versioned format: a NumPy .npz without pickle, whose `header` holds JSON."""

    name: str
    version: int
    noun: str
    remedy: str  # for a damaged file
    most_bytes: int = 2 * 2**30  # unpacked

    def header(self, fields: dict[str, Any]) -> bytes:
        return json.dumps({"format": self.name, "format_version": self.version, **fields}).encode()

    def save(
        self,
        path: str | os.PathLike[str],
        fields: dict[str, Any],
        arrays: dict[str, Any],
        lasting: bool = True,
    ) -> None:
        """What need not last is written quickly: not compressed, and not forced to the disk."""
        with whole_file(Path(path), lasting) as partial, partial.open("wb") as file:
            write = np.savez_compressed if lasting else np.savez
            write(file, header=np.frombuffer(self.header(fields), np.uint8), **arrays)

    def load(self, path: str | os.PathLike[str], build: Callable[[dict[str, Any], Any], T]) -> T:
        """`build` gets the header and the arrays."""
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if sum(entry.file_size for entry in archive.zip.infolist()) > self.most_bytes:
                    raise ValueError("too large")
                header = json.loads(archive["header"].tobytes())
                if header["format"] != self.name:
                    raise ValueError("another format")
                version = header["format_version"]
                if version <= self.version:
                    return build(header, archive)
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise InputError(f"{path}: cannot be read ({error.strerror})") from error
        except DAMAGE as error:
            raise InputError(
                f"{path}: a damaged {self.noun}, or not one of bgsnmf's; {self.remedy}"
            ) from error
        raise InputError(
            f"{path}: this {self.noun} has format {version}, newer than this bgsnmf reads; upgrade bgsnmf"
        )
