"""The cells of a text file or of a sheet, as text, before anything is known about them."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import stop_if_cancelled

MAX_TEXT_BYTES = 2**31  # of a text file, once it is unpacked
MAX_TEXT_CELLS = 100_000_000
TEXT = np.dtypes.StringDType()
BLOCK_ROWS = 200


class Grid(NamedTuple):
    cells: np.ndarray  # without the spaces around them. Short rows are filled up with empty cells.
    lengths: np.ndarray  # how many fields each row had, the empty ones too
    separator: str | None  # a sheet has none

    def rows(self, chosen: Any) -> "Grid":
        return Grid(self.cells[chosen], self.lengths[chosen], self.separator)

    def without_blanks(self) -> "Grid":
        """Without its empty rows and columns."""
        is_filled = self.cells != ""
        rows, columns = is_filled.any(axis=1), is_filled.any(axis=0)
        grid = self if rows.all() else self.rows(rows)
        if columns.all():
            return grid
        # Empty fields at the end of a row still count in its length.
        is_inside = np.cumsum(columns[::-1])[::-1] > 0
        removed_before = np.concatenate([[0], np.cumsum(~columns & is_inside)])
        lengths = grid.lengths - removed_before[np.minimum(grid.lengths, len(columns))]
        return Grid(grid.cells[:, columns], lengths, self.separator)

    def extents(self) -> np.ndarray:
        """The length of each row up to its last filled cell."""
        return self.cells.shape[1] - (self.cells[:, ::-1] != "").argmax(axis=1)


def too_large() -> InputError:
    return InputError(
        f"the table is over the limit of {MAX_TEXT_CELLS:,} cells or {MAX_TEXT_BYTES >> 30} GB of text; "
        "save a large sparse table as h5ad or Matrix Market"
    )


def as_grid(rows: Iterable[list[str]], separator: str | None) -> Grid:
    """From rows of any lengths."""
    rows = iter(rows)
    blocks = list[np.ndarray]()
    lengths = list[int]()
    width = 1
    while block := list(islice(rows, BLOCK_ROWS)):
        stop_if_cancelled()
        lengths += map(len, block)
        width = max(width, *map(len, block))
        if len(lengths) * width > 1.1 * MAX_TEXT_CELLS:  # a header and labels come on top
            raise too_large()
        blocks.append(np.strings.strip(np.array([row + [""] * (width - len(row)) for row in block], TEXT)))
    cells = np.zeros((len(lengths), width), TEXT)
    while blocks:  # each is freed as it is copied
        part = blocks.pop()
        start = BLOCK_ROWS * len(blocks)
        cells[start : start + len(part), : part.shape[1]] = part
    return Grid(cells, np.array(lengths, int), separator)
