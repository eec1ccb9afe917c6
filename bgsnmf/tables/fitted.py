"""All that a fit of a table keeps, and what follows from its draws."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from bgsnmf.bayes.components import Posterior
from bgsnmf.bayes.diagnostics import Diagnostics
from bgsnmf.bayes.likelihoods.cellwise import MEAN_FLOOR, Cellwise
from bgsnmf.tables.layout import LIKELIHOODS, feature_means, sample_sizes
from bgsnmf.tables.table import Table
from bgsnmf.tables.weighting import weights_of

SCORE_FOLDS = 5
IMPUTING_DRAWS = 16  # for samples that the fit did not see


@dataclass(frozen=True, eq=False)
class Fitted:
    """Weights are in the table's order of rows. They and the noise are for the table divided by `unit`."""

    table: Table
    group: np.ndarray  # each sample's, as a number
    groups: list | None  # their labels
    known: list  # the labels of the known components, which are the first of the common ones
    likelihood: str
    unit: float
    posterior: Posterior
    diagnostics: Diagnostics

    @property
    def kind(self) -> Cellwise:
        return LIKELIHOODS[self.likelihood](None, None)

    @property
    def size(self) -> tuple[int, ...]:
        """Chains and stored draws."""
        return self.posterior.log_likelihood.shape

    @property
    def names(self) -> list[str]:
        """Of the common components that stayed on."""
        kept = self.posterior.common.kept
        return [str(self.known[k]) if k < len(self.known) else f"component{n}" for n, k in enumerate(kept)]

    def spread(self, count: int) -> list[tuple[int, ...]]:
        """The (chain, draw) of `count` draws, evenly spaced."""
        places = np.linspace(0, np.prod(self.size) - 1, count).round().astype(int)
        return list(zip(*np.unravel_index(places, self.size), strict=True))

    def mean(self, draw: tuple[int, ...]) -> np.ndarray:
        """(sample, feature), under one draw."""
        common = self.posterior.common
        mean = common.weights[draw].T @ common.profiles[draw]
        for group, own in enumerate(self.posterior.individual):
            if own.on.size:
                mean[self.group == group] += own.weights[draw].T @ own.profiles[draw]
        return mean + np.float32(MEAN_FLOOR)

    def precision(self, draw: tuple[int, ...]) -> np.ndarray:
        """(sample, feature), under one draw."""
        tau = self.posterior.noise_precision[draw]
        return np.broadcast_to(tau[self.group] if len(tau) > 1 else tau, self.table.values.shape)

    def solved(
        self, values: np.ndarray, group: np.ndarray | None, draw: tuple[int, ...] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights of any samples on the common components, and their fit, in the table's units.

        The components are one draw's, or else the means of those that stayed on. A sample of unknown
        group may use the individual components of every group.
        """

        def one(array: np.ndarray) -> np.ndarray:
            return (array.mean(axis=(0, 1), dtype=float) if draw is None else array[draw]).astype(float)

        sets = []
        for each in (self.posterior.common, *self.posterior.individual):
            used = each.kept if draw is None else slice(None)
            sets.append((one(each.profiles)[used], np.maximum(one(each.shares)[used], 1e-9)))
        tau = one(self.posterior.noise_precision)
        totals = sample_sizes(values, feature_means(self.table.values)) * values.shape[1] / self.unit
        weights, fit = np.empty((len(values), len(sets[0][0]))), np.empty(values.shape)
        for number in [None] if group is None else np.unique(group):
            rows = slice(None) if group is None else group == number
            own = [(a, s / (len(sets) - 1)) for a, s in sets[1:]] if number is None else [sets[1 + number]]
            profiles, shares = (np.concatenate(each) for each in zip(sets[0], *own, strict=True))
            precision = tau.mean(axis=0) if number is None else tau[number % len(tau)]
            found = weights_of(
                values[rows] / self.unit, profiles, np.outer(totals[rows], shares), precision, self.kind
            )
            weights[rows], fit[rows] = found[:, : weights.shape[1]], found @ profiles
        return weights * self.unit, fit * self.unit

    def held_out_density(self, values: np.ndarray, group: np.ndarray | None) -> float:
        """The mean log density of the cells, each predicted from other features of its sample."""
        fold, mean = np.arange(values.shape[1]) % SCORE_FOLDS, np.empty(values.shape)
        for left_out in (fold == each for each in np.unique(fold)):
            mean[:, left_out] = self.solved(np.where(left_out, np.nan, values), group)[1][:, left_out]
        tau, seen = self.posterior.noise_precision.mean(axis=(0, 1)), ~np.isnan(values)
        tau = np.broadcast_to(tau.mean(axis=0) if group is None else tau[group % len(tau)], values.shape)[
            seen
        ]
        x, at, precision = (
            jnp.asarray(each, float)
            for each in (values[seen] / self.unit, mean[seen] / self.unit + MEAN_FLOOR, tau)
        )
        return float(
            (self.kind.log_kernel(x, at, precision) + self.kind.log_peak(x, precision)).mean()
            - np.log(self.unit)
        )

    def expected(self, values: np.ndarray, group: np.ndarray | None) -> np.ndarray:
        """The mean of every cell: the posterior's own for the fitted table, and near it for any other."""
        if np.array_equal(values, self.table.values, equal_nan=True):
            return (
                sum((self.mean(draw) for draw in np.ndindex(self.size)), np.zeros(()))
                * self.unit
                / np.prod(self.size)
            )
        return (
            sum((self.solved(values, group, draw)[1] for draw in self.spread(IMPUTING_DRAWS)), np.zeros(()))
            / IMPUTING_DRAWS
        )


def shortest_interval(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Of (chain, draw, ...) on [0, ∞). Where the density is highest at zero, the interval starts there."""
    ordered = np.sort(draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:]), axis=0)
    ordered = np.concatenate([np.zeros_like(ordered[:1]), ordered])
    inside = min(int(np.ceil(level * len(ordered))), len(ordered) - 1)
    widths = ordered[inside:] - ordered[:-inside]
    # Among the draws nearest zero the widths differ by chance alone, so a gain of under 1 % is none.
    first = np.where(widths[0] <= 1.01 * widths.min(axis=0), 0, widths.argmin(axis=0))[None]
    low, high = (np.take_along_axis(ordered, at, 0)[0] for at in (first, first + inside))
    return np.where(ordered[1] == ordered[-1], high, low), high
