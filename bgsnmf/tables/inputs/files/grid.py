"""Find the table in a grid of cells: its header, its labels, its annotations and its numbers."""

import re
from dataclasses import replace

import numpy as np

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.support.text import from_spreadsheet
from bgsnmf.tables.inputs.files.cell_numbers import as_numbers, is_missing, is_number, thousands_mark
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.mutation_types import substitution_types

SAMPLED_ROWS = 200  # below the header, which show what kind each column is
# Headings of a first column that holds labels, though they may be numbers.
LABEL_HEADING = re.compile(
    r"|#|.*(\b|_)(id|name|no|nr)s?\.?|(sample|subject|patient|gene|feature|cell|row|index|label|barcode|date|time|year|day"
    r"|wave ?(length|number)|m/z|(mutation ?)?type|otu|dim_0|unnamed: 0)s?(id|name)?( ?[(\[].*)?",
    re.IGNORECASE,
)
TOTAL = re.compile(r"(grand |row |column )?(totals?|sum)\W*", re.IGNORECASE)
CLOCK = re.compile(r"\d\d?[:.]\d\d([:.]\d\d)?( ?[AP]M)?")


def _first_cells(rows: np.ndarray) -> str:
    """The first text of each row, for a notice."""
    return listed(next(filter(None, row)) for row in rows.tolist())


def _is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _number_columns(rows: np.ndarray) -> np.ndarray:
    """Which columns hold more numbers than text."""
    return np.array(
        [sum(map(is_number, cells)) > sum(map(_is_text, cells)) for cells in rows.T.tolist()], bool
    )


def _first_full_row(grid: np.ndarray) -> int:
    """A title or a comment above the table fills fewer cells than its rows do."""
    filled = (grid[:SAMPLED_ROWS] != "").sum(axis=1)
    width = int(np.quantile(filled[len(filled) // 3 :], 0.75, method="higher"))
    for number, count in enumerate(filled.tolist()):
        row = grid[number].tolist()
        below = grid[min(number + 1, len(grid) - 1)].tolist()
        lacks_end = count < width and row[0] and not row[width - 1]
        # A short row is a header without a corner, unless a longer row of text follows it.
        is_title = lacks_end and (
            count == 1
            or (all(map(_is_text, filter(None, below))) and filled[min(number + 1, len(filled) - 1)] > count)
        )
        if count >= max(min(width - 1, 0.7 * width), 1) and not is_title:
            return number
    return 0


def _is_header(row: list[str], body: np.ndarray) -> bool:
    numeric = _number_columns(body)
    cells = [cell for cell, is_numeric in zip(row, numeric, strict=True) if is_numeric and cell]
    if not len(body) or 2 * sum(map(_is_text, cells)) > len(cells) or (numeric[0] and _is_text(row[0])):
        return True
    # Numbers can head columns too: years, wavelengths, or the numbers that pandas gives.
    steps = np.diff([float(cell) for cell in cells if re.fullmatch(r"-?\d+\.?\d*", cell)])
    ordered = len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
    has_corner = bool(LABEL_HEADING.fullmatch(row[0])) and (
        not numeric[0] or (not row[0] and (body[:, 0] != "").all())
    )
    return has_corner or bool(
        ordered and ((steps == 1).all() or len(steps) > 7) and not _is_ordered(body[0][numeric].tolist())
    )


def _is_ordered(cells: list[str]) -> bool:
    steps = np.diff(as_numbers(np.array(cells, np.dtypes.StringDType()), "")[0])
    return bool((steps > 0).all() or (steps < 0).all())


def _holds_labels(heading: str | None, cells: np.ndarray) -> bool:
    """Whether a first column that is mostly numbers names the rows."""
    if heading is None:
        return False
    counts_rows = len(cells) > 4 and cells.tolist() in (
        [str(n + first) for n in range(len(cells))] for first in (0, 1)
    )
    return bool(LABEL_HEADING.fullmatch(heading)) or counts_rows


def _row_labels(texts: dict[int, list[str]], first_number: int) -> tuple[list[str] | None, list[int]]:
    """The labels, and the columns that they came from."""
    leading = [place for place in texts if place < first_number]
    if len(leading) > 1:
        joined = [
            f"{first} {second}"
            for first, second in zip(*(texts[place] for place in leading[:2]), strict=True)
        ]
        if types := substitution_types(joined):
            return types, leading[:2]
        if all(map(CLOCK.fullmatch, texts[leading[1]])):
            return joined, leading[:2]
    different = [place for place in leading or texts if len(set(texts[place])) == len(texts[place])]
    return next(((texts[place], [place]) for place in different + leading), (None, []))


def _tidy(label: str) -> str:
    return label[1:-1] if len(label) > 2 and label[0] == label[-1] == "'" else from_spreadsheet(label)


def _parts(grid: np.ndarray) -> tuple[list[str] | None, np.ndarray, np.ndarray, list[str]]:
    """The header, the rows of text under it, the body, and a notice of what lay above."""
    grid = grid[(grid != "").any(axis=1)]
    if not grid.size:
        raise InputError("the file holds no cells")
    start = _first_full_row(grid)
    notices = []
    if start:
        notices.append(f"passed over what stands above the table: {_first_cells(grid[:start])}")
    grid = grid[start:][:, (grid[start:] != "").any(axis=0)]
    header = grid[0].tolist()
    sample = grid[1 : max(4, min(SAMPLED_ROWS, 100_000 // grid.shape[1]))]
    if not _is_header(header, sample):
        return None, grid[:0], grid, notices
    numeric = _number_columns(sample[len(sample) // 2 :])
    if header[0] and not header[-1] and numeric[-1] and all(header[:-1]):  # R leaves the corner out
        header = ["", *header[:-1]]
    # A row of units or of groups has no number. A sample whose cells are all missing has a label, and no
    # text.
    is_note = [
        not any(map(is_number, row[numeric].tolist()))
        and (any(map(_is_text, row[numeric].tolist())) or (not numeric[0] and is_missing(row[0])))
        for row in sample[:10]
    ]
    count = is_note.index(False) if False in is_note else 0
    return header, grid[1 : 1 + count], grid[1 + count :], notices


def _without_totals(found: TableFile) -> TableFile:
    """A last row or column that is headed "Total" and sums up the others is no sample and no feature."""
    for _ in range(2):
        if found.rows and len(found.rows) > 2 and TOTAL.fullmatch(found.rows[-1]):
            last, sums = found.values[-1], np.nansum(found.values[:-1], axis=0)
            if np.mean(np.isclose(last, sums, rtol=0.01) | np.isnan(last)) > 0.5:
                notes = {name: cells[:-1] for name, cells in found.row_notes.items()}
                notice = f"dropped the sums {found.rows[-1]!r}"
                found = replace(
                    found,
                    values=found.values[:-1],
                    rows=found.rows[:-1],
                    row_notes=notes,
                    notices=(*found.notices, notice),
                )
        found = found.flipped()
    return found


def table_in(grid: np.ndarray, separator: str | None) -> TableFile:
    header, notes, body, notices = _parts(grid)
    # A row with nothing but its label is a note, or a heading within the table.
    sample = body[:: 1 + body.size // 100_000, 1:].T.tolist()
    of_values = [False, *(sum(map(_is_text, cells)) <= sum(map(is_number, cells)) for cells in sample)]
    empty = (body == "")[:, of_values].all(axis=1) & any(of_values)
    empty[empty] = [
        not is_number(cell) or (header is not None and _holds_labels(header[0], body[:0, 0]))
        for cell in body[empty, 0].tolist()
    ]
    named = [cell for cell in body[empty, 0].tolist() if cell]
    if named:
        notices.append(f"dropped the rows without values: {listed(named)}")
    body = body[~empty] if empty.any() else body
    thousands = thousands_mark(body[:2000, int(body.shape[1] > 1) :], separator)
    names = header or [str(place + 1) for place in range(body.shape[1])]
    numbers, texts, faults = {}, {}, dict[int, int]()
    for place in range(body.shape[1]):
        values, wrong = as_numbers(body[:, place], thousands)
        is_first = place == 0 and body.shape[1] > 1
        if wrong.sum() > np.isfinite(values).sum() / (4 if is_first else 1) or (
            is_first and _holds_labels(header[0] if header else None, body[:, 0])
        ):
            texts[place] = [_tidy(cell) for cell in body[:, place].tolist()]
        elif (body[:, place] != "").any():
            numbers[place] = values
            faults |= {place: int(wrong.argmax())} if wrong.any() else {}
    if not numbers:
        raise InputError("no column of numbers was found")
    labels, used = _row_labels(texts, min(numbers))
    for place, row in faults.items():
        raise InputError(
            f"the cell {body[row, place]!r} in row {labels[row] if labels else row + 1!r}, column "
            f"{names[place]!r} is "
            "not a number; leave a missing cell empty, or write NA"
        )
    dropped = [
        names[place] or f"column {place + 1}"
        for place in range(body.shape[1])
        if place not in numbers and place not in used
    ]
    if dropped:
        notices.append(f"dropped the columns that hold no numbers: {listed(dropped, 12)}")
    if len(notes):
        notices.append(f"dropped the rows of text under the header: {_first_cells(notes)}")
    found = TableFile(
        np.column_stack(list(numbers.values())),
        labels,
        header and [_tidy(header[place]) or f"column {place + 1}" for place in numbers],
        row_notes={str(names[place]): cells for place, cells in texts.items()},
        column_notes={row[0]: [row[place] for place in numbers] for row in notes.tolist()},
        notices=tuple(notices),
    )
    return _without_totals(found)
