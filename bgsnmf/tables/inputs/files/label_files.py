"""The files that label a Matrix Market file, under the names that 10x, GEO and kb-python give them."""

import re
from pathlib import Path
from typing import NamedTuple

from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.compression import plain_name
from bgsnmf.tables.inputs.files.decisions import Decisions
from bgsnmf.tables.inputs.files.delimited import split, text_lines
from bgsnmf.tables.inputs.files.single_cells import ASSAYS, IDS

# The last of these words in a file's name says what it holds. The better kind of file comes first.
ROLES = {
    "genes": ("features", "feature", "genes", "gene", "peaks"),
    "names": ("names",),  # kb-python has the genes' names in a file of their own
    "cells": ("barcodes", "barcode", "cells"),
}
COMMON_WORDS = {
    "matrix",
    "mtx",
    "counts",
    "count",
    "umi",
    *(word for each in ROLES.values() for word in each),
}
SUFFIXES = ".tsv", ".txt", ".csv", ".bed"


class LabelFiles(NamedTuple):
    genes: Path | None
    cells: Path | None
    names: Path | None


def _words(path: Path) -> list[str]:
    spaced = re.sub("(matrix|features|genes|barcodes)", r" \1 ", Path(plain_name(path)).stem.lower())
    return re.findall(r"[^\W_]+", spaced)


def _own_words(path: Path) -> list[str]:
    """Those that tell one sample's files from another's."""
    return [word for word in _words(path) if word not in COMMON_WORDS]


def _role_word(path: Path) -> str | None:
    known = [word for word in _words(path) if any(word in each for each in ROLES.values())]
    return known[-1] if known and plain_name(path).lower().endswith(SUFFIXES) else None


def _is_matrix(path: Path) -> bool:
    return plain_name(path).lower().endswith(".mtx")


def _files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))


def candidates(matrix: Path) -> list[Path]:
    """All files beside it that seem to hold labels."""
    return [path for path in _files_in(matrix.parent) if _role_word(path)] if _is_matrix(matrix) else []


def label_files(matrix: Path) -> LabelFiles:
    """They share any prefix and any suffix with the matrix."""
    own = [path for path in candidates(matrix) if _own_words(path) == _own_words(matrix)]

    def best(role: str) -> Path | None:
        return next((path for word in ROLES[role] for path in own if _role_word(path) == word), None)

    return LabelFiles(*map(best, LabelFiles._fields))


def matrix_in(folder: Path) -> Path | None:
    """The matrix of a 10x folder, or the only one of a folder if it has labels."""
    matrices = list(filter(_is_matrix, _files_in(folder))) if folder.is_dir() else []
    usual = [path for path in matrices if plain_name(path) == "matrix.mtx"]
    if usual or (len(matrices) == 1 and any(label_files(matrices[0]))):
        return (usual or matrices)[0]
    return None


def fields_in(path: Path) -> list[list[str]]:
    """The fields of each line."""
    try:
        with text_lines(path, Decisions()) as lines:
            return list(filter(any, split(lines, "," if plain_name(path).endswith(".csv") else "\t")))
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def gene_labels(files: LabelFiles, lines: list[list[str]]) -> tuple[list[str], dict[str, list]]:
    """The names, and the annotations. A line holds an id, a name and a type, or the place of a peak."""
    if all(len(line) > 2 and line[1].isdigit() and line[2].isdigit() for line in lines):
        return ["{}:{}-{}".format(*line) for line in lines], {}
    names = [line[:2][-1] for line in lines]
    if files.names and len(named := fields_in(files.names)) == len(lines):
        names = [line[0] for line in named]
    annotations = {IDS: [line[0] for line in lines]}
    if all(len(line) > 2 for line in lines):
        annotations[ASSAYS] = [line[2] for line in lines]
    return names, annotations
