"""Cells of text as numbers, with decimal commas, separators of thousands and the usual words for missing."""

import re
import unicodedata
from collections.abc import Collection

import numpy as np

MISSING = {
    *("", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "n.a.", "missing"),
    *("-", "--", "–", "—", ".", "?"),
}
NUMBER = re.compile(
    r"[-+−]?(?:\d{1,3}(?:[.,' \xa0\u202f]\d{3})+|\d*)(?:[.,]\d*)?(?<=[\d.])(?<!^\.)(?:[eE][-+]?\d+)?"
)
# A number whose thousands are grouped by a mark, and which may have the other mark before its decimals.
GROUPED = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d+)?")
    for mark, other in (",.", ".,")
}
AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # its one mark may be of either kind
# What a laboratory writes for a measurement that lies beyond the limit of its method.
BEYOND_LIMIT = re.compile(
    r"[<>≤≥]=? ?([\d.,]+(e[-+]?\d+)?|[a-z.]{2,6})|n\.? ?d\.?|n\.n\.|b[dl]l|b[lo]q|lo[dq]|trace|not detected",
    re.IGNORECASE,
)
_OTHER_SIGNS = str.maketrans({"−": "-"} | dict.fromkeys("' \xa0\u202f"))


def is_number(cell: str) -> bool:
    if cell.isdecimal():
        return True
    return len(cell) < 400 and bool(NUMBER.fullmatch(cell)) and any(map(str.isdigit, cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_text(cell: str) -> bool:
    """Whether the cell is out of place among measurements."""
    return not (is_number(cell) or is_missing(cell) or BEYOND_LIMIT.fullmatch(cell))


def unmistakable(number: float) -> str:
    """A true number of a workbook as text. An exponent keeps 1.234 from being taken for thousands."""
    return f"{number}e0" if AMBIGUOUS.fullmatch(str(number)) else str(number)


def as_shown(label: str) -> str:
    """Undo `unmistakable`."""
    return label[:-2] if label.endswith("e0") and AMBIGUOUS.fullmatch(label[:-2]) else label


def as_number(cell: str, thousands: str = "") -> float:
    """NaN if it is none. `thousands` is the mark that groups thousands in an ambiguous cell, if any does."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if not is_number(text):
        return np.nan
    text = text.translate(_OTHER_SIGNS)
    marks = [letter for letter in text if letter in ".,"]
    if len(marks) > 1 or (marks == [thousands] and AMBIGUOUS.fullmatch(text)):
        text = text.replace(marks[0], "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan


def as_numbers(
    cells: np.ndarray, thousands: str = "", missing: Collection[str] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """A column as floats with NaN for missing, and which of its cells are not numbers."""
    try:
        if thousands != "." and np.strings.find(cells, "_").max(initial=-1) < 0:  # Python reads 1_0 as 10
            return cells.astype(float), np.zeros(len(cells), bool)
    except ValueError:
        pass
    texts = cells.tolist()
    values = {cell: as_number(cell, thousands) for cell in set(texts)}
    wrong = {cell for cell, x in values.items() if x != x and not (is_missing(cell) or cell in missing)}
    return np.array([values[cell] for cell in texts], float), np.array([x in wrong for x in texts], bool)
