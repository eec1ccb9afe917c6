"""GCT 1.2 and 1.3: genes by samples, with the sizes in the second line."""

import csv
import io
from pathlib import Path

import numpy as np

from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.cell_numbers import as_numbers
from bgsnmf.tables.inputs.files.delimited import as_grid
from bgsnmf.tables.inputs.files.found import MAX_TEXT_CELLS, TableFile, unpacked


def read_gct(path: Path) -> TableFile:
    with unpacked(path) as file, io.TextIOWrapper(file, "utf-8-sig", "replace") as text:
        text.readline()
        genes, samples, *notes = map(int, text.readline().split())
        if genes * samples > MAX_TEXT_CELLS:
            raise InputError(f"{genes:,} × {samples:,} cells are over the limit of {MAX_TEXT_CELLS:,}")
        grid = as_grid(row for row in csv.reader(text, delimiter="\t") if any(row))
    left, top = (1 + each for each in notes or (1, 0))  # version 1.2 has one column of descriptions
    if len(grid) != top + genes or np.count_nonzero(grid[0, left:] != "") != samples:
        raise InputError(
            f"its second line states {genes:,} × {samples:,} cells, but it holds {len(grid) - top:,} rows"
        )
    rows = grid[top:, 0].tolist()
    columns = grid[0, left : left + samples].tolist()
    values = np.empty((genes, samples))
    for place, name in enumerate(columns):
        values[:, place], wrong = as_numbers(grid[top:, left + place], "")
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"the cell {grid[top + row, left + place]!r} in row {rows[row]!r}, column {name!r} "
                "is not a number"
            )
    row_notes = {grid[0, place]: grid[top:, place].tolist() for place in range(1, left)}
    column_notes = {row[0]: row[left : left + samples] for row in grid[1:top].tolist()}
    return TableFile(values, rows, columns, "columns", row_notes, column_notes)
