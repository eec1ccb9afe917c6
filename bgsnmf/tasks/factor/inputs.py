"""The files of one `factor` call: the table, its groups, its errors and the catalogues."""

import os
from dataclasses import replace
from pathlib import Path

from bgsnmf.audio.folders import read_record
from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.support.text import names_in
from bgsnmf.tables.inputs.files.compression import plain_name
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.label_files import label_files, matrix_in
from bgsnmf.tables.inputs.files.mutation_types import are_mutation_types
from bgsnmf.tables.inputs.files.reading import Missing, Options, read_file
from bgsnmf.tables.inputs.table import Table

# Of the tables in a folder.
SUFFIXES = ".csv", ".tsv", ".tab", ".txt", ".all", ".xlsx", ".gct", ".mtx", ".h5", ".h5ad"


def _tables_among(folder: Path, names: list[str]) -> list[Path]:
    """The files that name a matrix's genes and cells are no tables. A 10x folder is one."""
    files = [folder / name for name in names if name[0] not in ".~"]
    files = [path for path in files if plain_name(path).lower().endswith(SUFFIXES)]
    labels = {each for path in files for each in label_files(path)}
    tables = [path for path in files if path not in labels]
    matrix = matrix_in(folder)
    return [folder] if matrix and (tables == [matrix] or plain_name(matrix) == "matrix.mtx") else tables


def tables_in(folder: Path) -> list[Path]:
    """Hidden files and earlier results are passed over."""
    found = []
    for parent, subfolders, names in os.walk(folder):
        here = Path(parent)
        found += (tables := _tables_among(here, names))
        subfolders[:] = [
            name
            for name in subfolders
            if not name.startswith(".") and not read_record(here / name) and tables != [here]
        ]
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


def _by_position(found: TableFile, table: TableFile, noun: str, decisions: Decisions) -> TableFile:
    """Where either lacks labels for its columns, the table's stand for both."""
    if found.columns and table.columns:
        return found
    decisions.say(
        Topic.LABELS,
        f"its {noun} are matched by position, since it or the table has no labels for them. "
        "Check that both have the same order",
    )
    return replace(found, columns=table.columns if found.values.shape[1] == table.values.shape[1] else None)


def catalogue_for(path: Path, table: TableFile, decisions: Decisions) -> Table:
    found = with_features_of(read_file(path, Options(), decisions), table)
    return as_read(_by_position(found, table, "features", decisions))


def _named(flag: str, text: str, labels: list[str]) -> set[str]:
    wanted = names_in(text, labels)
    if not wanted:
        raise InputError(f"{flag} needs names of the catalogue, with commas between them")
    if unknown := [name for name in wanted if name not in labels]:
        alike = [each for each in labels if each.lower().startswith(unknown[0].lower())]
        raise InputError(
            f"{flag} names {listed(unknown)}, which the catalogue lacks. It has {listed(alike or labels)}"
        )
    return set(wanted)


def shortened(catalogue: Table, only: str | None, without: str | None) -> Table:
    """The entries that `--only` and `--without` leave, in the catalogue's order."""
    if only is None and without is None:
        return catalogue
    labels = list(map(str, catalogue.samples or (f"known{k}" for k in range(catalogue.shape[0]))))
    kept = set(labels) if only is None else _named("--only", only, labels)
    kept -= set() if without is None else _named("--without", without, labels)
    if not kept:
        raise InputError("--without leaves nothing of the catalogue")
    rows = [row for row, label in enumerate(labels) if label in kept]
    return Table(catalogue.values[rows], [labels[row] for row in rows], catalogue.features)


def uncertainty_for(path: Path, table: TableFile, were: str, missing: Missing, decisions: Decisions) -> Table:
    found = with_features_of(read_file(path, Options(missing=missing), decisions), table, were)
    if found.columns or table.columns:
        found = _by_position(found, table, "features", decisions)
    if found.rows or table.rows or not (found.columns or table.columns):
        found = _by_position(found.flipped(), table.flipped(), "samples", decisions).flipped()
    return as_read(found)
