"""Find the header in a grid of cells, and what stands above and under it."""

import re
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files import headings
from bgsnmf.tables.inputs.files.cell_numbers import as_numbers, is_missing, is_number, is_text
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.delimited import COMMENT_MARKS, SEPARATORS, split
from bgsnmf.tables.inputs.files.grid import Grid

SAMPLED_ROWS = 200  # below the header, which show what kind each column is
YEARS = 1700, 2200
LONG_RUN = 8  # numbers in order that chance does not explain


class Parts(NamedTuple):
    header: list[str] | None
    annotations: np.ndarray  # the rows of text under it, such as units
    body: np.ndarray


def _first_cells(rows: np.ndarray) -> str:
    """The first text of each row, for a message."""
    return listed(next(filter(None, row))[:60] for row in rows.tolist())


def _sample(rows: np.ndarray) -> np.ndarray:
    return rows[: max(3, min(SAMPLED_ROWS, 100_000 // rows.shape[1]))]


def _number_columns(rows: np.ndarray) -> np.ndarray:
    """Which columns hold more numbers than text."""
    return np.array([sum(map(is_number, x)) > sum(map(is_text, x)) for x in rows.T.tolist()], bool)


def _is_data(row: list[str]) -> bool:
    return sum(map(is_number, row[1:])) > sum(map(is_text, row[1:])) or all(map(is_number, filter(None, row)))


def _comment_count(cells: np.ndarray) -> int:
    """The comments at the top. Labels such as "#1" make none."""
    is_marked = [cell.startswith(COMMENT_MARKS) for cell in cells[:SAMPLED_ROWS, 0].tolist()]
    count = is_marked.index(False) if False in is_marked else 0
    while count:
        last = cells[count - 1].tolist()
        if not (last[-1] and last[0].startswith("#") and _is_data(last)):
            break
        if last[0] == "#" and not cells[count, -1]:
            break  # NumPy's header, with numbers as headings
        count -= 1
    return count


def title_count(cells: np.ndarray) -> int:
    """A title above the table fills fewer cells than its rows do."""
    filled = (cells[:SAMPLED_ROWS] != "").sum(axis=1)
    width = int(np.quantile(filled[len(filled) // 3 :], 0.75, method="higher"))
    for number, count in enumerate(filled[:-1].tolist()):
        row, below = cells[number].tolist(), cells[number + 1].tolist()
        lacks_end = count < width and row[0] and not row[width - 1]
        # A short row is a header without a corner, unless a longer row of text follows it.
        is_over_header = filled[number + 1] > count and not _is_data(below)
        is_title = lacks_end and ((count == 1 and width > 2) or is_over_header)
        is_full = count >= max(min(width - 1, 0.7 * width), 1) or (_is_data(row) and not lacks_end)
        if is_full and not is_title:
            return number
    return 0


def _in_order(rows: np.ndarray) -> Any:
    steps = np.diff(rows, axis=-1)
    return np.all(steps > 0, axis=-1) | np.all(steps < 0, axis=-1)


def _numbers_are_headings(
    first: np.ndarray, below: np.ndarray, corner: str | None, decisions: Decisions
) -> bool:
    """Numbers can head columns too: years, wavelengths, or the places that pandas gives."""
    if not (len(first) and np.isfinite(first).all() and len(set(first.tolist())) == len(first)):
        return False
    is_whole, steps = (first % 1 == 0).all(), np.diff(first)
    low, high = np.fmin.reduce(below, axis=None), np.fmax.reduce(below, axis=None)
    stands_out = ((first > 2 * high - low) | (first < 2 * low - high)).all()
    is_run = len(first) > 2 and _in_order(first) and _in_order(below).mean() < 0.5
    are_years = is_whole and YEARS[0] < first.min() and first.max() < YEARS[1]
    is_every_few_years = len(first) > 2 and np.ptp(steps) == 0
    are_years &= is_every_few_years or np.mean((below > YEARS[0]) & (below < YEARS[1])) < 0.5
    if is_run and (np.array_equal(first, np.arange(len(first))) or (are_years and corner)):
        return True
    is_even = is_run and np.allclose(steps, steps[0]) and (steps[0] == 1 or len(first) > 3 or stands_out)
    if is_even or (is_run and len(first) >= LONG_RUN) or (are_years and (is_run or corner)):
        decisions.say(
            Topic.HEADER, f"took the numbers in the first row as headings: {listed(first.tolist())}"
        )
        return True
    is_odd = (stands_out and len(below) > 4) or (is_run and len(first) > 4)
    if is_odd or (corner and (is_whole or _in_order(first))):
        decisions.say(
            Topic.HEADER, "took the first row as data; if it is a header, write id in its first cell"
        )
    return False


def _has_header(grid: Grid, decisions: Decisions) -> bool:
    row, below = grid.cells[0].tolist(), _sample(grid.cells[1:])
    if not len(below):
        return not _is_data(row)
    numeric = _number_columns(below)
    cells = [cell for cell, is_numeric in zip(row, numeric, strict=True) if is_numeric and cell]
    if 2 * sum(not (is_number(x) or is_missing(x)) for x in cells) > len(cells):
        return any(map(is_text, row)) or len(set(cells)) == len(cells)  # "ND" in every cell is no header
    if not numeric.any() or (numeric[0] and is_text(row[0])):
        return True
    if _is_one_field_short(grid) and len(set(below[:, 0].tolist())) == len(below):
        if numeric[0]:
            decisions.say(Topic.HEADER, "the first row is one field short, so it was taken as R's header")
        return True
    has_corner = not row[0] and (below[:, 0] != "").all() if numeric[0] else headings.heads_labels(row[0])
    if has_corner and not re.search(r"[1-9]", row[0]):
        return True
    numeric &= [not is_text(cell) for cell in row]  # "Total" may stand beside years
    if not numeric.any():
        return True
    values = as_numbers(_sample(grid.cells)[:, numeric].ravel())[0].reshape(-1, numeric.sum())
    return _numbers_are_headings(values[0], values[1:], None if numeric[0] else row[0], decisions)


def _starts_with_data(grid: Grid) -> bool:
    """Whether the first row is full, and has no text but for a label. Years under a corner are a header."""
    first, *others = grid.cells[0].tolist()
    if is_number(first):
        return not (any(map(is_text, others)) or _is_one_field_short(grid))
    return not _has_header(grid, Decisions())


def _commented_header(comment: list[str], grid: Grid) -> list[str] | None:
    """NumPy writes its header as a comment, with any separator."""
    line = (grid.separator or "\t").join(filter(None, comment))
    width = grid.cells.shape[1]
    for text in (line.lstrip("#").strip(), line) if line.startswith("#") else ():
        for separator in dict.fromkeys([grid.separator or "\t", *SEPARATORS]):
            names = [name.strip() for name in next(split([text], separator), [])]
            if len(set(names)) == len(names) == width and (separator == grid.separator or width > 1):
                return names
    return None


def _is_one_field_short(grid: Grid) -> bool:
    """R's header has no field over the names of the rows."""
    is_longer = grid.lengths[1:] == grid.lengths[0] + 1
    return grid.separator is not None and not grid.cells[0, -1] and bool(is_longer.mean() > 0.5)


def with_corner(grid: Grid, decisions: Decisions) -> list[str]:
    """The first row as a header, moved to the right if it lacks the heading of the labels."""
    header, below = grid.cells[0].tolist(), grid.cells[1:]
    if len(below) == 0 or header[-1] or not all(header[:-1]):
        return header
    names = below[:, 0].tolist()
    can_be_names = len(set(names)) == len(names)
    if _is_one_field_short(grid) and can_be_names and not headings.heads_labels(header[0]):
        decisions.certain(Topic.HEADER, "the header has no field over the labels, as R writes it")
    elif can_be_names and (_is_one_field_short(grid) or not headings.heads_labels(header[0])):
        if (below[:, -1] == "").mean() > 0.5:
            return header
        decisions.say(Topic.HEADER, f"the header is one cell short, so {header[0]!r} heads the second column")
    else:
        return header
    return ["", *header[:-1]]


def check_lengths(grid: Grid, header: list[str] | None, decisions: Decisions) -> None:
    """One field too many moves all cells after it. The grid's first row is the header, if there is one."""
    if grid.separator is None:
        return
    extents = grid.extents()
    if header:
        length, extent = np.array([grid.lengths[0], extents[0]]) + (header[0] != grid.cells[0, 0])
    else:
        length, extent = np.quantile([grid.lengths, extents], 0.5, axis=1, method="lower")
    if len(long := np.flatnonzero((grid.lengths > length) & (extents > extent))):
        raise InputError(
            f"the row {_first_cells(grid.cells[long[:1]])} has {grid.lengths[long[0]]} fields, where "
            f"{length} are expected. Quote a cell that holds the separator, or give each column a heading"
        )
    is_short = (grid.lengths < extent) & (extents > 1)
    is_short[0] &= not header
    if is_short.any():
        names = _first_cells(grid.cells[is_short])
        decisions.say(Topic.MISSING, f"these rows end early, so their last cells are missing: {names}")


def _annotation_count(body: np.ndarray) -> int:
    """A row of units or of groups has no number. A sample whose cells are all missing has a label."""
    sample = _sample(body)
    numeric = _number_columns(sample[len(sample) // 2 :])
    for count, row in enumerate(sample[:10]):
        cells = row[numeric].tolist()
        lacks_label = not numeric[0] and is_missing(row[0])
        if any(map(is_number, cells)) or not (any(map(is_text, cells)) or lacks_label):
            return count
    return 0


def say_what_stands_above(rows: np.ndarray, decisions: Decisions) -> None:
    if len(rows):
        decisions.say(Topic.DROPPED_ROWS, f"passed over what stands above the table: {_first_cells(rows)}")


def parts_of(grid: Grid, decisions: Decisions) -> Parts:
    grid = grid.without_blanks()
    if not grid.cells.size:
        raise InputError("the file holds no cells")
    comments = _comment_count(grid.cells)
    start = comments + title_count(grid.cells[comments:])
    above = grid.cells[:start]
    grid = grid.rows(slice(start, None)).without_blanks()
    is_under_comment = start == comments > 0 and _starts_with_data(grid)
    if is_under_comment and (header := _commented_header(above[-1].tolist(), grid)):
        check_lengths(grid, None, decisions)
        above, body = above[:-1], grid.cells
    else:
        header = with_corner(grid, decisions) if _has_header(grid, decisions) else None
        check_lengths(grid, header, decisions)
        body = grid.cells[1:] if header else grid.cells
    decisions.certain(Topic.HEADER, f"it begins with {listed(header)}" if header else "there is none")
    say_what_stands_above(above, decisions)
    if count := _annotation_count(body) if header else 0:
        names = _first_cells(body[:count])
        decisions.say(Topic.DROPPED_ROWS, f"dropped the rows of text under the header: {names}")
    return Parts(header, body[:count], body[count:])
