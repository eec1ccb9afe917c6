"""`likelihood="auto"`: choose from the data, and say why."""

import numpy as np

from bgsnmf.solvers.factorisation import nmf

MOST_SIGMAS = 4  # by which Pearson's statistic may pass its mean under a Poisson likelihood
LEAST_DISPERSION = 0.25  # of Poisson's variance: whole numbers that vary less are not counts
PILE = 10  # times more cells at the least value than just above it
LARGEST_COUNT = 2**24  # float32 holds no larger ones exactly


def choose_likelihood(values: np.ndarray, rank: int, seed: int) -> tuple[str, str]:
    """Counts are told apart by their spread around a Poisson point fit of up to `rank` components."""
    seen = ~np.isnan(values)
    if (values > np.floor(values)).any():
        return "gaussian", "the table holds fractions"
    if (values > LARGEST_COUNT).any():
        return "gaussian", "the values are too large for counts"
    least = np.nanmin(values)
    if least > 0 and (values == least).sum() > PILE * max((values == least + 1).sum(), 1):
        return "gaussian", f"the values are cut off at {least:g}, which counts never are"
    # The fit may use up half of the degrees of freedom, at most.
    rank = min(rank, int(seen.sum()) // (2 * sum(values.shape)))
    if rank < 1 or not (values > 0).any():
        return "negative-binomial", "the table holds counts, too few to measure their spread"
    fit = nmf(np.ma.masked_invalid(values), rank, iterations=400, seed=seed)
    mean = fit.atoms @ fit.weights
    cells = seen & (mean > min(0.5, mean.mean()))  # where the statistic has light tails
    freedom = cells.sum() * max(1 - rank * (sum(values.shape) - rank) / max(cells.sum(), 1), 0.25)
    dispersion = ((values - mean)[cells] ** 2 / mean[cells]).sum() / freedom
    reason = f"the table holds whole numbers with {dispersion:.2g} times the variance of Poisson counts"
    if dispersion > 1 + MOST_SIGMAS * np.sqrt((2 + (1 / mean[cells]).mean()) / freedom):
        return "negative-binomial", reason
    return "poisson" if dispersion > LEAST_DISPERSION else "gaussian", reason
