"""The files of one `factor` call: the table, its groups, its errors and the catalogues."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from bgsnmf.audio.folders import read_record
from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.delimited import read_grid
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.matrix_market import matrix_in
from bgsnmf.tables.inputs.files.mutation_types import are_mutation_types
from bgsnmf.tables.inputs.files.reading import read_file
from bgsnmf.tables.inputs.files.workbook import read_sheet
from bgsnmf.tables.inputs.table import Table

SUFFIXES = {
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".all",
    ".xlsx",
    ".gct",
    ".mtx",
    ".h5",
    ".h5ad",
}  # of tables in a folder


def tables_in(folder: Path) -> list[Path]:
    """A 10x folder is one table. Hidden files and earlier results are passed over."""
    found = []
    for parent, subfolders, names in os.walk(folder):
        here = Path(parent)
        subfolders[:] = [
            name
            for name in subfolders
            if not name.startswith(".") and not read_record(here / name) and not matrix_in(here)
        ]
        files = [
            here / name
            for name in names
            if Path(name.lower().removesuffix(".gz")).suffix in SUFFIXES and name[0] not in ".~"
        ]
        found += [here] if matrix_in(here) else files
    return sorted(found)


def as_read(found: TableFile) -> Table:
    return Table(found.values, found.rows, found.columns)


def _overlap(labels: list | None, others: list | None) -> int:
    if are_mutation_types(labels) and are_mutation_types(others):
        return len(labels or ())
    return len(set(map(str, labels or ())) & set(map(str, others or ())))


def with_features_of(found: TableFile, table: TableFile, were: str = "rows") -> TableFile:
    """A catalogue or a table of errors, turned so that its columns are the table's features.

    Labels decide, and else the sizes. Where they do not, it is taken to lie as `were` says.
    """
    features = table.values.shape[1]

    def agreement(each: TableFile) -> tuple[int, bool]:
        return _overlap(each.columns, table.columns), each.values.shape[1] == features

    return max([found, found.flipped()][:: 1 if were == "rows" else -1], key=agreement)


def _groups_in_file(path: Path, samples: list | None, count: int) -> list:
    """One label on each line, or a sample and its label. There may be a header."""
    with path.open("rb") as file:
        grid = read_sheet(path)[0] if file.read(2) == b"PK" else read_grid(path)[0]
    grid = grid[(grid != "").any(axis=1)][:, (grid != "").any(axis=0)]
    if grid.shape[1] > 1 and samples:
        named = [name.lower() for name in grid[0].tolist()]
        labels = dict(grid[:, [0, named.index("group") if "group" in named else 1]].tolist())
        if lacking := [sample for sample in samples if str(sample) not in labels]:
            raise InputError(f"{path}: there is no group for the samples {listed(lacking)}")
        return [labels[str(sample)] for sample in samples]
    if len(grid) not in (count, count + 1):
        raise InputError(f"{path}: it has {len(grid):,} labels, but the table has {count:,} samples")
    return grid[-count:, -1].tolist()


def with_groups(found: TableFile, given: str, file: Path | None) -> tuple[TableFile, list]:
    """The table, without the column of its groups if that holds numbers, and each sample's group."""
    if given in found.row_notes:
        labels = found.row_notes[given]
    elif given in (found.columns or ()) and isinstance(found.values, np.ndarray):
        place = (found.columns or []).index(given)
        columns = [name for name in found.columns or () if name != given]
        labels = [None if np.isnan(each) else f"{each:.15g}" for each in found.values[:, place]]
        found = replace(found, values=np.delete(found.values, place, 1), columns=columns)
    elif file:
        labels = _groups_in_file(file, found.rows, found.values.shape[0])
    else:
        raise InputError(
            f"--groups {given} is neither a file nor a column. The columns of text are: "
            f"{listed(found.row_notes, 12) or 'none'}"
        )
    return found, [None if label in ("", "NA") else label for label in labels]


def catalogue_for(path: Path, table: TableFile, notices: list[str]) -> Table:
    found = with_features_of(read_file(path), table)
    notices += found.notices
    if not (found.columns and table.columns):
        notices.append(
            f"{path}: its features are matched by position, since it or the table has no labels for them. "
            "Check that both have the same order"
        )
        found = replace(
            found, columns=table.columns if found.values.shape[1] == table.values.shape[1] else None
        )
    return as_read(found)
