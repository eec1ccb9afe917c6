"""A user's table, checked: its values, its labels, its uncertainties and its groups.

Where scikit-learn's estimator checks expect some words in an error, the message has them.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from bgsnmf.support.arraylike import (
    MAX_DENSE_CELLS,
    columns_frame,
    is_frame,
    is_sparse,
    labelled,
    listed,
    plain,
)
from bgsnmf.support.errors import InputError, InputWarning, warn
from bgsnmf.tables.files.mutation_types import are_mutation_types
from bgsnmf.tables.labels import is_default, order_of

MAX_STORED_CELLS = 400_000_000  # of a sparse table
MAX_SIDE = 20_000_000  # samples or features
MAX_GROUPS = 1_000
# Of a cell's usual uncertainty. An error that is stated as a share of a value near zero would rule the fit.
LEAST_UNCERTAINTY = 0.01
CENTRED = 0.5  # a table whose negative cells add up to this share of its positive ones has been centred


class NotNumbersError(InputError, TypeError):
    """A cell holds an object of another type."""


@dataclass(frozen=True, eq=False)
class Table:
    values: Any  # (sample, feature), with NaN where missing: an array of float64, or a sparse CSR array
    samples: list | None = None  # the labels, if it has any
    features: list | None = None
    uncertainty: np.ndarray | None = None  # the standard deviation of each cell

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def stored(self) -> np.ndarray:
        """All cells, but for the zeros of a sparse table."""
        return self.values.data if is_sparse(self.values) else self.values

    @property
    def observed(self) -> np.ndarray:
        """How many cells of each feature are not missing."""
        if not is_sparse(self.values):
            return (~np.isnan(self.values)).sum(axis=0)
        return self.shape[0] - np.bincount(
            self.values.indices[np.isnan(self.stored)], minlength=self.shape[1]
        )

    def dense(self) -> "Table":
        return replace(self, values=plain("X", self.values).astype(float, copy=False))

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Table":
        """Some of the cells, without labels."""
        uncertainty = None if self.uncertainty is None else self.uncertainty[rows][:, columns]
        return Table(self.values[rows][:, columns], uncertainty=uncertainty)

    def has_values_of(self, other: "Table") -> bool:
        if self.shape != other.shape:
            return False
        if not (is_sparse(self.values) and is_sparse(other.values)):
            small = math.prod(self.shape) <= MAX_DENSE_CELLS
            return small and np.array_equal(self.dense().values, other.dense().values, equal_nan=True)
        parts = "indptr", "indices", "data"
        return all(np.array_equal(getattr(self.values, x), getattr(other.values, x), True) for x in parts)

    def first(self, is_wrong: Callable[[np.ndarray], np.ndarray]) -> str:
        """The first cell that is wrong, with its value and its place. The text is empty if there is none."""
        wrong = is_wrong(self.stored)
        if not wrong.any():
            return ""
        at = int(wrong.argmax())
        if is_sparse(self.values):
            row, column = (
                int(np.searchsorted(self.values.indptr, at, "right")) - 1,
                int(self.values.indices[at]),
            )
        else:
            row, column = divmod(at, self.shape[1])
        sample, feature = (
            self.samples[row] if self.samples else row,
            self.features[column] if self.features else column,
        )
        return f"{self.stored.flat[at]:g} in row {sample!r}, column {feature!r}"

    @property
    def first_fraction(self) -> str:
        return self.first(lambda cells: cells > np.floor(cells))

    def with_features(self, name: str, features: list | None, count: int, owner: str) -> "Table":
        """The table with its columns in the order of `features`, if both have labels."""
        if features and self.features and not (is_default(self.features) and are_mutation_types(features)):
            order = order_of(self.features, features, f"the features of {name}", owner)
            return (
                self
                if order is None
                else replace(self.part(columns=order), samples=self.samples, features=features)
            )
        if self.shape[1] != count:
            raise InputError(
                f"{name} has {self.shape[1]} features, but {owner} is expecting {count} features as input"
            )
        if name != "X" and are_mutation_types(features) != are_mutation_types(self.features):
            lacking = owner if are_mutation_types(self.features) else name
            warnings.warn(
                f"{lacking} has no labels for its mutation types, so {name} is matched by position. Tools "
                "sort the types in different orders: check that both have the same one.",
                InputWarning,
                stacklevel=2,
            )
        return self

    def check_for(self, likelihood: str, counts: bool) -> None:
        """Refuse what the likelihood cannot have given."""
        if counts and (cell := self.first(lambda cells: cells < 0)):
            raise InputError(
                f"Negative values in data: X holds {cell}, and a count cannot be negative. Make a "
                "missing cell "
                "NaN. For measurements with noise around zero, use likelihood='gaussian'"
            )
        if counts and (cell := self.first_fraction):
            raise InputError(
                f"the {likelihood} likelihood needs whole numbers, but X holds the fraction {cell}"
            )
        if counts and self.uncertainty is not None:
            raise InputError(f"uncertainty needs the likelihood 'gaussian' or 'student', not {likelihood!r}")

    def check_not_centred(self) -> None:
        if not (cell := self.first(lambda cells: cells < 0)):
            return
        negative, positive = -self.stored[self.stored < 0].sum(), self.stored[self.stored > 0].sum()
        if negative > CENTRED * positive:
            raise InputError(
                f"Negative values in data: X holds {cell}, and its negative cells weigh about as much as its "
                "positive ones, or more. It seems to be centred or scaled, or to have a code for missing "
                "cells. NMF needs the values as they were measured, with NaN for missing"
            )


def _as_floats(name: str, array: np.ndarray) -> np.ndarray:
    values, missing = np.asarray(np.ma.getdata(array)), np.ma.getmaskarray(array)
    if values.dtype.kind not in "fiub":
        import pandas

        missing = missing | pandas.isna(values)
        values = np.where(missing, 0, values.astype(object))
        for (row, column), cell in np.ndenumerate(values):
            if not isinstance(cell, int | float | np.number | np.bool_):
                raise NotNumbersError(
                    f"{name} holds {cell!r} in row {row}, column {column}: the argument must be a table in "
                    "which no cell is a string of text, or anything else but a real number"
                )
    return np.where(missing, np.nan, values.astype(float))


def _as_csr(matrix: Any) -> Any:
    """A copy in canonical form. Counts take four bytes each."""
    matrix = scipy.sparse.csr_array(matrix)
    exact = matrix.dtype == np.float32 or np.array_equal(matrix.data.astype(np.float32), matrix.data, True)
    matrix = matrix.astype(np.float32 if exact else float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def check_size(name: str, shape: tuple[int, ...], stored: int | None) -> None:
    """`stored` counts the cells of a sparse table, and is None for a dense one."""
    cells, limit = (math.prod(shape), MAX_DENSE_CELLS) if stored is None else (stored, MAX_STORED_CELLS)
    if cells > limit or max(shape) > MAX_SIDE:
        raise InputError(
            f"{name} has {shape[0]:,} × {shape[1]:,} cells, of which {cells:,} are stored. That is over the "
            f"limit of {limit:,} stored cells, or of {MAX_SIDE:,} rows or columns; keep the "
            "features that vary "
            "most, or some of the samples"
        )


def as_table(name: str, X: Any) -> Table:
    """From an array, a masked array, a sparse matrix, any data frame, an xarray or an AnnData."""
    if isinstance(X, Mapping | list | tuple) and any(
        map(is_frame, X.values() if isinstance(X, Mapping) else X)
    ):
        raise InputError(
            f"{name} holds several tables: join them with pandas.concat, and pass their labels as groups"
        )
    X = columns_frame(name, X) if isinstance(X, Mapping) and not is_sparse(X) else X
    X, samples, features = (X.values, X.samples, X.features) if isinstance(X, Table) else labelled(name, X)
    X = X if is_sparse(X) else plain(name, X)
    if len(X.shape) != 2:
        raise InputError(f"{name} must be (samples, features), but its shape is {X.shape}. Reshape your data")
    check_size(name, X.shape, X.nnz if is_sparse(X) else None)
    if 0 in X.shape:
        kind = "feature" if X.shape[0] else "sample"
        raise InputError(
            f"{name} is empty: it has 0 {kind}(s) (shape={X.shape}) while a minimum of 1 is required."
        )
    if X.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name} must hold real numbers")
    table = Table(_as_csr(X) if is_sparse(X) else _as_floats(name, X), samples, features)
    if cell := table.first(np.isinf):
        raise InputError(f"{name} holds an infinite value: {cell}")
    return table


def as_catalogue(name: str, components: Any, like: Table) -> Table:
    """Components as rows, with the features of another table, and a name for each."""
    table = as_table(name, components).dense().with_features(name, like.features, like.shape[1], "X")
    if cell := table.first(np.isnan):
        raise InputError(f"{name} must be complete, but holds {cell}")
    if cell := table.first(lambda cells: cells < 0):
        raise InputError(f"Negative values in data: {name} holds {cell}")
    if not table.values.any(axis=1).all():
        row = int(table.values.any(axis=1).argmin())
        raise InputError(f"{name} is all zeros in row {table.samples[row] if table.samples else row!r}")
    return (
        replace(table, samples=[f"known{k}" for k in range(table.shape[0])])
        if is_default(table.samples)
        else table
    )


def with_uncertainty(table: Table, uncertainty: Any) -> Table:
    """Its rows and columns are matched by label, where both have labels."""
    if uncertainty is None:
        return table
    table, given = table.dense(), as_table("uncertainty", uncertainty).dense()
    if is_default(given.features) != is_default(table.features):
        given = replace(given, features=None)
    given = given.with_features("uncertainty", table.features, table.shape[1], "X")
    if (order := _row_order(given.samples, table, "the samples of uncertainty")) is not None:
        given = given.part(order)
    if given.shape != table.shape:
        raise InputError(f"uncertainty has {given.shape[0]:,} samples, but X has {table.shape[0]:,}")
    missing = np.isnan(table.values)
    if cell := replace(table, values=given.values).first(lambda cells: ~(cells > 0) & ~missing):
        raise InputError(f"uncertainty must be above zero wherever X has a value, but it holds {cell}")
    usable = given.values > 0  # a missing cell without one takes the usual one of its column
    usual = np.ma.median(np.ma.array(given.values, mask=~usable), axis=0).filled(1.0)
    stated = np.where(usable, given.values, usual)
    least = LEAST_UNCERTAINTY * usual * np.median(stated / usual, axis=1, keepdims=True)
    if count := np.count_nonzero((stated < least) & ~missing):
        warn(
            [
                f"{count:,} uncertainties are under {LEAST_UNCERTAINTY:.0%} of what is usual for "
                "their sample and feature, and were raised to that"
            ]
        )
    return replace(table, uncertainty=np.maximum(stated, least))


def _row_order(labels: list | None, table: Table, name: str) -> list[int] | None:
    """Rows go by position only where one side has nothing but pandas' default labels."""
    if not labels or not table.samples:
        return None
    shared = set(labels) & set(table.samples)
    if len(shared) < len(labels) and (is_default(labels) or (is_default(table.samples) and not shared)):
        return None
    if len(set(labels)) == len(labels) and set(labels) == set(table.samples):  # a sample's label may repeat
        place = {label: index for index, label in enumerate(labels)}
        return [place[label] for label in table.samples]
    return order_of(labels, table.samples, name, "X")


def read_groups(groups: Any, table: Table, labels: list | None = None) -> tuple[np.ndarray, list]:
    """Each sample's group as a number, and the labels in order of appearance or as given."""
    import pandas

    groups = groups.to_pandas() if hasattr(groups, "coords") and groups.ndim == 1 else groups
    if isinstance(groups, pandas.Series):
        order = _row_order(groups.index.tolist(), table, "the samples of groups")
        groups = groups if order is None else groups.iloc[order]
    if np.ndim(groups) != 1 or len(groups) != table.shape[0]:
        raise InputError(
            f"groups must have one label for each of the {table.shape[0]:,} samples, "
            f"but its shape is {np.shape(groups)}"
        )
    series = pandas.Series(groups.to_pylist() if hasattr(groups, "to_pylist") else list(groups))
    if series.isna().any():
        row = int(series.isna().to_numpy().argmax())
        raise InputError(f"groups has no label for row {table.samples[row] if table.samples else row!r}")
    given = series.tolist()
    labels = labels or list(dict.fromkeys(given))
    if len(labels) > MAX_GROUPS:
        raise InputError(f"groups has {len(labels):,} different labels, over the limit of {MAX_GROUPS:,}")
    # A file of format 1 kept dates as their text.
    place = {key: index for index, label in enumerate(labels) for key in (str(label), label)}
    numbers = {label: place.get(label, place.get(str(label))) for label in dict.fromkeys(given)}
    if unknown := [label for label, number in numbers.items() if number is None]:
        raise InputError(f"groups has labels that the fit did not see: {listed(unknown)}")
    return np.array([numbers[label] for label in given]), labels
