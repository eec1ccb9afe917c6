"""Delimited text as a grid of cells, whatever its encoding and its separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import stop_if_cancelled
from bgsnmf.support.text import encoding_of
from bgsnmf.tables.inputs.files.found import MAX_TEXT_BYTES, MAX_TEXT_CELLS, unpacked

SEPARATORS = "\t;|, "  # the likelier ones first: a table of the first kinds often has commas or spaces inside
SNIFFED_LINES = 60
TEXT = np.dtypes.StringDType()


def _checked_encoding(path: Path) -> str:
    """Go through the file once without keeping it. One that is too large is refused here."""
    with unpacked(path) as file:
        piece, size, separators = file.read(2**22), 0, np.zeros(256, int)
        encoding = encoding_of(piece[:4096].rpartition(b"\n")[0] or piece[:4096])
        decoder = codecs.getincrementaldecoder(encoding)()
        is_wide = encoding.startswith("utf-16")
        if b"\0" in piece[:4096] and not is_wide:
            raise InputError("not a table in a format that is known here")
        while piece:
            size += len(piece)
            separators[[*b"\t;|,\n"]] += [piece.count(mark) for mark in b"\t;|,\n"]
            if size > MAX_TEXT_BYTES or separators.max() > MAX_TEXT_CELLS:
                raise InputError(
                    f"the text is over the limit of {MAX_TEXT_CELLS:,} cells or {MAX_TEXT_BYTES >> 30} GB; "
                    "save a large sparse table as h5ad or Matrix Market"
                )
            try:
                decoder.decode(piece)
            except UnicodeDecodeError:
                encoding = encoding if is_wide else "cp1252"
            piece = file.read(2**22)
    return encoding


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    lines = map(str.strip, lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _separator(lines: list[str]) -> str:
    """The first that cuts most lines in several cells, among them a number. Else the lines are one column."""
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    for needs_numbers in (True, False):
        for separator in SEPARATORS[: None if needs_numbers else -1]:
            rows = list(_split(lines[len(lines) // 3 :], separator))
            has_number = any(
                re.fullmatch(r"\s*[-+−]?[\d.,' \xa0]*\d([eE][-+]?\d+)?\s*", cell)
                for row in rows
                for cell in row[:50]
            )
            if sum(len(row) > 1 for row in rows) > 0.6 * len(rows) and (has_number or not needs_numbers):
                return separator
    return "\t"


def as_grid(rows: Iterable[list[str]]) -> np.ndarray:
    """Rows of any lengths as one array of text, without the spaces around each cell."""
    rows, blocks, cells = iter(rows), list[np.ndarray](), 0
    while block := list(islice(rows, 200)):
        stop_if_cancelled()
        width = max(1, *map(len, block))
        if (cells := cells + len(block)) * max(
            [width, *(each.shape[1] for each in blocks[:1])]
        ) > 1.1 * MAX_TEXT_CELLS:
            raise InputError(f"the table is over the limit of {MAX_TEXT_CELLS:,} cells")
        blocks.append(np.strings.strip(np.array([row + [""] * (width - len(row)) for row in block], TEXT)))
    grid = np.zeros((cells, max((each.shape[1] for each in blocks), default=0)), TEXT)
    for number in reversed(range(len(blocks))):
        part = blocks.pop()
        grid[200 * number : 200 * number + len(part), : part.shape[1]] = part
    return grid


def read_grid(path: Path) -> tuple[np.ndarray, str]:
    """The cells, and the separator."""
    encoding = _checked_encoding(path)
    try:
        with unpacked(path) as file, io.TextIOWrapper(file, encoding, "replace") as text:
            first = list(islice(text, SNIFFED_LINES))
            stated = re.fullmatch(r'"?sep=(.)"?\s*', first[0]) if first else None  # a hint that Excel obeys
            separator = stated[1] if stated else _separator(first)
            return as_grid(_split(chain(first[bool(stated) :], text), separator)), separator
    except csv.Error as error:
        raise InputError(
            f"not readable as delimited text ({error}); is a quotation mark left open?"
        ) from error
