"""Samples that are put to a fit, checked against it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.bayes.model.sample_likelihood import SampleLikelihood, sample_likelihood
from bgsnmf.bayes.model.sample_sizes import cell_sums
from bgsnmf.support.arraylike import is_sparse
from bgsnmf.support.errors import InputError, warn
from bgsnmf.tables.inputs.companions import read_groups, with_uncertainty
from bgsnmf.tables.inputs.labels import is_default
from bgsnmf.tables.inputs.table import Table, as_table
from bgsnmf.tables.results.fitted_table import Draw, FittedTable

UNKNOWN = -1


class Samples(NamedTuple):
    table: Table  # with the features of the fit
    group: np.ndarray  # each sample's, or UNKNOWN
    fitted_row: np.ndarray  # where the fit's chains had the same sample, or UNKNOWN
    used: np.ndarray  # (feature,): the others count as missing in every sample

    def part(self, rows: np.ndarray) -> "Samples":
        return Samples(self.table.part(rows), self.group[rows], self.fitted_row[rows], self.used)

    def sizes(self, fitted: FittedTable) -> np.ndarray:
        return fitted.size_rule.sizes(self.table.values, self.used)

    def likelihood(
        self, fitted: FittedTable, profiles: np.ndarray, draw: Draw | None = None
    ) -> SampleLikelihood:
        """In the model's units, with the noise of one draw or the mean one. The samples share a group."""
        columns = np.flatnonzero(self.used)
        table = self.table if self.used.all() else self.table.part(columns=columns)
        values = table.values * (1 / fitted.units[columns])
        precision = fitted.precision_for(
            table, None if self.group[0] == UNKNOWN else self.group[:1], draw, columns
        )
        values = values.tocsr() if is_sparse(values) else values
        return sample_likelihood(values, profiles[:, columns], precision, fitted.cells_at(draw))


def _contents(table: Table) -> list[bytes]:
    """Equal for two samples only if their cells and their uncertainties are."""
    cells = table.values if table.uncertainty is None else np.hstack([table.values, table.uncertainty])
    return [row.tobytes() for row in np.where(np.isnan(cells), np.nan, cells + 0.0)]


def recognised(fitted: FittedTable, samples: Samples) -> Samples:
    """The chains have already drawn the weights of their own samples, and they know the groups of those."""
    if fitted.is_approximate:
        return samples
    rows: dict[tuple[bytes, int], int] = {}
    for row, (content, group) in enumerate(zip(_contents(fitted.table), fitted.group.tolist(), strict=True)):
        rows.setdefault((content, group), row)
        rows.setdefault((content, UNKNOWN), row)
    keys = zip(_contents(samples.table), samples.group.tolist(), strict=True)
    found = np.array([rows.get(key, UNKNOWN) for key in keys])
    return samples._replace(
        group=np.where(found == UNKNOWN, samples.group, fitted.group[found]), fitted_row=found
    )


def _samples(table: Table, group: np.ndarray) -> Samples:
    return Samples(table, group, np.full(table.shape[0], UNKNOWN), np.ones(table.shape[1], bool))


def own_samples(fitted: FittedTable, groups: Any = None, uncertainty: Any = None) -> Samples:
    """Those of the fit, with their own groups and uncertainties unless others are given."""
    samples = _samples(fitted.table, fitted.group)
    if groups is None and uncertainty is None:
        return samples
    changed = read_samples(fitted, fitted.table, groups, uncertainty)
    return changed._replace(group=samples.group) if groups is None else changed


def _with_fitted_uncertainty(fitted: FittedTable, table: Table) -> Table:
    """The fitted table is known by its values, and keeps its uncertainties."""
    if fitted.table.uncertainty is None and table.uncertainty is not None:
        raise InputError("uncertainty was given, but the fit had none")
    if fitted.table.uncertainty is None or table.uncertainty is not None:
        return table
    if not np.array_equal(table.values, fitted.table.values, equal_nan=True):
        raise InputError("the fit had uncertainties, so new samples need theirs: pass uncertainty=")
    return replace(table, uncertainty=fitted.table.uncertainty)


def _check_labels(fitted: FittedTable, table: Table) -> None:
    """The warnings are worded as scikit-learn's are, so that the same filters catch them."""
    had, has = (isinstance(each.column_labels[0], str) for each in (fitted.table, table))
    if had and is_default(table.features):
        warn(["X does not have valid feature names, but BayesianNMF was fitted with feature names"])
    elif has and not fitted.table.features:
        warn(["X has feature names, but BayesianNMF was fitted without feature names"])


def _check_counts(table: Table) -> None:
    """How much a sample says depends on its number of counts, which shares have lost."""
    if cell := table.first(lambda cells: cells < 0):
        raise InputError(f"Negative values in data: X holds {cell}")
    if not (cell := table.first_fraction):
        return
    totals = cell_sums(table.values, 1)
    if np.allclose(totals[totals > 0], 1, atol=0.02):
        raise InputError("the fit is of counts, but the rows of X sum to one; pass the counts themselves")
    warn([f"the fit is of counts, but X holds the fraction {cell}. Its cells are taken as counts"])


def read_samples(fitted: FittedTable, X: Any, groups: Any, uncertainty: Any) -> Samples:
    given = with_uncertainty(as_table("X", X), uncertainty)
    table = given.with_features("X", fitted.table.features, fitted.table.shape[1], "BayesianNMF")
    _check_labels(fitted, given)
    if groups is not None and fitted.groups is None:
        raise InputError("groups were given, but the fit had none")
    table.check_not_centred()
    if fitted.cells.counts:
        _check_counts(table)
    table = _with_fitted_uncertainty(fitted, table if fitted.is_approximate else table.dense())
    if groups is not None:
        return _samples(table, read_groups(groups, table, fitted.groups)[0])
    return _samples(table, np.full(table.shape[0], UNKNOWN if fitted.groups else 0))
