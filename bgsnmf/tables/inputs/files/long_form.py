"""A table in long form has a row for each cell: its sample, its feature and its value."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files import headings
from bgsnmf.tables.inputs.files.columns import Column, Kind
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.mutation_types import are_mutation_types
from bgsnmf.tables.inputs.table import check_size

MOST_KEYS = 8
MOST_DENSE_CELLS = 10_000_000  # of counts, beyond which the table is sparse


class LongForm(NamedTuple):
    sample: list[Column]  # such as a site and a date
    feature: Column
    value: Column


def _numbered(keys: list[Column]) -> tuple[np.ndarray, list[str]]:
    """Each row's key as a number, and the keys in order of appearance."""
    places: dict[tuple, int] = {}
    rows = zip(*(each.labels for each in keys), strict=True)
    return np.array([places.setdefault(row, len(places)) for row in rows]), list(map(" ".join, places))


def _value_column(columns: list[Column]) -> Column | None:
    numbers = [each for each in columns if each.kind == Kind.NUMBERS]
    may_be_keys = [
        each for each in numbers if each.is_headed(headings.AXIS) or each.is_headed(headings.THING)
    ]
    measured = [each for each in numbers if not (each in may_be_keys and each.repeats)]
    named = [each for each in measured if each.is_headed(headings.VALUES)]
    chosen = named if named and len(numbers) <= 3 else measured
    return chosen[0] if len(chosen) == 1 else None


def _how_like_features(key: Column) -> tuple[bool, bool, bool, int]:
    is_types = are_mutation_types(list(dict.fromkeys(key.labels)))
    return is_types, not key.is_headed(headings.SAMPLES), key.is_headed(headings.VARIABLES), key.place


def long_form_of(columns: list[Column]) -> LongForm | None:
    """It has one column of values, and two or more whose labels repeat."""
    has_a_row_each = any(each.is_headed(headings.THING) and not each.repeats for each in columns)
    if has_a_row_each or not (value := _value_column(columns)):
        return None
    keys = [
        each for each in columns if each is not value and each.repeats and (each.cells != each.cells[0]).any()
    ]
    if not 2 <= len(keys) <= MOST_KEYS:
        return None
    for count in range(2, len(keys) + 1):
        for chosen in combinations(keys, count):
            if len(_numbered(list(chosen))[1]) == len(value.cells):
                feature = max(chosen, key=_how_like_features)
                return LongForm([each for each in chosen if each is not feature], feature, value)
    if all(each.kind == Kind.NUMBERS for each in keys):
        return None
    numbers, labels = _numbered(keys)
    raise InputError(
        f"it seems to be in long form, but has several values for {labels[np.bincount(numbers).argmax()]!r}; "
        "sum or average them, or give the repeats labels of their own"
    )


def _of_samples(column: Column, rows: np.ndarray) -> list[str] | None:
    """Each sample's cell, if all of its rows have the same."""
    firsts = column.cells[np.unique(rows, return_index=True)[1]]
    return firsts.tolist() if (firsts[rows] == column.cells).all() else None


def spread(form: LongForm, values: np.ndarray, columns: list[Column], decisions: Decisions) -> TableFile:
    """A list of counts leaves its zeros out. In any other, a pair that has no row was not measured."""
    rows, samples = _numbered(form.sample)
    places, features = _numbered([form.feature])
    shape = len(samples), len(features)
    absent = shape[0] * shape[1] - len(values)
    lists_counts = form.value.is_headed(headings.COUNTS) and bool(((values > 0) & (values % 1 == 0)).all())
    table: Any
    if lists_counts and absent > MOST_DENSE_CELLS:
        table = scipy.sparse.csr_array((values, (rows, places)), shape)
    else:
        check_size("the spread table", shape, None)
        table = np.full(shape, 0.0 if lists_counts else np.nan)
        table[rows, places] = values
    decisions.say(
        Topic.LAYOUT,
        f"it is in long form, and was spread: {listed(each.name for each in form.sample)} gives the rows, "
        f"{form.feature.name!r} the columns, and {form.value.name!r} the cells",
    )
    decisions.say_if_alike(samples)
    decisions.say_if_alike(features)
    if absent:
        taken_as = "zeros" if lists_counts else "missing"
        decisions.say(
            Topic.MISSING, f"{absent:,} cells have no row in the file, and were taken as {taken_as}"
        )
    others = [each for each in columns if each not in (*form.sample, form.feature, form.value)]
    if others:
        decisions.say(
            Topic.DROPPED_COLUMNS, f"dropped the columns {listed((each.name for each in others), 12)}"
        )
    annotations = {each.name: cells for each in (*form.sample, *others) if (cells := _of_samples(each, rows))}
    found = TableFile(table, samples, features, row_annotations=annotations)
    is_nameless = np.array(features) == ""
    if is_nameless.any():  # such as a total, or a note
        decisions.say(Topic.DROPPED_ROWS, f"dropped the rows that are empty under {form.feature.name!r}")
        found = found.without_columns(is_nameless).without_rows(np.bincount(rows, ~is_nameless[places]) == 0)
    return found
