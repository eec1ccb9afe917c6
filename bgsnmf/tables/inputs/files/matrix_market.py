"""Matrix Market files, alone or with the labels of their genes and cells.

NumPy reads the numbers. SciPy's reader takes "1,5" for 1, and kills the process if a file ends badly.
"""

import warnings
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.compression import PIECE_BYTES, pieces, unpacked
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.label_files import candidates, fields_in, gene_labels, label_files
from bgsnmf.tables.inputs.table import check_size

ENTRY_BYTES = 128  # the most that a line of numbers takes
MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Header(NamedTuple):
    lines: int
    shape: tuple[int, int]
    entries: int
    is_sparse: bool
    has_values: bool  # a pattern has only the places of its ones
    mirror_sign: int  # zero, unless only a triangle is stored


def _header(path: Path) -> _Header:
    with unpacked(path) as file:
        lines = file.read(PIECE_BYTES).decode("latin-1").lower().split("\n")
    _, _, layout, field, symmetry = lines[0].split()
    if field == "complex":
        raise InputError("it holds complex numbers")
    place = next(n for n, line in enumerate(lines) if n and line.strip() and not line.startswith("%"))
    rows, columns, *stored = map(int, lines[place].split())
    is_sparse, sign = layout == "coordinate", MIRROR_SIGNS[symmetry]
    check_size("the matrix", (rows, columns), stored[0] if is_sparse else None)
    entries = stored[0] if is_sparse else rows * (rows + sign) // 2 if sign else rows * columns
    return _Header(place + 1, (rows, columns), entries, is_sparse, field != "pattern", sign)


def _check_length(path: Path, header: _Header, decisions: Decisions) -> None:
    """Against the header, before any memory is taken."""
    size, lines, piece = 0, 1, b""
    for piece in pieces(path):
        size, lines = size + len(piece), lines + piece.count(b"\n")
        has_no_lines = len(piece) == PIECE_BYTES and b"\n" not in piece
        if has_no_lines or size > PIECE_BYTES + ENTRY_BYTES * header.entries:
            raise InputError(f"it holds far more than the {header.entries:,} cells that its header states")
    last = piece.rpartition(b"\n")[2]
    fields = 2 * header.is_sparse + header.has_values
    ends_in_an_entry = last.strip() and lines > header.lines
    is_cut = ends_in_an_entry and (len(last.split()) < fields or last.endswith((b"e", b"E", b"-", b"+")))
    if is_cut or lines < header.lines + header.entries:
        raise InputError(f"it is cut short: its header states {header.entries:,} cells")
    if ends_in_an_entry and not last[-1:].isspace():
        decisions.say(Topic.NUMBERS, "its last line has no end, so its last number may be cut short")


def _matrix(path: Path, header: _Header) -> Any:
    places = [("row", np.int32), ("column", np.int32)] * header.is_sparse
    fields = np.dtype(places + [("value", np.float64)] * header.has_values)
    # NumPy warns of a matrix without cells.
    with unpacked(path) as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        lines = islice(file, header.lines, None)
        entries = np.loadtxt(lines, fields, comments="%", ndmin=1, encoding="latin-1")
    if len(entries) != header.entries:
        fault = "it is cut short" if len(entries) < header.entries else "it is too long"
        raise InputError(
            f"{fault}: its header states {header.entries:,} cells, and it holds {len(entries):,}"
        )
    values = entries["value"] if header.has_values else np.ones(len(entries))
    if header.is_sparse:
        matrix = scipy.sparse.csr_array((values, (entries["row"] - 1, entries["column"] - 1)), header.shape)
        return matrix + header.mirror_sign * scipy.sparse.tril(matrix, -1).T if header.mirror_sign else matrix
    if not header.mirror_sign:
        return values.reshape(header.shape, order="F")
    upper = np.zeros(header.shape)
    upper[np.triu_indices(len(upper), int(header.mirror_sign < 0))] = values
    return upper.T + header.mirror_sign * np.triu(upper, 1)


def _layout(shape: tuple[int, int], counts: list[int | None], usual: str) -> tuple[str, int] | None:
    """Where the cells are, and whether the labels have a header. `counts` are of their lines."""
    for header in (0, 1):
        for cells_are in sorted(("columns", "rows"), key=lambda each: each != usual):
            sides = zip(counts, shape if cells_are == "columns" else shape[::-1], strict=True)
            if all(count is None or 0 <= count - side <= header for count, side in sides):
                return cells_are, header
    return None


def _labelled(values: Any, path: Path, decisions: Decisions) -> TableFile:
    """10x has a row for each gene, and kb-python one for each cell."""
    files = label_files(path)
    if not (files.genes and files.cells) and (unused := [x.name for x in candidates(path) if x not in files]):
        decisions.say(
            Topic.LABELS, f"passed over {listed(unused)}; name files of labels as the matrix is named"
        )
    if not (files.genes or files.cells):
        return TableFile(values, None, None)
    genes, cells = (fields_in(each) if each else None for each in (files.genes, files.cells))
    counts = [None if each is None else len(each) for each in (genes, cells)]
    if not (layout := _layout(values.shape, counts, "rows" if "cells_x_" in path.name else "columns")):
        held = (
            f"{file.name} has {count:,} labels" for file, count in zip(files, counts, strict=False) if file
        )
        raise InputError(f"{' and '.join(held)}, but the matrix is {values.shape[0]:,} × {values.shape[1]:,}")
    cells_are, has_header = layout
    source = "from " + " and ".join(each.name for each in files if each)
    if has_header:
        decisions.say(Topic.LABELS, f"{source}; a first line that is one too many was taken as a header")
    else:
        decisions.certain(Topic.LABELS, source)
    by_cell = values if cells_are == "rows" else values.T
    names, annotations = gene_labels(files, genes[-by_cell.shape[1] :]) if genes else (None, {})
    barcodes = [line[0] for line in cells[-by_cell.shape[0] :]] if cells else None
    found = TableFile(by_cell, barcodes, names, cells_are, column_annotations=annotations)
    return found if cells_are == "rows" else found.flipped()


def read_matrix_market(path: Path, decisions: Decisions) -> TableFile:
    header = _header(path)
    _check_length(path, header, decisions)
    return _labelled(_matrix(path, header), path, decisions)
