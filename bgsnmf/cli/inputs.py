"""From the paths on the command line to files, each with a result folder of its own."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bgsnmf.audio.folders import RUN_RECORD, read_record
from bgsnmf.support.errors import InputError
from bgsnmf.support.file_names import folded, portable
from bgsnmf.support.storage import digest, new_folder


def expand(
    paths: list[Path], in_folder: Callable[[Path], list[Path]], plural: str
) -> tuple[list[Path], list[str]]:
    """The files, each once, and an error for every folder without any. Earlier results are passed over."""
    files: dict[Path, Path] = {}
    errors = []
    for path in paths:
        found = in_folder(path) if path.is_dir() else [path]
        if not found:
            errors.append(f"{path}: the folder holds no {plural}")
        for file in found:
            files.setdefault(file.absolute().parent.resolve() / file.name, file)
    return list(files.values()), errors


def _stem(path: Path) -> str:
    """Without the suffix, or without both of a gzipped file."""
    return path.resolve().name if path.is_dir() else Path(path.name.removesuffix(".gz") or path.name).stem


def _folder(path: Path) -> str:
    return Path(os.path.abspath(path)).parent.name  # noqa: PTH100  (a link keeps its own name)


def _with_folder(path: Path) -> str:
    return "_".join(
        part for part in (path.absolute().parent.resolve().name, path.stem, path.suffix[1:]) if part
    )


def _with_hash(path: Path) -> str:
    return f"{path.stem[:60]}_{hashlib.sha256(os.fsencode(path.absolute())).hexdigest()[:8]}"


def _earlier_names(files: list[Path], output: Path, short: Callable[[Path], str]) -> dict[Path, str]:
    """For each file that already has a result, its name. Its content says so, or else its path."""
    matches = []
    for number, file in enumerate(files):
        for name in map(portable, (short(file), _with_folder(file), _with_hash(file))):
            if name.strip(". ") and file.is_file() and (made_from := read_record(output / name).get("input")):
                is_other_content = made_from.get("sha256") != digest(file)
                is_other_path = Path(str(made_from.get("path"))).resolve() != file.resolve()
                if not (is_other_content and is_other_path):
                    matches.append(((is_other_content, is_other_path), number, name))
    names: dict[Path, str] = {}
    for _, number, name in sorted(matches):
        if files[number] not in names and name not in names.values():
            names[files[number]] = name
    return names


def folder_names(files: list[Path], output: Path | None = None, by_folder: bool = False) -> list[str]:
    """Each file's name without its suffix. Where names meet, the parent and suffix are added, then a hash.

    `by_folder` takes the name of the file's folder in place of its own.
    A file that already has a result in `output` keeps its name, whichever others come with it.
    A name that Windows refuses is changed, unless `output` already has a result under it.
    """

    def valid(name: str) -> str:
        has_result = output and name.strip(". ") and os.path.lexists(output / name / RUN_RECORD)
        return name if has_result else portable(name)

    short = _folder if by_folder else _stem
    earlier = _earlier_names(files, output, short) if output else {}
    names = [earlier.get(file) or (valid(short(file)) if short(file).strip(". ") else "") for file in files]
    longer: Callable[[Path], str]
    for longer in (_with_folder, _with_hash):
        counts = Counter(map(folded, names))
        usable = [
            counts[folded(name)] == 1 and name.strip(". ") and len(os.fsencode(name)) < 256 for name in names
        ]
        names = [
            name if good or file in earlier else valid(longer(file))
            for name, good, file in zip(names, usable, files, strict=True)
        ]
    return names


@contextmanager
def output_folder(path: Path) -> Iterator[None]:
    """Make the folder and prove that it can be written. If it was new and stays empty, it goes again."""
    made = [each for each in (path, *path.parents) if not os.path.lexists(each)]
    try:
        try:
            path.mkdir(parents=True, exist_ok=True)
            new_folder(path).rmdir()
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot write to {path}: {reason}") from error
        yield
    finally:
        for each in made:
            with suppress(OSError):
                each.rmdir()
