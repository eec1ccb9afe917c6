"""The work behind the estimator's methods, on tables that have been read and checked."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bgsnmf.bayes.running.driver import Progress
from bgsnmf.support.arraylike import is_sparse, listed
from bgsnmf.support.errors import InputError, InputWarning
from bgsnmf.tables import predictive
from bgsnmf.tables.approximating import approximated
from bgsnmf.tables.fit_check import predictive_check, unexplained_samples
from bgsnmf.tables.fitted import FactoredTable
from bgsnmf.tables.sampling import sampled
from bgsnmf.tables.settings import MAX_SAMPLED_CELLS, Plan
from bgsnmf.tables.solving import SampleWeights, fit_of, sample_weights, solutions
from bgsnmf.tables.table import Table


def _checks_samples(fitted: FactoredTable) -> bool:
    return bool(fitted.known) and fitted.method == "sampling"


def factored(plan: Plan, progress: Progress) -> FactoredTable:
    """The fit, whose verdict ends with what the checks against the data found."""
    fitted = (sampled if plan.method == "sampling" else approximated)(plan, progress)
    sentences = [fitted.diagnostics.verdict, predictive_check(fitted)]
    if _checks_samples(fitted):
        fit = np.mean([fitted.mean(draw) for draw in fitted.spread(20)], axis=0) * fitted.units
        sentences.append(unexplained_samples(fitted, fitted.table, fit))
    return replace(fitted, diagnostics=replace(fitted.diagnostics, verdict=" ".join(filter(None, sentences))))


def checked(fitted: FactoredTable, table: Table) -> Table:
    """Samples to solve. The fitted table is known by its values, and keeps its uncertainties."""
    table.check_not_centred()
    if fitted.cells.counts and (cell := table.first(lambda cells: cells < 0)):
        raise InputError(f"Negative values in data: X holds {cell}")
    if fitted.table.uncertainty is None and table.uncertainty is not None:
        raise InputError("uncertainty was given, but the fit had none")
    if fitted.table.uncertainty is not None and table.uncertainty is None:
        if not table.has_values_of(fitted.table):
            raise InputError("the fit had uncertainties, so new samples need theirs: pass uncertainty=")
        return replace(table, uncertainty=fitted.table.uncertainty)
    return table


def _weights(
    fitted: FactoredTable, table: Table, group: np.ndarray | None, level: float | None
) -> SampleWeights:
    solved = list(solutions(fitted, table, group, level))
    are_new = _checks_samples(fitted) and not table.has_values_of(fitted.table)
    if are_new and (sentence := unexplained_samples(fitted, table.dense(), fit_of(fitted, solved))):
        warnings.warn(sentence, InputWarning, stacklevel=5)
    return sample_weights(fitted, solved)


def transformed(fitted: FactoredTable, table: Table, group: np.ndarray | None) -> np.ndarray:
    weights, shown = _weights(fitted, table, group, None).weights, len(fitted.names)
    hidden: Any = weights[:, shown:] > 0
    if hidden.any():
        names = [
            name for name, held in zip(fitted.listed_names[shown:], hidden.any(axis=0), strict=True) if held
        ]
        warnings.warn(
            f"{hidden.any(axis=1).sum():,} of these samples hold known components that no fitted sample held "
            f"({listed(names)}). transform has no column for those; weights_table(X) shows them.",
            InputWarning,
            stacklevel=5,
        )
    return weights[:, :shown]


def weights_table(fitted: FactoredTable, table: Table, group: np.ndarray | None, level: float) -> Any:
    import pandas

    found, names = _weights(fitted, table, group, level), fitted.listed_names
    samples = pandas.Index(table.samples or range(table.shape[0]), tupleize_cols=False)
    columns = {
        "presence": found.presence,
        "weight": found.weights,
        "low": found.interval[0],
        "high": found.interval[1],
    }
    return pandas.DataFrame(
        {"sample": samples.repeat(len(names)), "component": names * len(samples)}
        | {name: values.ravel() for name, values in columns.items()}
    )


def imputed(fitted: FactoredTable, table: Table, group: np.ndarray | None) -> Any:
    """A dense array, unless the table is sparse and too large for sampling."""
    if not is_sparse(table.values) or math.prod(table.shape) <= MAX_SAMPLED_CELLS:
        values = table.dense().values
        missing = np.isnan(values)
        return (
            np.where(missing, predictive.expected(fitted, table, group), values) if missing.any() else values
        )
    filled, missing = table.values.copy(), np.flatnonzero(np.isnan(table.stored))
    rows, columns = np.searchsorted(filled.indptr, missing, "right") - 1, filled.indices[missing]
    for solved in solutions(fitted, table, group) if len(missing) else ():
        own = np.isin(rows, solved.rows)
        means = predictive.at_cells(solved, np.searchsorted(solved.rows, rows[own]), columns[own])
        filled.data[missing[own]] = means * fitted.units[columns[own]]
    return filled
