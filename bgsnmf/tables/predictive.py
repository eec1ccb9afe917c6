"""What a fit predicts: missing cells, the density of held-out cells, and whole tables."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.support import checks
from bgsnmf.support.arraylike import is_sparse
from bgsnmf.support.errors import InputError
from bgsnmf.tables.fitted import FactoredTable
from bgsnmf.tables.settings import Plan
from bgsnmf.tables.solving import Solution, fit_of, solutions
from bgsnmf.tables.table import Table

SCORE_FOLDS = 5
IMPUTING_DRAWS = 16  # for samples that the fit did not see
BATCH = 2**21  # cells at once


def expected(fitted: FactoredTable, table: Table, group: np.ndarray | None) -> np.ndarray:
    """The mean of every cell: the posterior's own for the fitted table, and near it for any other."""
    if fitted.method == "sampling" and table.has_values_of(fitted.table):
        total = sum((fitted.mean(draw) for draw in np.ndindex(fitted.size)), np.zeros(()))
        return total * fitted.units / np.prod(fitted.size)
    by_draw = fitted.method == "sampling" and fitted.presence == "table"
    draws = fitted.spread(IMPUTING_DRAWS) if by_draw else [None]
    return sum(
        (fit_of(fitted, list(solutions(fitted, table, group, draw=each))) for each in draws), np.zeros(())
    ) / len(draws)


def at_cells(solved: Solution, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The mean of some cells, in the model's units. The rows count within the solution."""
    means = np.empty(len(rows))
    for at in (slice(start, start + BATCH // 8) for start in range(0, len(rows), BATCH // 8)):
        means[at] = np.einsum("ck,ck->c", solved.weights[rows[at]], solved.profiles.T[columns[at]])
    return means + MEAN_FLOOR


def _log_densities(
    fitted: FactoredTable, values: np.ndarray, means: np.ndarray, precision: np.ndarray
) -> float:
    """The sum over flat arrays, in the model's units."""
    parts = (slice(start, start + BATCH) for start in range(0, len(values), BATCH))
    arrays = ([jnp.asarray(each[at], float) for each in (values, means, precision)] for at in parts)
    return sum(float(np.sum(fitted.cells.log_density(*each), dtype=float)) for each in arrays)


def _sparse_log_density(
    fitted: FactoredTable, cells: scipy.sparse.coo_array, solved: Solution, columns: np.ndarray
) -> float:
    """As if all cells were zero, from sums and Gram matrices, and then put right for the stored ones."""
    weights, profiles = solved.weights, solved.profiles[:, columns]
    tau = np.broadcast_to(fitted.posterior.noise_precision.mean(axis=(0, 1, 2)), fitted.units.shape)[columns]
    if fitted.cells.counts:
        total = -weights.sum(axis=0) @ profiles.sum(axis=1)
    else:
        total = (
            len(weights) * np.log(tau / (2 * np.pi)).sum() / 2
            - (weights.T @ weights * (profiles * tau @ profiles.T)).sum() / 2
        )
    means, seen = at_cells(solved, cells.row, columns[cells.col]), ~np.isnan(cells.data)
    total -= _log_densities(fitted, 0 * means, means, tau[cells.col])
    values = cells.data / fitted.units[columns[cells.col]]
    return total + _log_densities(fitted, values[seen], means[seen], tau[cells.col[seen]])


def _without(
    fitted: FactoredTable, table: Table, left_out: np.ndarray, group: np.ndarray | None
) -> list[Solution]:
    """Solve the samples without some of their features."""
    if not is_sparse(table.values):
        return list(solutions(fitted, replace(table, values=np.where(left_out, np.nan, table.values)), group))
    # A sparse table cannot mark whole columns as missing, so the fit is cut to the other features.
    return list(solutions(replace(fitted, used_features=~left_out), table, group))


def held_out_density(fitted: FactoredTable, table: Table, group: np.ndarray | None) -> float:
    """The mean log density of the cells, each predicted from other features of its sample."""
    table = table.dense() if fitted.method == "sampling" else table
    fold, total = np.arange(table.shape[1]) % SCORE_FOLDS, 0.0
    for left_out in (fold == each for each in np.unique(fold)):
        columns = np.flatnonzero(left_out)
        for solved in _without(fitted, table, left_out, group):
            part = table.part(solved.rows, columns)
            if is_sparse(part.values):
                total += _sparse_log_density(fitted, part.values.tocoo(), solved, columns)
                continue
            seen, means = ~np.isnan(part.values), solved.weights @ solved.profiles[:, columns] + MEAN_FLOOR
            precision = fitted.precision_for(
                part, None if group is None else group[solved.rows], None, columns
            )
            total += _log_densities(
                fitted, (part.values / fitted.units[columns])[seen], means[seen], precision[seen]
            )
    return float((total - table.observed @ np.log(fitted.units)) / table.observed.sum())


def _room_for(draws: int, shape: tuple[int, ...]) -> np.ndarray:
    if 4 * checks.count("draws", draws) * np.prod(shape, dtype=float) > checks.MAX_STORED_BYTES:
        raise InputError(
            f"{draws:,} tables of {shape} would pass the limit of {checks.MAX_STORED_BYTES >> 30} GB"
        )
    return np.empty((draws, *shape), np.float32)


def from_posterior(fitted: FactoredTable, draws: int, rng: np.random.Generator) -> np.ndarray:
    tables = _room_for(draws, fitted.table.shape)
    for table, draw in zip(tables, fitted.spread(draws), strict=True):
        precision = fitted.precision_for(fitted.table, fitted.group, draw)
        table[:] = fitted.cells.variates(rng, fitted.mean(draw), precision) * fitted.units
    return tables


def from_prior(plan: Plan, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Given the table's mean: the prior spreads that over eighteen decades, and the data settles it."""
    tables, (problem, order), features = (
        _room_for(draws, plan.table.shape),
        plan.layout(),
        plan.table.shape[1],
    )
    cells, real = problem.likelihood, np.asarray(problem.valid) > 0
    for table in tables:
        state = hierarchy.draw_from_prior(rng, problem)
        mean = np.asarray(sum(problem.parts(state).values()), float)[real][:, :features] + 1e-300
        mean *= cells.sizes[real].mean() / mean.mean()
        precision = np.broadcast_to(cells.precision(problem, state), problem.data.shape)[real][:, :features]
        table[order] = cells.variates(rng, mean + MEAN_FLOOR, np.maximum(precision, 1e-3)) * plan.units
    return tables
