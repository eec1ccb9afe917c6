"""What comes with a table, and is matched to it by label: a catalogue, uncertainties, groups and more."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.bayes.model.sample_sizes import cell_sums
from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError, warn
from bgsnmf.tables.inputs.covariates import Covariates, read_covariates
from bgsnmf.tables.inputs.labels import is_default, order_of
from bgsnmf.tables.inputs.table import Table, as_table

MAX_GROUPS = 1_000
# Of a cell's usual uncertainty. An error that is stated as a share of a value near zero would rule the fit.
LEAST_UNCERTAINTY = 0.01


class Cohort(NamedTuple):
    """The samples of a fit."""

    table: Table
    group: np.ndarray  # each sample's, as a number
    groups: list | None  # their labels
    opportunities: np.ndarray  # (feature,)
    covariates: Covariates | None


def read_cohort(
    X: Any, groups: Any = None, uncertainty: Any = None, *, opportunities: Any = None, covariates: Any = None
) -> Cohort:
    table = with_uncertainty(as_table("X", X), uncertainty)
    group, labels = (np.zeros(table.shape[0], int), None) if groups is None else read_groups(groups, table)
    return Cohort(
        table, group, labels, read_opportunities(opportunities, table), read_covariates(covariates, table)
    )


def _as_one_row(given: Any) -> Any:
    import pandas

    given = pandas.Series(given) if isinstance(given, Mapping) else given
    given = given.to_pandas() if hasattr(given, "coords") else given
    if isinstance(given, pandas.Series):
        return given.to_frame().T
    if isinstance(given, Table):
        return given
    if np.ndim(given) == 1:
        return np.asarray(given)[None]
    return given.T if isinstance(given, pandas.DataFrame | np.ndarray) and given.shape[1:] == (1,) else given


def read_opportunities(given: Any, table: Table) -> np.ndarray:
    """A factor for each feature. It may be zero only for a feature that holds nothing."""
    if given is None:
        return np.ones(table.shape[1])
    row = as_table("opportunities", _as_one_row(given)).dense()
    if row.shape[0] != 1:
        raise InputError(f"opportunities must be one factor for each feature, but their shape is {row.shape}")
    factors = row.with_features("opportunities", table.features, table.shape[1], "X").values[0].astype(float)
    is_wrong = ~(factors >= 0) | ((factors == 0) & (cell_sums(table.values, 0, power=2) > 0))
    if is_wrong.any() or not factors.any():
        at = int(is_wrong.argmax())
        raise InputError(
            "opportunities must be above zero for every feature that X holds, but that of "
            f"{table.column_labels[at]!r} is {factors[at]:g}"
        )
    return factors


def as_catalogue(name: str, components: Any, like: Table) -> Table:
    """Components as rows, with the features of another table, and a name for each."""
    table = as_table(name, components).dense().with_features(name, like.features, like.shape[1], "X")
    if cell := table.first(np.isnan):
        raise InputError(f"{name} must be complete, but holds {cell}")
    if cell := table.first(lambda cells: cells < 0):
        raise InputError(f"Negative values in data: {name} holds {cell}")
    if not table.values.any(axis=1).all():
        row = int(table.values.any(axis=1).argmin())
        raise InputError(f"{name} is all zeros in row {table.row_labels[row]!r}")
    if is_default(table.samples):
        return replace(table, samples=[f"known{k}" for k in range(table.shape[0])])
    return table


def with_uncertainty(table: Table, uncertainty: Any) -> Table:
    """Its rows and columns are matched by label, where both have labels."""
    if uncertainty is None:
        return table
    table = table.dense()
    given = as_table("uncertainty", uncertainty).dense()
    sides = {"features": (given.features, table.features), "samples": (given.samples, table.samples)}
    if lacking := [name for name, labels in sides.items() if is_default(labels[0]) != is_default(labels[1])]:
        cause = f"only one of X and uncertainty has labels for its {' and '.join(lacking)}"
        warn([f"{cause}, so they are matched by position. Check that both have the same order"])
    if "features" in lacking:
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
        limit = f"{LEAST_UNCERTAINTY:.0%} of what is usual for their sample and feature"
        warn([f"{count:,} uncertainties are under {limit}, and were raised to that"])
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
        raise InputError(f"groups has no label for row {table.row_labels[row]!r}")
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
