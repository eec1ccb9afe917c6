"""An xlsx workbook as a grid of cells."""

import datetime
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.delimited import as_grid
from bgsnmf.tables.inputs.files.found import MAX_TEXT_BYTES

UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
DECIMAL_COMMA = re.compile(r"-?[\d.]+,(\d\d?|\d{4,})|-?0,\d+")


def _text(cell: object, decimal: str = ".") -> str:
    if isinstance(cell, float):
        return str(cell).replace(".", decimal)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return "" if cell is None else str(cell)


def _numbers_in(sheet: object) -> int:
    rows = sheet.iter_rows(max_row=200, values_only=True)  # type: ignore[attr-defined]
    return sum(bool(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", _text(cell))) for row in rows for cell in row)


def read_sheet(path: Path) -> tuple[np.ndarray, str | None, list[str]]:
    """The cells of the first visible sheet that has a fair part of the numbers, and any notice.

    Numbers that were typed as text may have decimal commas. The true numbers then get them too, and the
    separator that is returned is the one that a text file would have.
    """
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "a ZIP archive, but not an xlsx workbook; unpack it, or save the table as xlsx or CSV"
            )
        if sum(entry.file_size for entry in archive.infolist()) > MAX_TEXT_BYTES // 2:
            raise InputError(
                f"the workbook is over the limit of {MAX_TEXT_BYTES >> 31} GB once it is unpacked"
            )
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it does not know
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        counts = [_numbers_in(sheet) for sheet in sheets]
        sheet = next(each for each, count in zip(sheets, counts, strict=True) if count >= 0.1 * max(counts))
        typed = (
            cell
            for row in sheet.iter_rows(max_row=200, values_only=True)
            for cell in row
            if isinstance(cell, str)
        )
        has_commas = any(map(DECIMAL_COMMA.fullmatch, typed))
        grid = as_grid(
            [_text(cell, "," if has_commas else ".") for cell in row]
            for row in sheet.iter_rows(values_only=True)
        )
        if formula := UNCOMPUTED.search(zipfile.ZipFile(file).read(sheet._worksheet_path)):
            raise InputError(
                f"the formula in {formula[1].decode()} has no value; open the workbook and save it again"
            )
    others = [each.title for each, count in zip(sheets, counts, strict=True) if count and each is not sheet]
    notices = [f"read the sheet {sheet.title!r}, and not {listed(others)}"] if others else []
    return grid, ";" if has_commas else None, notices
