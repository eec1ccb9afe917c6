"""Whether "1,234" and "1.234" are thousands or fractions. Every cell of the table has a say."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.cell_numbers import AMBIGUOUS, GROUPED, is_number
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic

NAMES = {",": "comma", ".": "point"}
OTHER = {",": ".", ".": ","}
REMEDY = "save the table with decimal points and without grouping"
TOO_MANY_FOR_CHANCE = 3  # fractions that all have three places, in a table whose other numbers are whole


@dataclass
class _Use:
    """How a table uses one mark."""

    is_decimal: bool = False  # in some cell, for certain
    groups: bool = False
    ambiguous: list[str] = field(default_factory=list)  # the cells in which it may do either
    is_beside_hundreds: bool = False  # whether such cells share a column with whole numbers under 1,000


def _use_of(mark: str, columns: Sequence[np.ndarray]) -> _Use:
    use = _Use()
    for cells in columns:
        has_mark = np.strings.find(cells, mark) >= 0
        count = len(use.ambiguous)
        for cell in filter(is_number, cells[has_mark].tolist()):
            if AMBIGUOUS.fullmatch(cell):
                use.ambiguous.append(cell)
            elif GROUPED[mark].fullmatch(cell):
                use.groups = True
            else:
                use.is_decimal = True
                return use
        if len(use.ambiguous) > count:
            others = cells[~has_mark]
            whole = np.strings.lstrip(others[np.strings.isdecimal(others)], "0")
            use.is_beside_hundreds |= 0 < np.strings.str_len(whole).max(initial=0) <= 3
    return use


def _undecided(mark: str, use: _Use) -> InputError:
    return InputError(
        f"the {NAMES[mark]} in {use.ambiguous[0]!r} may be a decimal {NAMES[mark]} or may group thousands; "
        + REMEDY
    )


def _guess_for_commas(use: _Use, separator: str | None) -> str:
    """Those who write decimal commas separate their cells by semicolons."""
    if separator == ";":
        return ""
    if separator == "," and use.is_beside_hundreds:
        return ","
    raise _undecided(",", use)


def _guess_for_points(use: _Use, separator: str | None) -> str:
    """A program that writes 411 with no decimals does not write 4.12 as 4.120."""
    is_telling = len(use.ambiguous) >= TOO_MANY_FOR_CHANCE or any(x.endswith("0") for x in use.ambiguous)
    return "." if use.is_beside_hundreds and (is_telling or separator == ";") else ""


def thousands_mark(columns: Sequence[np.ndarray], separator: str | None, decisions: Decisions) -> str:
    """The mark that groups thousands in an ambiguous cell. It is empty if both marks are decimal there."""
    uses = {mark: _use_of(mark, columns) for mark in NAMES}
    decimal = [mark for mark in NAMES if uses[mark].is_decimal or uses[OTHER[mark]].groups]
    commas, points = uses[","], uses["."]
    if len(decimal) == 2:
        decisions.say(Topic.NUMBERS, "it has decimal commas and decimal points, and both were read as such")
        return ""
    if decimal:
        thousands = OTHER[decimal[0]]
        if uses[thousands].groups or not uses[thousands].ambiguous:
            decisions.certain(Topic.NUMBERS, f"decimal {NAMES[decimal[0]]}s")
            return thousands if uses[thousands].groups else ""
    elif commas.ambiguous and points.ambiguous:
        raise _undecided(",", commas)
    elif commas.ambiguous:
        thousands = _guess_for_commas(commas, separator)
    elif points.is_beside_hundreds or (points.ambiguous and separator == ";"):
        thousands = _guess_for_points(points, separator)
    else:
        decisions.certain(Topic.NUMBERS, "decimal points" if points.ambiguous else "whole numbers")
        return ""
    example = (uses[thousands].ambiguous if thousands else commas.ambiguous + points.ambiguous)[0]
    read_as = example.replace(thousands, "") if thousands else f"the fraction {example.replace(',', '.')}"
    decisions.say(
        Topic.NUMBERS, f"read {example!r} as {read_as}, and others alike; if that is wrong, {REMEDY}"
    )
    return thousands
