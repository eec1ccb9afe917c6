"""`likelihood="auto"`: choose from the data, and say why."""

import numpy as np

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.likelihoods.gaussian import Gaussian
from bgsnmf.bayes.model.likelihoods.negative_binomial import NegativeBinomial
from bgsnmf.bayes.model.likelihoods.poisson import Poisson
from bgsnmf.solvers.factorisation import nmf
from bgsnmf.tables.inputs.table import Table

LEAST_DISPERSION = 0.25  # of Poisson's variance: whole numbers that vary less are not counts
MOST_SIGMAS = 2  # by which Pearson's statistic may pass its mean, for counts to be Poisson's at first sight
LEAST_EVIDENCE = 9  # the Fisher information about log r, from which the dispersion stands 3 σ above zero
PILE = 10  # times more cells at the least value than just above it
# Noise grows plainly if it is this much wider in the top quarter of the cells than in the lowest, and if its
# variance rises at least about as the mean does.
LEAST_WIDENING, LEAST_POWER, FEWEST_CELLS = 2.0, 0.7, 200
NOISELESS = 0.005  # of a cell: a point fit leaves as much of a table without noise
LEAST_RANK = 6  # of the point fits that show it. The misfit of too few components also grows with the signal.
LARGEST_COUNT = 2**24  # float32 holds no larger ones exactly


def why_not_counts(table: Table) -> str:
    """What shows at a glance that the table holds no counts. The text is empty if nothing does."""
    cells = table.stored
    if table.uncertainty is not None:
        return "the cells have stated uncertainties"
    if table.first_fraction:
        return "its values are not all whole numbers"
    if (cells > LARGEST_COUNT).any():
        return "the values are too large for counts"
    least = np.nanmin(cells) if cells.size == np.prod(table.shape, dtype=float) else 0
    if least > 0 and (cells == least).sum() > PILE * max((cells == least + 1).sum(), 1):
        return f"the values are cut off at {least:g}, which counts never are"
    return ""


def _usable_rank(values: np.ndarray, rank: int) -> int:
    """A point fit may use up half of the degrees of freedom, at most."""
    return min(rank, int((~np.isnan(values)).sum()) // (2 * sum(values.shape)))


def _growth(values: np.ndarray, mean: np.ndarray) -> tuple[float, float]:
    """How much the log residuals and the log mean rise, from the lowest quarter of the cells to the top.

    Cells near zero are left out, as noise of one size is often cut off there.
    """
    errors = np.abs(values - mean)
    usable = np.flatnonzero(mean > 2 * np.median(errors))
    if len(usable) < FEWEST_CELLS:
        return 0.0, 0.0
    low, *_, high = np.array_split(usable[np.argsort(mean[usable])], 4)
    if np.median(errors[high] / mean[high]) < NOISELESS:
        return 0.0, 0.0
    of_errors, of_mean = (
        np.log((np.median(x[high]) + 1e-5) / (np.median(x[low]) + 1e-5)) for x in (errors, mean)
    )
    return of_errors, of_mean


def why_proportional(values: np.ndarray, rank: int, seed: int) -> str:
    """What shows that the noise grows with the signal. The text is empty unless it plainly does.

    A point fit leaves the smallest residuals where its loss looks most. So two losses are averaged.
    """
    seen = ~np.isnan(values)
    rank = _usable_rank(values, max(rank, LEAST_RANK))
    if rank < 1 or seen.sum() < FEWEST_CELLS or not (values > 0).any():
        return ""
    scaled = values / np.nanmean(np.abs(values))
    cells = np.ma.masked_invalid(scaled.clip(0))
    fits = (nmf(cells, rank, divergence=loss, iterations=400, seed=seed) for loss in ("euclidean", "kl"))
    of_errors, of_mean = np.mean([_growth(scaled[seen], (x.atoms @ x.weights)[seen]) for x in fits], axis=0)
    if np.exp(of_errors) < LEAST_WIDENING or 2 * of_errors < LEAST_POWER * of_mean:
        return ""
    return f"the residuals of its large cells are {np.exp(of_errors):.1f} times as wide as of its small ones"


def by_spread(values: np.ndarray, rank: int, seed: int) -> tuple[type[Cellwise], str]:
    """The likelihood of whole numbers, by their spread around a Poisson point fit, and the reason.

    A point fit's own misfit counts as spread. So the negative binomial is only a first guess here, which
    `is_overdispersed` checks against the sampled dispersion.
    """
    seen, rank = ~np.isnan(values), _usable_rank(values, rank)
    if rank < 1 or not (values > 0).any():
        return NegativeBinomial, ""
    fit = nmf(np.ma.masked_invalid(values), rank, iterations=400, seed=seed)
    mean = fit.atoms @ fit.weights
    cells = seen & (mean > min(0.5, mean.mean()))  # where the statistic has light tails
    freedom = cells.sum() * max(1 - rank * (sum(values.shape) - rank) / max(cells.sum(), 1), 0.25)
    dispersion = ((values - mean)[cells] ** 2 / mean[cells]).sum() / freedom
    if dispersion > 1 + MOST_SIGMAS * np.sqrt((2 + (1 / mean[cells]).mean()) / freedom):
        return NegativeBinomial, ""
    reason = f"the table holds whole numbers with {dispersion:.2g} times the variance of Poisson counts"
    are_counts = dispersion > LEAST_DISPERSION or values[seen].mean() < 1
    return Poisson if are_counts else Gaussian, reason


def is_overdispersed(mean: np.ndarray, precision: float, learnt: int) -> bool:
    """Whether a negative binomial of this precision can be told from Poisson's, on cells with these means.

    Each of the `learnt` components can fit one sample or one feature exactly, which then says nothing of the
    noise. So as many of the largest are left out. A missing cell has the mean zero.
    """
    evidence = (mean / (mean + precision)) ** 2 / 2
    for axis in (0, 1):
        left_out = min(learnt, evidence.shape[axis] // 2)
        evidence = evidence.take(np.argsort(-evidence.sum(axis=1 - axis))[left_out:], axis)
    return bool(evidence.sum() > LEAST_EVIDENCE)
