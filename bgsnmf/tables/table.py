"""A user's table, checked: its values, its labels and its groups.

Where scikit-learn's estimator checks expect some words in an error, the message has them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bgsnmf.support.arraylike import columns_frame, is_frame, is_sparse, listed, plain
from bgsnmf.support.errors import InputError

MAX_CELLS = 20_000_000
MAX_GROUPS = 1_000


class NotNumbersError(InputError, TypeError):
    """A cell holds an object of another type."""


@dataclass(frozen=True, eq=False)
class Table:
    values: np.ndarray  # (sample, feature) in float64, with NaN where missing
    samples: list | None = None  # the labels of a DataFrame
    features: list | None = None

    def place(self, wrong: np.ndarray) -> str:
        """The first cell that is marked, with its value."""
        row, column = np.argwhere(wrong)[0].tolist()
        names = (
            (self.samples[row] if self.samples else row),
            (self.features[column] if self.features else column),
        )
        return f"{self.values[row, column]:g} in row {names[0]!r}, column {names[1]!r}"

    @property
    def fractions(self) -> np.ndarray:
        return self.values > np.floor(self.values)

    def with_features(self, name: str, features: list | None, count: int, owner: str) -> "Table":
        """The table with its columns in the order of `features`, if both have labels."""
        if features and self.features and self.features != features:
            ours, theirs = set(self.features), set(features)
            if ours != theirs or not len(ours) == len(features) == len(self.features):
                causes = [
                    f"{words} {listed(odd)}"
                    for words, odd in (
                        ("it lacks", [x for x in features if x not in ours]),
                        ("it adds", [x for x in self.features if x not in theirs]),
                    )
                    if odd
                ]
                raise InputError(
                    f"the features of {name} differ from those of {owner}: "
                    f"{'; '.join(causes) or 'some repeat'}"
                )
            place = {label: index for index, label in enumerate(self.features)}
            return replace(
                self, values=self.values[:, [place[label] for label in features]], features=features
            )
        if self.values.shape[1] != count:
            raise InputError(
                f"{name} has {self.values.shape[1]} features, but {owner} is expecting "
                f"{count} features as input"
            )
        return self


def _as_floats(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name} must hold real numbers")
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


def read_table(name: str, X: Any) -> Table:
    if isinstance(X, Mapping | list | tuple) and any(
        map(is_frame, X.values() if isinstance(X, Mapping) else X)
    ):
        raise InputError(
            f"{name} holds several tables: join them with pandas.concat, and pass their labels as groups"
        )
    X = columns_frame(name, X) if isinstance(X, Mapping) and not is_sparse(X) else X
    X = X if is_frame(X) or is_sparse(X) else plain(name, X)
    if len(X.shape) != 2:
        raise InputError(f"{name} must be (samples, features), but its shape is {X.shape}. Reshape your data")
    if math.prod(X.shape) > MAX_CELLS:
        raise InputError(
            f"{name} has {X.shape[0]:,} × {X.shape[1]:,} cells, over the limit of {MAX_CELLS:,}; "
            "keep the features that vary most, or some of the samples"
        )
    if 0 in X.shape:
        kind = "feature" if X.shape[0] else "sample"
        raise InputError(
            f"{name} is empty: it has 0 {kind}(s) (shape={X.shape}) while a minimum of 1 is required."
        )
    labels = (X.index.tolist(), X.columns.tolist()) if is_frame(X) else (None, None)
    table = Table(_as_floats(name, plain(name, X)), *labels)
    if np.isinf(table.values).any():
        raise InputError(f"{name} holds an infinite value: {table.place(np.isinf(table.values))}")
    if (table.values < 0).any():
        raise InputError(f"Negative values in data: {name} holds {table.place(table.values < 0)}")
    return table


def read_groups(groups: Any, table: Table, labels: list | None = None) -> tuple[np.ndarray, list]:
    """Each sample's group as a number, and the labels in order of appearance or as given."""
    import pandas

    if np.ndim(groups) != 1 or len(groups) != len(table.values):
        raise InputError(
            f"groups must have one label for each of the {len(table.values):,} samples, "
            f"but its shape is {np.shape(groups)}"
        )
    series = pandas.Series(groups)
    if (
        isinstance(groups, pandas.Series)
        and table.samples
        and series.index.is_unique
        and set(series.index) == set(table.samples)
    ):
        series = series.loc[table.samples]
    if series.isna().any():
        row = int(series.isna().to_numpy().argmax())
        raise InputError(f"groups has no label for row {table.samples[row] if table.samples else row!r}")
    given = series.tolist()
    labels = labels or list(dict.fromkeys(given))
    if len(labels) > MAX_GROUPS:
        raise InputError(f"groups has {len(labels):,} different labels, over the limit of {MAX_GROUPS:,}")
    place = {label: index for index, label in enumerate(labels)}
    if unknown := [label for label in dict.fromkeys(given) if label not in place]:
        raise InputError(f"groups has labels that the fit did not see: {listed(unknown)}")
    return np.array([place[label] for label in given]), labels
