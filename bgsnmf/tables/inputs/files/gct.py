"""GCT 1.2 and 1.3: genes by samples, with the sizes in the second line."""

from collections.abc import Collection
from itertools import islice
from pathlib import Path

import numpy as np

from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.columns import Column, numbers_in
from bgsnmf.tables.inputs.files.decisions import Decisions
from bgsnmf.tables.inputs.files.delimited import split, text_lines
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.grid import as_grid
from bgsnmf.tables.inputs.files.number_format import thousands_mark

NO_ANNOTATION = "-666"


def _annotation(cells: np.ndarray) -> list[str]:
    return ["" if cell == NO_ANNOTATION else cell for cell in cells.tolist()]


def read_gct(path: Path, missing: Collection[str], decisions: Decisions) -> TableFile:
    with text_lines(path, decisions) as lines:
        genes, samples, *annotations = map(int, next(islice(lines, 1, None)).split())
        cells = as_grid(filter(any, split(lines, "\t")), "\t").cells
    left, top = (1 + each for each in annotations or (1, 0))  # version 1.2 has one column of descriptions
    held = len(cells) - top, np.count_nonzero((cells[:, left:] != "").any(axis=0))
    if held != (genes, samples) or min(left, top, genes, samples) < 1:
        raise InputError(
            f"its second line states {genes:,} × {samples:,} cells, but it holds {held[0]:,} × {held[1]:,}"
        )
    rows = cells[top:, 0].tolist()
    places = range(left, left + samples)
    columns = [Column(place, cells[0, place], cells[top:, place]) for place in places]
    thousands = thousands_mark([each.cells for each in columns], "\t", decisions)
    return TableFile(
        np.column_stack([numbers_in(each, thousands, missing, rows) for each in columns]),
        rows,
        cells[0, places].tolist(),
        "columns",
        {cells[0, place]: _annotation(cells[top:, place]) for place in range(1, left)},
        {row[0]: _annotation(row[places]) for row in cells[1:top]},
    )
