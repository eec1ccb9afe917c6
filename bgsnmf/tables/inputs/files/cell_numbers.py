"""Cells of text as numbers, with decimal commas, separators of thousands and the usual words for missing."""

import re
import unicodedata

import numpy as np

from bgsnmf.support.errors import InputError

MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "-nan",
    "null",
    "none",
    "<na>",
    "n.a.",
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
    "missing",
}
NUMBER = re.compile(
    r"[-+−]?(?:\d{1,3}(?:[.,' \xa0\u202f]\d{3})+|\d*)(?:[.,]\d*)?(?<=[\d.])(?<!^\.)(?:[eE][-+]?\d+)?"
)
GROUPED = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d+)?")
    for mark, other in (",.", ".,")
}


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) and any(map(str.isdigit, cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def thousands_mark(cells: np.ndarray, separator: str | None) -> str:
    """ "," or "." where the table groups thousands by it. With neither, both are decimal marks.

    `separator` is None for a workbook, whose true numbers have points whatever the locale.
    """
    commas = [cell for cell in cells[np.strings.find(cells, ",") >= 0][:20_000].tolist() if is_number(cell)]
    has_points = (commas or separator == ";") and np.strings.find(cells, ".") >= 0
    points = (
        [cell for cell in cells[has_points][:20_000].tolist() if is_number(cell)]
        if np.ndim(has_points)
        else []
    )
    if commas and all(map(GROUPED[","].fullmatch, commas)):
        plain_points = not all(map(GROUPED["."].fullmatch, points))
        if separator == "," or plain_points or any(cell.count(",") > 1 for cell in commas):
            return ","
        if separator != ";":
            raise InputError(
                f"the comma in {commas[0]!r} may be a decimal comma or may group thousands; "
                "save the table with decimal points and without grouping"
            )
    sure = commas or any(cell.count(".") > 1 for cell in points)
    return "." if sure and separator and points and all(map(GROUPED["."].fullmatch, points)) else ""


def as_numbers(cells: np.ndarray, thousands: str) -> tuple[np.ndarray, np.ndarray]:
    """A column as floats with NaN for missing, and which of its cells are not numbers."""
    try:
        if not thousands and np.strings.find(cells, "_").max(initial=-1) < 0:
            return cells.astype(float), np.zeros(len(cells), bool)
    except ValueError:
        pass
    table = str.maketrans({",": ".", "−": "-"} | dict.fromkeys("' \xa0\u202f" + thousands))
    values = {}
    for cell in set(texts := cells.tolist()):
        text = unicodedata.normalize("NFKC", cell)
        first_mark = min(",.", key=text.find) if "," in text and "." in text else "\0"  # that one groups
        plain = text.replace(first_mark, "").translate(table)
        values[cell] = float(plain) if is_number(text) and plain.count(".") < 2 else np.nan
    wrong = [values[cell] != values[cell] and not is_missing(cell) for cell in texts]
    return np.array([values[cell] for cell in texts], float), np.array(wrong, bool)
