"""Tell the columns of a grid apart: measurements, the labels of the rows, and annotations."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from bgsnmf.support.errors import InputError
from bgsnmf.support.terms import current_terms
from bgsnmf.support.text import from_spreadsheet
from bgsnmf.tables.inputs.files import headings
from bgsnmf.tables.inputs.files.cell_numbers import BEYOND_LIMIT, as_numbers, as_shown
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.header import Parts
from bgsnmf.tables.inputs.files.mutation_types import joined_types

CLOCK = re.compile(r"\d\d?[:.]\d\d([:.]\d\d)?( ?[AP]M)?")
CHROMOSOME = re.compile(r"#?(chr|chrom|chromosome|seqnames|strand)", re.IGNORECASE)
COORDINATE = re.compile(r"(chrom|gene|tx)?[\W_]?(start|end|stop|pos|position|width)", re.IGNORECASE)
LENGTH = re.compile(r"(gene|transcript|eff|effective)?[\W_]?length", re.IGNORECASE)
MOST_LABEL_COLUMNS = 5  # over which a mutation type may be spread
LONG_ENOUGH = 5  # rows, from which a pattern in a column is no chance


class Kind(Enum):
    NUMBERS = auto()
    TEXT = auto()
    BOOKKEEPING = auto()  # numbers that measure nothing, such as identifiers


@dataclass(frozen=True, eq=False)
class Column:
    place: int  # in the grid
    heading: str | None  # None without a header
    cells: np.ndarray
    kind: Kind = Kind.NUMBERS
    values: np.ndarray | None = None  # where all cells were read, with every mark as a decimal one

    @property
    def name(self) -> str:
        return tidy(self.heading or "") or f"column {self.place + 1}"

    @property
    def labels(self) -> list[str]:
        return [tidy(cell) for cell in self.cells.tolist()]

    @property
    def repeats(self) -> bool:
        return len(set(self.cells.tolist())) < len(self.cells)

    @property
    def counts_the_rows(self) -> bool:
        count = len(self.cells)
        firsts = (first for first in (0, 1) if self.cells[0] == str(first))
        return any(self.cells.tolist() == list(map(str, range(first, first + count))) for first in firsts)

    def is_headed(self, pattern: re.Pattern[str]) -> bool:
        return self.heading is not None and bool(pattern.fullmatch(tidy(self.heading)[:200]))


def tidy(label: str) -> str:
    is_quoted = len(label) > 2 and label[0] == label[-1] == "'"
    return label[1:-1] if is_quoted else as_shown(from_spreadsheet(label))


def _look_like_identifiers(cells: np.ndarray, values: np.ndarray) -> bool:
    """Whole numbers of one length that rise from row to row, or that are padded with zeros."""
    lengths = np.strings.str_len(cells)
    if not np.strings.isdecimal(cells).all() or np.ptp(lengths) or len(set(cells.tolist())) < len(cells):
        return False
    is_padded = lengths[0] > 1 and np.strings.startswith(cells, "0").any()
    return bool(is_padded or (len(cells) >= LONG_ENOUGH and lengths[0] > 3 and (np.diff(values) > 0).all()))


def _names_the_rows(column: Column, values: np.ndarray, decisions: Decisions) -> bool:
    """Whether a leading column of numbers holds labels."""
    if column.heading is None:
        is_counter = len(values) >= LONG_ENOUGH and column.counts_the_rows
        if is_counter:
            decisions.say(
                Topic.KEPT, "the first column counts the rows, but is fitted; if it holds labels, head it id"
            )
        return False
    is_index = column.is_headed(headings.UNNAMED) and (column.place == 0 or column.counts_the_rows)
    if is_index or column.is_headed(headings.IDENTIFIER):
        return True
    is_in_order = bool((np.diff(values) >= 0).all())
    if column.is_headed(headings.THING):
        are_alike = not (column.repeats or np.ptp(np.strings.str_len(column.cells)))
        if is_in_order or are_alike or np.isnan(values).any():
            return True
        is_label = True
    elif column.heading == "NO":  # nitric oxide, unless it counts the rows
        is_label = column.counts_the_rows
    elif column.is_headed(headings.AXIS):
        is_label = is_in_order or not column.repeats
    else:
        is_counter = len(values) >= LONG_ENOUGH and column.counts_the_rows
        is_label = is_counter or _look_like_identifiers(column.cells, values)
    if is_label:
        decisions.say(Topic.LABELS, f"took the numbers under {column.name!r} as labels, and not as a feature")
    return is_label


def _kind_of(
    column: Column, values: np.ndarray, wrong: np.ndarray, leads: bool, decisions: Decisions
) -> Kind:
    """A column leads if nothing but a count of the rows stands before it. `wrong` cells are no numbers."""
    numbers = np.count_nonzero(~np.isnan(values))
    if wrong.sum() > (numbers / 4 if leads else numbers):
        beyond = sum(bool(BEYOND_LIMIT.fullmatch(cell)) for cell in column.cells[wrong].tolist())
        return Kind.NUMBERS if numbers and 2 * beyond > wrong.sum() else Kind.TEXT
    if leads and numbers:
        return Kind.BOOKKEEPING if _names_the_rows(column, values, decisions) else Kind.NUMBERS
    # A table of word counts may have a column "name", and a gene may be called ID1.
    is_identifier = column.is_headed(headings.IDENTIFIER) and not re.search(r"\d", column.name)
    are_like_identifiers = not np.nansum(values % 1) and np.mean(values == 0) < 0.5
    return Kind.BOOKKEEPING if is_identifier and are_like_identifiers else Kind.NUMBERS


def _with_coordinates(columns: list[Column]) -> list[Column]:
    """Read counters put each gene's place and length before the samples."""
    patterns = []
    if any(each.is_headed(CHROMOSOME) for each in columns):
        patterns = [CHROMOSOME, COORDINATE, LENGTH]
    elif columns[0].is_headed(headings.FEATURES) or sum(each.is_headed(LENGTH) for each in columns) > 1:
        patterns = [LENGTH]
    return [
        replace(each, kind=Kind.BOOKKEEPING) if any(map(each.is_headed, patterns)) else each
        for each in columns
    ]


def _joined_labels(columns: list[Column], decisions: Decisions) -> list[Column]:
    """A mutation type may be spread over several columns, and so may a date with its time."""
    for first in range(min(2, len(columns))):
        for last in range(min(first + MOST_LABEL_COLUMNS, len(columns) - 1), first + 1, -1):
            parts = columns[first:last]
            if all(each.kind != Kind.TEXT for each in parts[:2]):
                break
            rows = list(zip(*(each.cells.tolist() for each in parts), strict=True))
            labels = joined_types(rows)
            if not labels and len(parts) == 2 and parts[1].kind == Kind.TEXT:
                labels = list(map(" ".join, rows)) if all(CLOCK.fullmatch(row[1]) for row in rows) else None
            if labels:
                decisions.certain(
                    Topic.LABELS, "joined the columns " + ", ".join(each.name for each in parts)
                )
                joined = replace(parts[0], cells=np.array(labels, parts[0].cells.dtype), kind=Kind.TEXT)
                return [*columns[:first], joined, *columns[last:]]
    return columns


def columns_of(
    parts: Parts, missing: Collection[str], named: Collection[str], decisions: Decisions
) -> list[Column]:
    """A column whose heading is `named` is an annotation, whatever it holds."""
    columns, leads = [], parts.body.shape[1] > 1
    for place in range(parts.body.shape[1]):
        column = Column(place, parts.header[place] if parts.header else None, parts.body[:, place])
        values, wrong = as_numbers(column.cells, missing=missing)
        kind = Kind.TEXT if column.name in named else _kind_of(column, values, wrong, leads, decisions)
        leads = kind == Kind.BOOKKEEPING and column.is_headed(headings.UNNAMED) and column.counts_the_rows
        columns.append(replace(column, kind=kind, values=None if wrong.any() else values))
    return _joined_labels(_with_coordinates(columns), decisions)


def label_column(columns: list[Column], named: Collection[str]) -> Column | None:
    """The first before the numbers in which nothing repeats. A mere count of the rows comes last."""
    first_number = min(each.place for each in columns if each.kind == Kind.NUMBERS)
    others = [each for each in columns if each.kind != Kind.NUMBERS and each.name not in named]
    leading = [each for each in others if each.place < first_number]
    if leading and leading[0].kind == Kind.TEXT:  # a gene's name is a better label than its number
        leading = [each for each in leading if each.kind == Kind.TEXT]
    different = [each for each in leading or others if not each.repeats]
    different.sort(key=lambda each: each.is_headed(headings.UNNAMED) and each.counts_the_rows)
    return next(iter(different + leading), None)


def numbers_in(column: Column, thousands: str, missing: Collection[str], rows: list | None) -> np.ndarray:
    """A cell that is no number is an error, which names it."""
    if column.values is not None and not thousands:
        return column.values
    values, wrong = as_numbers(column.cells, thousands, missing)
    if not wrong.any():
        return values
    row = int(wrong.argmax())
    words = list(dict.fromkeys(column.cells[wrong].tolist()))
    flags = current_terms().missing_words([word[:40] for word in words[:6]])
    raise InputError(
        f"the cell {words[0][:60]!r} in row {rows[row] if rows else row + 1!r}, column {column.name!r} "
        f"is not a number. Put numbers in the place of such cells, or take them as missing with {flags}"
    )
