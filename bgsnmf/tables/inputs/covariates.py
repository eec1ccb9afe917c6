"""Covariates: numbers, categories and booleans for each sample, as the columns of a regression."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError, warn
from bgsnmf.tables.inputs.labels import is_default
from bgsnmf.tables.inputs.table import Table

MOST_COLUMNS = 100
REPEATED = 1e-6  # of a column's variance. If the columns before it leave less, it repeats them.


class Covariates(NamedTuple):
    """A category has a column for each level but its first."""

    values: np.ndarray  # (sample, column), in the user's units
    names: list[str]

    def centred(self, group: np.ndarray) -> np.ndarray:
        """Each group has levels of its own, so only differences within a group can show an effect."""
        return within_groups(self.values, group)

    def spreads(self, group: np.ndarray) -> np.ndarray:
        return self.centred(group).std(axis=0)

    def standardised(self, group: np.ndarray) -> np.ndarray:
        return self.centred(group) / self.spreads(group)

    def check_can_be_told_apart(self, group: np.ndarray) -> None:
        samples, groups = len(group), int(group.max()) + 1
        for name, column, spread in zip(self.names, self.values.T, self.spreads(group), strict=True):
            if not np.ptp(column):
                raise InputError(f"the covariate {name!r} is the same in every sample that holds anything")
            if spread**2 < REPEATED * column.var():
                raise InputError(
                    f"the covariate {name!r} is constant within each group, so the groups hide its effect; "
                    "give it as the groups or as a covariate, and not as both"
                )
        if len(self.names) + groups + 2 > samples:
            raise InputError(
                f"the covariates {listed(self.names)} make {len(self.names)} columns, which is too many for "
                f"{samples} samples"
            )
        columns = self.standardised(group)
        left = np.linalg.qr(columns).R.diagonal() ** 2 / samples
        for place in np.flatnonzero(left < REPEATED)[:1]:
            parts = np.abs(np.linalg.lstsq(columns[:, :place], columns[:, place])[0])
            others = listed(self.names[earlier] for earlier in np.flatnonzero(parts > 0.01))
            raise InputError(f"the covariate {self.names[place]!r} repeats {others}; leave one of them out")


def within_groups(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """(sample, column), less the mean of each sample's group."""
    means = np.zeros((group.max() + 1, values.shape[1]))
    np.add.at(means, group, values / np.bincount(group)[group, None])
    return values - means[group]


def _as_frame(given: Any) -> Any:
    import pandas

    given = given.to_pandas() if hasattr(given, "coords") else given
    if isinstance(given, pandas.Series):
        return given.to_frame("covariate0" if given.name is None else given.name)
    if isinstance(given, pandas.DataFrame):
        return given
    if hasattr(given, "to_pydict"):  # Arrow
        given = given.to_pydict()
    elif hasattr(given, "get_columns"):  # Polars
        given = given.to_dict(as_series=False)
    try:
        frame = pandas.DataFrame(given).infer_objects()
    except (ValueError, TypeError) as error:
        raise InputError(f"covariates must be a table with a row for each sample ({error})") from None
    return frame if isinstance(given, Mapping) else frame.add_prefix("covariate")


def _rows_of(frame: Any, table: Table) -> Any:
    """By label, where both have labels. Rows of other samples are passed over."""
    labels, samples = frame.index.tolist(), table.samples or []
    is_labelled = not is_default(labels) or (len(labels) != len(samples) and set(samples) <= set(labels))
    if samples and labels != samples and (is_labelled or set(labels) == set(samples)):
        place = {str(label): row for row, label in enumerate(labels)}
        lacking = [sample for sample in samples if str(sample) not in place]
        repeated = set(map(str, frame.index[frame.index.duplicated()])) & set(map(str, samples))
        if repeated:
            raise InputError(f"covariates has several rows for the samples {listed(sorted(repeated))}")
        if not lacking:
            return frame.iloc[[place[str(sample)] for sample in samples]]
        if not is_default(samples) or len(lacking) < len(samples):
            raise InputError(f"covariates has no row for the samples {listed(lacking)}")
    if len(frame) != table.shape[0]:
        raise InputError(f"covariates has {len(frame):,} rows, but X has {table.shape[0]:,} samples")
    return frame


def _categories(name: str, series: Any) -> dict[str, np.ndarray]:
    """The first level is that of a pandas category, and else the first in sorted order."""
    import pandas

    is_declared = isinstance(series.dtype, pandas.CategoricalDtype)
    found = series.cat.remove_unused_categories() if is_declared else series.astype(str).astype("category")
    levels = found.cat.categories
    are_numbers = pandas.to_numeric(levels.astype(str), errors="coerce").notna()
    if not is_declared and are_numbers.sum() > max(2, (~are_numbers).sum()):
        odd = f", such as {listed(levels[~are_numbers])}" if not are_numbers.all() else ""
        raise InputError(f"the covariate {name!r} holds numbers as text{odd}; make it numbers or a category")
    if len(levels) == 1:
        raise InputError(f"the covariate {name!r} is {levels[0]!r} in every sample")
    if len(levels) == len(series) or len(levels) > MOST_COLUMNS:
        raise InputError(
            f"the covariate {name!r} has {len(levels):,} levels for {len(series):,} samples, so it seems to "
            "name them; leave it out"
        )
    if lone := [level for level, count in found.value_counts(sort=False).items() if count == 1]:
        warn(
            [f"only one sample each has {listed(lone)} in the covariate {name!r}, so those effects are vague"]
        )
    return {f"{name}[{level}]": (found == level).to_numpy(float) for level in levels[1:]}


def _columns(name: str, series: Any, table: Table) -> dict[str, np.ndarray]:
    series = series.infer_objects()
    if series.dtype.kind in "mMc":
        raise InputError(
            f"the covariate {name!r} is of the type {series.dtype}; make it numbers, such as days"
        )
    is_number = series.dtype.kind in "fiub"
    is_missing = ~np.isfinite(series.to_numpy(float, na_value=np.nan)) if is_number else series.isna()
    if is_missing.any():
        samples = listed(table.row_labels[row] for row in np.flatnonzero(is_missing))
        raise InputError(f"the covariate {name!r} has no value for {samples}; give one, or leave those out")
    return {name: series.to_numpy(float)} if is_number else _categories(name, series)


def read_covariates(given: Any, table: Table) -> Covariates | None:
    if given is None:
        return None
    frame = _rows_of(_as_frame(given), table)
    each = (_columns(str(name), series, table) for name, series in frame.items())
    pairs = [pair for columns in each for pair in columns.items()]
    names = [name for name, _ in pairs]
    if not 0 < len(names) <= MOST_COLUMNS:
        raise InputError(f"covariates must make 1 to {MOST_COLUMNS} columns, but they make {len(names):,}")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"covariates has several columns that are named {listed(repeated)}")
    return Covariates(np.column_stack([column for _, column in pairs]), names)
