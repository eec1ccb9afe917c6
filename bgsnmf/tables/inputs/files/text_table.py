"""The table in a grid of cells: its numbers, with their labels and annotations."""

import re
from collections.abc import Collection

import numpy as np

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files import headings
from bgsnmf.tables.inputs.files.bookkeeping import without_bookkeeping
from bgsnmf.tables.inputs.files.cell_numbers import is_number, is_text
from bgsnmf.tables.inputs.files.columns import CHROMOSOME, Column, Kind, columns_of, label_column, numbers_in
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.grid import Grid
from bgsnmf.tables.inputs.files.header import Parts, parts_of
from bgsnmf.tables.inputs.files.long_form import long_form_of, spread
from bgsnmf.tables.inputs.files.number_format import thousands_mark

# Headings by which cBioPortal and GEO are known. Like featureCounts, they give each gene a row.
OF_GENE_TABLES = re.compile(r"hugo_symbol|entrez_gene_id|id_ref", re.IGNORECASE)


def _without_empty_rows(parts: Parts, decisions: Decisions) -> Parts:
    """A row with nothing but its label is a note, or a heading within the table."""
    body = parts.body
    sample = body[:: 1 + body.size // 100_000, 1:].T.tolist()
    holds_values = [False, *(sum(map(is_text, cells)) <= sum(map(is_number, cells)) for cells in sample)]
    is_empty = (body == "")[:, holds_values].all(axis=1) & any(holds_values)
    if not (parts.header and headings.heads_labels(parts.header[0])):
        is_empty[is_empty] = [not is_number(cell) for cell in body[is_empty, 0].tolist()]
    if not is_empty.any():
        return parts
    names = listed(next(filter(None, row))[:60] for row in body[is_empty].tolist())
    decisions.say(Topic.DROPPED_ROWS, f"dropped the rows without values: {names}")
    return parts._replace(body=body[~is_empty])


def _say_what_is_left_out(
    columns: list[Column], used: list[Column | None], named: Collection[str], decisions: Decisions
) -> None:
    contents = {Kind.TEXT: "text", Kind.BOOKKEEPING: "identifiers or coordinates", Kind.NUMBERS: "nothing"}
    used_ones = set(used)
    for kind, words in contents.items():
        left_out = [each.name for each in columns if each.kind == kind and each not in used_ones]
        if names := [name for name in left_out if name not in named]:
            decisions.say(
                Topic.DROPPED_COLUMNS, f"dropped the columns that hold {words}: {listed(names, 12)}"
            )


def _say_what_is_doubtful(measured: list[Column], decisions: Decisions) -> None:
    if names := [
        each.name for each in measured if each.is_headed(headings.CIRCUMSTANCE) or each.heading == ""
    ]:
        decisions.say(
            Topic.KEPT, f"the columns {listed(names, 12)} are fitted; delete any that is no measurement"
        )


def table_in(grid: Grid, missing: Collection[str], named: Collection[str], decisions: Decisions) -> TableFile:
    """`missing` holds further words for a missing cell, and `named` the headings of annotations."""
    parts = parts_of(grid, decisions)
    for word in missing:
        parts.body[:, 1:][parts.body[:, 1:] == word] = "NA"
    parts = _without_empty_rows(parts, decisions)
    columns = columns_of(parts, missing, named, decisions) if len(parts.body) else []
    measured = [each for each in columns if each.kind == Kind.NUMBERS and (each.cells != "").any()]
    if not measured:
        raise InputError("no column of numbers was found")
    thousands = thousands_mark([each.cells for each in measured], grid.separator, decisions)
    if form := long_form_of(columns):
        values = numbers_in(form.value, thousands, missing, form.sample[0].labels)
        return without_bookkeeping(spread(form, values, columns, decisions), decisions)
    label = label_column(columns, named)
    rows = label.labels if label else None
    decisions.certain(Topic.LABELS, f"{label.name!r} names the rows" if label else "the rows have no labels")
    _say_what_is_left_out(columns, [label, *measured], named, decisions)
    _say_what_is_doubtful(measured, decisions)
    lists_genes = any(each.is_headed(OF_GENE_TABLES) or each.is_headed(CHROMOSOME) for each in columns)
    found = TableFile(
        np.column_stack([numbers_in(each, thousands, missing, rows) for each in measured]),
        rows,
        [each.name for each in measured] if parts.header else None,
        "columns" if lists_genes else None,
        {each.name: each.labels for each in columns if each.kind != Kind.NUMBERS},
        {row[0]: [row[each.place] for each in measured] for row in parts.annotations.tolist()},
        label.name if label else "",
    )
    return without_bookkeeping(found, decisions)
