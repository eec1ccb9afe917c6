"""An xlsx workbook as a grid of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.cell_numbers import is_number, unmistakable
from bgsnmf.tables.inputs.files.compression import unpacked
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.grid import Grid, as_grid

MAX_BYTES = 2**30  # unpacked
SAMPLED_ROWS = 200
# Strict Open XML is the usual kind under other namespaces, which openpyxl does not know.
STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"
WORKBOOK = "xl/workbook.xml"


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return unmistakable(cell)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return "" if cell is None else str(cell)


def _rows(sheet: Any, most: int | None = None) -> Iterator[list[str]]:
    """Without the empty cells at their ends, which a sheet keeps for their colours."""
    for row in sheet.iter_rows(max_row=most, values_only=True):
        last = next((place for place in reversed(range(len(row))) if row[place] is not None), -1)
        yield list(map(_text, row[: last + 1]))


def _without_last_blanks(rows: Iterator[list[str]]) -> Iterator[list[str]]:
    blanks = 0
    for row in rows:
        if row:
            yield from [[]] * blanks
            yield row
        blanks = 0 if row else blanks + 1


def _checked(path: Path) -> io.BytesIO:
    """The workbook's bytes, in the usual namespaces."""
    with unpacked(path) as file:
        content = io.BytesIO(file.read(MAX_BYTES // 4))
        if file.read(1):
            raise InputError(f"the workbook is over the limit of {MAX_BYTES >> 22} MB")
    with zipfile.ZipFile(content) as archive:
        if WORKBOOK not in archive.namelist():
            raise InputError(
                "a ZIP archive, but not an xlsx workbook; unpack it, or save the table as xlsx or CSV"
            )
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise InputError(f"the workbook is over the limit of {MAX_BYTES >> 30} GB once it is unpacked")
        if not STRICT.search(archive.read(WORKBOOK)):
            return content
        with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, STRICT.sub(USUAL, archive.read(name)))
        return usual


def _check_formulas(archive: zipfile.ZipFile, sheet_name: str) -> None:
    """A program that writes formulas stores no value for them, or zero and a request to compute them."""
    sheet = archive.read(sheet_name)
    if not re.search(rb"<(\w+:)?f[ >/]", sheet):
        return
    is_requested = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(WORKBOOK))
    values = {}
    for _, element in iterparse(io.BytesIO(sheet)):
        if element.tag.endswith("}c") and element.find("{*}f") is not None:
            is_text = element.get("t") == "str" and element.find("{*}v") is not None
            values[element.get("r")] = element.findtext("{*}v") or ("text" if is_text else "")
        if element.tag.endswith("}row"):
            element.clear()
    are_all_zero = is_requested and set(values.values()) <= {"", "0"}
    if cell := next((name for name, value in values.items() if are_all_zero or not value), None):
        raise InputError(
            f"its formulas were never computed, so the formula in {cell} has no value; open the workbook "
            "in a spreadsheet, recalculate it, and save it again"
        )


def _chosen_sheet(book: Any, decisions: Decisions) -> Any:
    """The first visible one that has a fair part of the numbers."""
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    counts = [sum(sum(map(is_number, row)) for row in _rows(each, SAMPLED_ROWS)) for each in sheets]
    sheet = next(each for each, count in zip(sheets, counts, strict=True) if count >= 0.1 * max(counts))
    if others := [
        each.title for each, count in zip(sheets, counts, strict=True) if count and each is not sheet
    ]:
        decisions.say(Topic.PART, f"read the sheet {sheet.title!r}, and not {listed(others)}")
    else:
        decisions.certain(Topic.PART, f"the sheet {sheet.title!r}")
    return sheet


def read_sheet(path: Path, decisions: Decisions) -> Grid:
    import openpyxl

    try:
        content = _checked(path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it lacks
            sheet = _chosen_sheet(openpyxl.load_workbook(content, read_only=True, data_only=True), decisions)
            _check_formulas(zipfile.ZipFile(content), sheet._worksheet_path)
            return as_grid(_without_last_blanks(_rows(sheet)), None)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error of its own for damage, and raises any other
        raise InputError(f"the workbook is damaged ({type(error).__name__}: {error})") from error
