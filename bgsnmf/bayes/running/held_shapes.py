"""Exact draws of α and β for bases that are held. They depend on nothing else, so no chain is needed.

A held basis is often so near its prior mean that α is in the hundreds. Small steps would take long to get
there.
"""

import numpy as np
from scipy.special import gammaln

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.reading.summaries import Arrays

POINTS = 200  # of each grid, on the logarithm of α above its floor
NEGLIGIBLE = 18  # below the highest log density


def _shape_and_rate(
    rng: np.random.Generator, problem: Problem, space: str, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each is (basis, draw). The density is that of `conditionals.GammaShape`, here in float64."""
    priors = problem.settings.priors
    bases = int(np.prod(problem.site_shapes()[f"{space}_shape"]))
    floor, decay = priors.basis_shape(space)
    rate_shape, rate_rate = priors.basis_rate
    entries = (np.asarray(problem.held[space], float) / np.asarray(problem.basis_scale(space))).reshape(
        bases, -1
    )
    number = entries.shape[1]
    log_total = np.log(entries).sum(axis=1, keepdims=True)
    total = rate_rate + entries.sum(axis=1, keepdims=True)

    def relative_log_density(grid: np.ndarray) -> np.ndarray:
        alpha = floor + np.exp(grid)
        of_rate = gammaln(rate_shape + number * alpha) - number * alpha * np.log(total)
        found = grid + alpha * (log_total - decay) - number * gammaln(alpha) + of_rate
        return found - found.max(axis=1, keepdims=True)

    grid = np.tile(np.linspace(-20, 15, POINTS), (bases, 1))
    for _ in range(2):  # each grid covers just the part of the last that matters
        matters = np.ma.masked_where(relative_log_density(grid) < -NEGLIGIBLE, grid)
        step = grid[:, 1] - grid[:, 0]
        grid = np.linspace(matters.min(axis=1).data - step, matters.max(axis=1).data + step, POINTS, axis=1)
    density = np.exp(relative_log_density(grid))
    below = np.cumsum(density, axis=1) - density / 2
    drawn = [
        np.interp(rng.uniform(0, each[-1], count), each, own) for each, own in zip(below, grid, strict=True)
    ]
    alpha = floor + np.exp(drawn)
    return alpha, rng.gamma(rate_shape + number * alpha) / total


def with_exact_held_shapes(rng: np.random.Generator, problem: Problem, records: Arrays) -> Arrays:
    """For a problem whose subspaces are each held whole or not at all, and whose features have no rates."""
    records, count = dict(records), records["total_log_likelihood"].size
    for space in problem.held:
        for kind, drawn in zip(("shape", "rate"), _shape_and_rate(rng, problem, space, count), strict=True):
            records[f"{space}_{kind}"] = drawn.T.reshape(records[f"{space}_{kind}"].shape).astype(np.float32)
    return records
