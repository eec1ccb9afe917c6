"""Delimited text as a grid of cells, whatever its encoding and its separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path

import numpy as np

from bgsnmf.support.errors import InputError
from bgsnmf.support.text import legacy_encoding, unicode_encoding
from bgsnmf.tables.inputs.files import grid
from bgsnmf.tables.inputs.files.cell_numbers import is_number
from bgsnmf.tables.inputs.files.compression import pieces, unpacked
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.table import MAX_SIDE

# The likelier ones come first: a table of the first kinds often has commas or spaces inside its cells.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
COMMENT_MARKS = "#", "!"
SNIFFED_LINES = 200


def _check_size(marks: Counter[str], size: int) -> None:
    lines = max(marks["\n"], marks["\r"]) + 1
    separators = max(marks[each] for each in SEPARATORS)
    is_too_long = max(lines, separators // lines) > MAX_SIDE
    if size > grid.MAX_TEXT_BYTES or separators + lines > grid.MAX_TEXT_CELLS or is_too_long:
        raise grid.too_large()


def _marks_in(piece: bytes) -> dict[str, int]:
    """How often each separator and line end occurs. A run of spaces counts once."""
    is_space = np.frombuffer(piece, np.uint8) == ord(" ")
    runs = np.count_nonzero(is_space[1:] > is_space[:-1])
    return {mark: piece.count(mark.encode()) for mark in "\t;|,\n\r"} | {" ": int(runs)}


def _checked_encoding(path: Path, decisions: Decisions) -> str:
    """Go through the file once. One that is too large is refused here, before it takes any memory."""
    with unpacked(path) as file:
        start = file.read(4096)
    encoding = unicode_encoding(start)
    if b"\0" in start and encoding.startswith("utf-8"):
        raise InputError("not a table in a format that is known here")
    decoder = codecs.getincrementaldecoder(encoding)()
    marks = Counter[str]()
    size = 0
    undecodable = b""
    for piece in pieces(path):
        size += len(piece)
        marks.update(_marks_in(piece))
        _check_size(marks, size)
        try:
            if not undecodable:
                decoder.decode(piece)
        except UnicodeDecodeError:
            undecodable = piece
    if not undecodable:
        decisions.certain(Topic.ENCODING, encoding.removesuffix("-sig").upper())
        return encoding
    if not encoding.startswith("utf-8"):
        raise InputError(f"it begins as {encoding.upper()} text, but is damaged")
    encoding = legacy_encoding(undecodable)
    decisions.say(
        Topic.ENCODING, f"it is not UTF-8, and was read as {encoding}; if labels look wrong, save it as UTF-8"
    )
    return encoding


@contextmanager
def text_lines(path: Path, decisions: Decisions) -> Iterator[Iterator[str]]:
    """The lines of a text file that is within the limits."""
    encoding = _checked_encoding(path, decisions)
    try:
        with unpacked(path) as file, io.TextIOWrapper(file, encoding, "replace") as text:
            yield text
    except csv.Error as error:
        raise InputError(
            f"not readable as delimited text ({error}); is a quotation mark left open?"
        ) from error


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    lines = map(str.strip, lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _even_lines(lines: list[str], separator: str) -> int:
    """How many lines have the usual number of fields."""
    return max(Counter(map(len, split(lines, separator))).values())


def _separator(lines: list[str], separators: str, decisions: Decisions) -> str:
    """The first that cuts most lines in several cells, among them a number. Else the lines are one column."""
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith(COMMENT_MARKS)] or lines
    numbers = {}  # for each separator that cuts them, the share of the cells that are numbers
    for separator in separators:
        rows = list(split(lines[len(lines) // 3 :], separator))
        if sum(len(row) > 1 for row in rows) > 0.6 * len(rows):
            numbers[separator] = np.mean([is_number(x.strip(" <")) for row in rows for x in row[:50]])
    if numbers.get(" ") and "," in numbers:  # the commas may be inside numbers
        del numbers[min(" ,", key=lambda each: (_even_lines(lines, each), numbers[each]))]
        if " " in numbers and _even_lines(lines, " ") == _even_lines(lines, ","):
            decisions.say(
                Topic.SEPARATOR, "took spaces to separate the cells, and commas to be inside numbers"
            )
    with_numbers = [separator for separator, share in numbers.items() if share]
    return next(iter(with_numbers or [each for each in numbers if each != " "]), "\t")


def _closed(rows: Iterator[list[str]]) -> Iterator[list[str]]:
    """A quotation mark that is left open swallows the rows after it."""
    for row in rows:
        if row and row[-1].endswith("\n") and row[-1].count("\n") > 1:
            raise InputError(f"a quotation mark is left open, before {row[-1].splitlines()[0][:40]!r}")
        yield row


def read_grid(path: Path, decisions: Decisions, separators: str = "".join(SEPARATORS)) -> grid.Grid:
    """The separator is one of those that are given, unless the file states its own."""
    with text_lines(path, decisions) as lines:
        first = list(islice(lines, SNIFFED_LINES))
        stated = re.fullmatch(r'"?sep=([^"\n])"?\s*', first[0]) if first else None  # a hint that Excel obeys
        separator = stated[1] if stated else separators if len(separators) == 1 else None
        separator = separator or _separator(first, separators, decisions)
        decisions.certain(Topic.SEPARATOR, SEPARATORS.get(separator, repr(separator)))
        return grid.as_grid(_closed(split(chain(first[bool(stated) :], lines), separator)), separator)
