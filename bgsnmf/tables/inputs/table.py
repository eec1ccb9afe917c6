"""A user's table, checked: its values and its labels.

Where scikit-learn's estimator checks expect some words in an error, the message has them.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from bgsnmf.bayes.model.sample_sizes import cell_sums, missing_cells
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
from bgsnmf.support.terms import setting
from bgsnmf.tables.inputs.files.mutation_types import are_mutation_types
from bgsnmf.tables.inputs.labels import is_default, order_of

MAX_STORED_CELLS = 400_000_000  # of a sparse table
MAX_SIDE = 20_000_000  # samples or features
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
    def size_in_words(self) -> str:
        return f"{self.shape[0]:,} × {self.shape[1]:,} cells"

    @property
    def row_labels(self) -> list:
        """The samples' labels, or else their positions."""
        return self.samples or list(range(self.shape[0]))

    @property
    def column_labels(self) -> list:
        return self.features or list(range(self.shape[1]))

    @property
    def stored(self) -> np.ndarray:
        """All cells, but for the zeros of a sparse table."""
        return self.values.data if is_sparse(self.values) else self.values

    @property
    def observed(self) -> np.ndarray:
        """How many cells of each feature are not missing."""
        return self.shape[0] - missing_cells(self.values).sum(axis=0)

    @cached_property
    def is_unmeasured(self) -> np.ndarray:
        """For each sample, whether all of its cells are missing."""
        return missing_cells(self.values).sum(axis=1) == self.shape[1]

    @cached_property
    def is_empty(self) -> np.ndarray:
        """For each sample, whether it has nothing but zeros and missing cells.

        A zero with a stated uncertainty is a measurement.
        """
        return cell_sums(self.values, 1) == 0 if self.uncertainty is None else self.is_unmeasured

    def dense(self) -> "Table":
        return replace(self, values=plain("X", self.values).astype(float, copy=False))

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Table":
        """Some of the cells, without labels."""
        uncertainty = None if self.uncertainty is None else self.uncertainty[rows][:, columns]
        return Table(self.values[rows][:, columns], uncertainty=uncertainty)

    def first(self, is_wrong: Callable[[np.ndarray], np.ndarray]) -> str:
        """The first cell that is wrong, with its value and its place. The text is empty if there is none."""
        wrong = is_wrong(self.stored)
        if not wrong.any():
            return ""
        at = int(wrong.argmax())
        if is_sparse(self.values):
            row = int(np.searchsorted(self.values.indptr, at, "right")) - 1
            column = int(self.values.indices[at])
        else:
            row, column = divmod(at, self.shape[1])
        sample, feature = self.row_labels[row], self.column_labels[column]
        return f"{self.stored.flat[at]:g} in row {sample!r}, column {feature!r}"

    @property
    def first_fraction(self) -> str:
        return self.first(lambda cells: cells > np.floor(cells))

    def with_features(self, name: str, features: list | None, count: int, owner: str) -> "Table":
        """The table with its columns in the order of `features`, if both have labels."""
        if features and self.features and not (is_default(self.features) and are_mutation_types(features)):
            order = order_of(self.features, features, f"the features of {name}", owner)
            if order is None:
                return self
            return replace(self.part(columns=order), samples=self.samples, features=features)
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

    def check_counts(self, likelihood: str) -> None:
        """Refuse what a likelihood of counts cannot have given."""
        if cell := self.first(lambda cells: cells < 0):
            raise InputError(
                f"Negative values in data: X holds {cell}, and a count cannot be negative. "
                "Make a missing cell NaN. For measurements with noise around zero, use "
                + setting("likelihood", "gaussian")
            )
        if cell := self.first_fraction:
            raise InputError(
                f"the {likelihood} likelihood needs whole numbers, but X holds the fraction {cell}"
            )
        if self.uncertainty is not None:
            raise InputError(f"uncertainty needs the likelihood 'gaussian' or 'student', not {likelihood!r}")

    def check_not_centred(self) -> None:
        if not (cell := self.first(lambda cells: cells < 0)):
            return
        negative = -self.stored[self.stored < 0].sum()
        positive = self.stored[self.stored > 0].sum()
        if negative > CENTRED * positive:
            raise InputError(
                f"Negative values in data: X holds {cell}, and its negative cells weigh about as much as its "
                "positive ones, or more. It seems to be centred or scaled, or to have a code for missing "
                "cells. NMF needs the values as they were measured, with NaN for missing"
            )


def _as_floats(name: str, array: np.ndarray) -> np.ndarray:
    values = np.asarray(np.ma.getdata(array))
    missing = np.ma.getmaskarray(array)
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
            f"limit of {limit:,} stored cells, or of {MAX_SIDE:,} rows or columns; keep the features "
            "that vary most, or some of the samples"
        )


def as_table(name: str, X: Any) -> Table:
    """From an array, a masked array, a sparse matrix, any data frame, an xarray or an AnnData."""
    parts = X.values() if isinstance(X, Mapping) else X if isinstance(X, list | tuple) else ()
    if any(map(is_frame, parts)):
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


def in_precision_of(X: Any, values: Any) -> Any:
    """As in scikit-learn, what is computed from float32 is float32."""
    X = X.X if hasattr(X, "obs_names") else X
    kinds = list(X.dtypes) if hasattr(X, "dtypes") else [getattr(X, "dtype", None)]
    names = {str(getattr(kind, "subtype", kind)).lower() for kind in kinds}
    return values.astype(np.float32) if names == {"float32"} else values


def like_input(X: Any, table: Table) -> Any:
    """The values of a table that was read from X, in X's own order of features. A DataFrame stays one."""
    features = as_table("X", X).features
    if features and table.features:
        table = table.with_features("X", features, table.shape[1], "X")
    values = in_precision_of(X, table.values)
    return type(X)(values, X.index, X.columns) if is_frame(X) and isinstance(values, np.ndarray) else values


def weights_by_name(X: Any, names: list[str]) -> np.ndarray:
    """Weights (sample, component). Their columns are matched if they name any of the components."""
    weights = as_table("X", X).dense()
    given = [] if is_default(weights.features) else list(map(str, weights.features or ()))
    by_name = set(names) & set(given) or set(names) == set(map(str, weights.features or ()))
    if given and not by_name:
        warn([f"the columns of X name none of the components, so they are taken in order as {listed(names)}"])
    return weights.with_features("X", names if by_name else None, len(names), "inverse_transform").values
