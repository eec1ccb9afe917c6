"""The likelihoods of a table by their names, and the sample sizes that scale their weights."""

import numpy as np

from bgsnmf.bayes.model.likelihoods.cellwise import NOISES, Cellwise
from bgsnmf.bayes.model.likelihoods.gaussian import Gaussian
from bgsnmf.bayes.model.likelihoods.negative_binomial import NegativeBinomial
from bgsnmf.bayes.model.likelihoods.poisson import Poisson
from bgsnmf.bayes.model.likelihoods.student import Student
from bgsnmf.support import checks

LIKELIHOODS: dict[str, type[Cellwise]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "student": Student,
}


def feature_means(values: np.ndarray) -> np.ndarray:
    """The mean size of each column's cells. A column that was never observed gets the mean of the others."""
    counts = (~np.isnan(values)).sum(axis=0)
    means = np.nansum(np.abs(values), axis=0) / np.maximum(counts, 1)
    return np.where(counts > 0, means, means.sum() / max(np.count_nonzero(counts), 1))


def sample_sizes(values: np.ndarray, fitted_values: np.ndarray) -> np.ndarray:
    """Each sample's mean over all features, as if none were missing.

    A tenth of a usual cell of the fitted table is added, so that an empty sample has a size. "Usual" is a
    median, which one huge sample cannot move.
    """
    profile, observed = feature_means(fitted_values), ~np.isnan(fitted_values)
    means = np.nansum(np.abs(fitted_values), axis=1) / np.maximum(observed.sum(axis=1), 1)
    usual = np.median(means[means > 0]) if means.any() else 1.0
    relative = profile / profile.mean() if profile.any() else np.ones(len(profile))
    return (np.nansum(np.abs(values), axis=1) + 0.1 * usual) / (~np.isnan(values) @ relative + 0.1)


def table_likelihood(
    name: str, cells: np.ndarray, noise: str, stated_precision: np.ndarray | None = None
) -> Cellwise:
    """`cells` is (segment, frame, feature), with NaN for missing cells and for padding."""
    kind = LIKELIHOODS[checks.choice("likelihood", name, LIKELIHOODS)]
    rows = cells.reshape(-1, cells.shape[2]).astype(float)
    sizes = sample_sizes(rows, rows).reshape(cells.shape[:2]).astype(np.float32)
    return kind(~np.isnan(cells), sizes, checks.choice("noise", noise, NOISES), stated_precision)
