"""Tables drawn from the prior and from the posterior."""

import numpy as np
from scipy import stats

from bgsnmf.bayes.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.tables.fitted import Fitted
from bgsnmf.tables.layout import Layout


def _room_for(draws: int, shape: tuple[int, ...]) -> np.ndarray:
    if 4 * checks.count("draws", draws) * np.prod(shape, dtype=float) > checks.MAX_STORED_BYTES:
        raise InputError(
            f"{draws:,} tables of {shape} would pass the limit of {checks.MAX_STORED_BYTES >> 30} GB"
        )
    return np.empty((draws, *shape), np.float32)


def from_posterior(fitted: Fitted, draws: int, rng: np.random.Generator) -> np.ndarray:
    tables = _room_for(draws, fitted.table.values.shape)
    for table, draw in zip(tables, fitted.spread(draws), strict=True):
        table[:] = fitted.kind.variates(rng, fitted.mean(draw), fitted.precision(draw)) * fitted.unit
    return tables


def from_prior(layout: Layout, features: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Given the table's mean: the prior spreads that over eighteen decades, and the data settles it."""
    problem, cells = layout.problem, layout.problem.likelihood
    priors, shapes = problem.settings.priors, problem.site_shapes()
    tables, real = _room_for(draws, (len(layout.order), features)), np.asarray(problem.valid) > 0

    def gamma(shape: object, rate: object, site: str) -> np.ndarray:
        return rng.gamma(shape, size=shapes[site]) / rate  # type: ignore[call-overload]

    level = stats.gamma(priors.sparsity_rate[0], scale=1 / priors.sparsity_rate[1])
    for table in tables:
        state = {site: gamma(*priors.noise_precision, site) for site in cells.noise_shapes(problem)}
        for space in ("common", "individual"):
            bases, rows = f"{space}_bases", f"{space}_sparsity"
            (floor, decay), each = priors.basis_shape(space), shapes[f"{space}_shape"]
            alpha, beta = floor + rng.exponential(1 / decay, each), gamma(*priors.basis_rate, f"{space}_rate")
            axes = tuple(range(len(each), 3))
            state[bases] = gamma(np.expand_dims(alpha, axes), np.expand_dims(beta, axes), bases)
            delta = level.ppf(rng.uniform(level.cdf(problem.settings.lowest_level), 1, shapes[rows]))
            sparsity = gamma(priors.sparsity_shape[0] + gamma(1, priors.sparsity_shape[1], rows), delta, rows)
            rate = problem.weight_rate(space, sparsity)  # type: ignore[arg-type]
            state[f"{space}_weights"] = gamma(1, np.asarray(rate), f"{space}_weights")
        parts = problem.parts(problem.with_held(state))  # type: ignore[arg-type]
        mean = np.asarray(sum(parts.values()), float)[real][:, :features]
        mean *= cells.sizes[real].mean() / mean.mean()  # type: ignore[attr-defined]
        precision = np.broadcast_to(cells.precision(problem, state), problem.data.shape)[real][:, :features]  # type: ignore[attr-defined]
        table[layout.order] = cells.variates(rng, mean + MEAN_FLOOR, precision) * layout.unit  # type: ignore[attr-defined]
    return tables
