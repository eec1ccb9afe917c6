"""What a fit predicts of any samples: their missing cells, and the density of cells that are held out."""

import math
from typing import Any

import numpy as np

from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.bayes.model.sample_sizes import missing_cells
from bgsnmf.support.arraylike import is_sparse
from bgsnmf.support.compiling import entry
from bgsnmf.tables.fitting.new_samples.samples import UNKNOWN, Samples, recognised
from bgsnmf.tables.fitting.new_samples.weights import solutions
from bgsnmf.tables.fitting.sampling import MAX_SAMPLED_CELLS
from bgsnmf.tables.results.answers import each_answer
from bgsnmf.tables.results.fitted_table import FittedTable

SCORE_FOLDS = 5
IMPUTING_DRAWS = 16  # for samples that the fit did not see


def _means_at(fitted: FittedTable, samples: Samples, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The means of some cells, whose rows are sorted, from the solver."""
    by_draw = not (fitted.is_approximate or fitted.presence.has_spikes)
    draws: list[Any] = fitted.spread(IMPUTING_DRAWS) if by_draw else [None]
    wanted, rows = np.unique(rows, return_inverse=True)
    total = np.zeros(len(rows))
    for draw in draws:
        for solved in solutions(fitted, samples.part(wanted), draw=draw):
            own = np.isin(rows, solved.rows)
            weights = solved.weights[np.searchsorted(solved.rows, rows[own])]
            total[own] += np.einsum("ck,ck->c", weights, solved.profiles.T[columns[own]])
    return total / len(draws) + MEAN_FLOOR


def _stored_means_at(fitted: FittedTable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The same for cells of the fitted table, from the draws of its chains."""
    wanted, rows = np.unique(rows, return_inverse=True)
    total = np.zeros(len(rows))
    for draw in np.ndindex(fitted.size):
        total += fitted.mean(draw, wanted)[rows, columns]
    return total / math.prod(fitted.size)


def _imputed_by(answer: FittedTable, samples: Samples, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    means = np.empty(len(rows))
    fitted_rows = samples.fitted_row[rows]
    is_new = fitted_rows == UNKNOWN
    if is_new.any():
        means[is_new] = _means_at(answer, samples, rows[is_new], columns[is_new])
    if not is_new.all():
        means[~is_new] = _stored_means_at(answer, fitted_rows[~is_new], columns[~is_new])
    return means


@entry
def imputed(fitted: FittedTable, samples: Samples) -> Any:
    """By all answers. It is a dense array, unless the table is sparse and too large for sampling."""
    table, samples = samples.table, recognised(fitted, samples)
    filled = (
        table.dense().values.copy() if math.prod(table.shape) <= MAX_SAMPLED_CELLS else table.values.copy()
    )
    rows, columns = missing_cells(filled).nonzero()
    answers = [fitted] if fitted.is_approximate else each_answer(fitted)
    by_answer = [_imputed_by(each, samples, rows, columns) for each in answers]
    means = np.average(by_answer, axis=0, weights=[each.chains for each in answers])
    cells = filled.data if is_sparse(filled) else filled
    cells[np.isnan(cells)] = means * fitted.units[columns]
    return filled


@entry
def held_out_density(fitted: FittedTable, samples: Samples) -> float:
    """The mean log density of the cells, each predicted from other features of its sample."""
    fold = np.arange(samples.table.shape[1]) % SCORE_FOLDS
    total = 0.0
    for left_out in (fold == each for each in np.unique(fold)):
        for solved in solutions(fitted, samples._replace(used=~left_out)):
            likelihood = samples._replace(used=left_out).part(solved.rows).likelihood(fitted, solved.profiles)
            total += likelihood.log_kernel(solved.weights).sum() + likelihood.log_peak()
    observed = samples.table.observed
    return float((total - observed @ np.log(fitted.units)) / observed.sum())
