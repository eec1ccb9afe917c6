"""Covariates from a sample sheet, or from the table's own columns."""

from pathlib import Path
from typing import Any

import numpy as np

from bgsnmf.support.text import names_in
from bgsnmf.tables.inputs.files.cell_numbers import as_numbers, is_missing
from bgsnmf.tables.inputs.files.decisions import Decisions
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.groups import groups_in_column, groups_in_file, headings_in

TRUTHS = {"true": True, "false": False}
LEVELS_TOO = {"none", "null", "-"}  # they stand for a missing number, but may well be a level of a category


def _typed(cells: list) -> list:
    """Text becomes numbers or booleans if all of it can. A missing cell becomes None."""
    if not all(isinstance(cell, str | None) for cell in cells):  # an h5ad file has types of its own
        return cells
    texts = [cell or "" for cell in cells]
    numbers, is_text = as_numbers(np.array(texts))
    if not is_text.any():
        return list(numbers)
    found = [None if is_missing(text) and text.lower() not in LEVELS_TOO else text for text in texts]
    is_boolean = all(text.lower() in TRUTHS for text in found if text)
    return [text and TRUTHS[text.lower()] for text in found] if is_boolean else found


def _frame(columns: dict[str, list]) -> Any:
    import pandas

    return pandas.DataFrame({name: _typed(cells) for name, cells in columns.items()})


def covariates_in_file(path: Path, asked: str | None, table: TableFile, decisions: Decisions) -> Any:
    """In the table's order of samples. `asked` names some columns, and None all."""
    every = headings_in(path, table)
    names = every if asked is None else names_in(asked, every)
    return _frame({name: groups_in_file(path, name, table, decisions) for name in names})


def covariates_in_columns(table: TableFile, asked: str) -> tuple[TableFile, Any]:
    """The table, without those of the columns that were among its numbers, and the covariates."""
    columns = {}
    for name in names_in(asked, [*table.row_annotations, *(table.columns or ())]):
        table, columns[name] = groups_in_column(table, name, "covariates")
    return table, _frame(columns)
