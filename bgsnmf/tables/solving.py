"""The weights of any samples on a fit's components, with their presence and their intervals."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from bgsnmf.bayes.model.likelihoods.by_name import sample_sizes
from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.bayes.reading.components import Components
from bgsnmf.tables import sample_presence
from bgsnmf.tables.approximating import approximate_weights
from bgsnmf.tables.fitted import Draw, FactoredTable
from bgsnmf.tables.table import Table
from bgsnmf.tables.weighting import weights_of

NEEDED = 4  # standard deviations, by which a known component that the fit switched off must stand out


class Solution(NamedTuple):
    """For samples of one group, in the model's units.

    The components are the `listed` ones, then the group's own.
    """

    rows: np.ndarray
    profiles: np.ndarray  # (component, feature)
    weights: np.ndarray  # (sample, component)
    presence: np.ndarray
    interval: np.ndarray | None  # (2, sample, component), if a level was given


class _Dictionary(NamedTuple):
    """The components that samples of one group may hold. Each array has a row for each."""

    profiles: np.ndarray
    shares: (
        np.ndarray
    )  # the mean of a weight's prior, over the sample's total. It is zero for one that is off.
    on: np.ndarray
    sources: list[
        tuple[Components, np.ndarray, Any]
    ]  # the draws, the components taken, and the fit's samples


def _dictionary(fitted: FactoredTable, number: int | None, draw: Draw | None) -> _Dictionary:
    """A sample of unknown group may use the individual components of every group."""
    common, individual = fitted.posterior.common, fitted.posterior.individual
    own = individual if number is None else individual[number : number + 1]
    sources: list[Any] = [(common, fitted.listed, slice(None) if number is None else fitted.group == number)]
    sources += [(each, each.kept, slice(None)) for each in own]
    if draw is not None:
        sources = [(each, np.arange(each.on.shape[2]), rows) for each, _, rows in sources]

    def joined(field: str) -> np.ndarray:
        arrays = [(getattr(each, field), chosen) for each, chosen, _ in sources]
        return np.concatenate(
            [(x.mean(axis=(0, 1), dtype=float) if draw is None else x[draw])[k] for x, k in arrays]
        )

    shares, count = np.maximum(joined("shares"), 1e-9).astype(float), len(sources[0][1])
    shares[count:] /= len(own)
    if draw is None:
        shares[len(common.kept) : count] = 0
    return _Dictionary(joined("profiles").astype(float), shares, joined("on"), sources)


def _stored_draws(dictionary: _Dictionary) -> np.ndarray:
    """(draw, component, sample), for the fit's own samples of the group."""
    weights = np.concatenate(
        [each.weights[:, :, k][..., rows] for each, k, rows in dictionary.sources], axis=2
    )
    return weights.reshape(-1, *weights.shape[2:])


def _quantiles(draws: np.ndarray, level: float | None) -> np.ndarray | None:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0).mT if level else None


def _gamma_interval(mean: np.ndarray, variance: np.ndarray, level: float | None) -> np.ndarray | None:
    if not level:
        return None
    shape = np.where(mean > 0, mean**2 / (variance + 1e-300), 1)
    return np.stack([gammaincinv(shape, (1 + side * level) / 2) * mean / shape for side in (-1, 1)])


class _GroupSolver:
    def __init__(self, fitted: FactoredTable, table: Table, number: int | None, draw: Draw | None) -> None:
        self.fitted, self.table, self.number, self.with_variance = fitted, table, number, False
        self.dictionary = _dictionary(fitted, number, draw)
        self.precision = fitted.precision_for(
            table, None if number is None else np.full(table.shape[0], number), draw
        )

    def _newton(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fitted, profiles = self.fitted, self.dictionary.profiles
        if fitted.method == "variational":
            return approximate_weights(fitted, self.table, profiles, shares, self.with_variance)
        values = self.table.values / fitted.units
        totals = sample_sizes(values, fitted.table.values / fitted.units) * values.shape[1]
        return weights_of(values, profiles, totals[:, None] * shares, self.precision, fitted.cells)

    def by_table(
        self, is_fitted: bool, level: float | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Components are on or off for the whole table. But a new sample may need a known one that is off."""
        shares, presence = self.dictionary.shares, np.tile(self.dictionary.on, (self.table.shape[0], 1))
        self.with_variance = not is_fitted and bool(level or not shares.all())
        weights, variances = self._newton(shares)
        if not is_fitted and not shares.all():
            wider, spread = self._newton(np.where(shares > 0, shares, 1 / len(shares)))
            # Components that are alike hide each other, so the fit without them is what shows the need.
            residuals = (weights - wider) * (shares > 0)
            needed = (shares == 0) & (
                (wider**2 > NEEDED**2 * spread)
                | (
                    (residuals**2 > 4 * NEEDED**2 * variances).any(axis=1, keepdims=True)
                    & (wider > 0.1 * wider.sum(axis=1, keepdims=True))
                )
            )
            if needed.any():
                weights, variances = self._newton(np.where(needed, 1 / len(shares), shares))
                presence[needed] = 1
        if is_fitted and level:
            return weights, presence, _quantiles(_stored_draws(self.dictionary), level)
        return weights, presence, _gamma_interval(weights, variances, level)

    def by_sample(
        self, is_fitted: bool, level: float | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The weights are solved anew for the components that the sample probably holds."""
        fitted, table, usage = self.fitted, self.table, []
        totals = np.nansum(np.abs(fitted.table.values / fitted.units), axis=1) + 1e-9
        for place, (each, chosen, rows) in enumerate(self.dictionary.sources):
            members = (
                rows if place == 0 else fitted.group == (place - 1 if self.number is None else self.number)
            )
            shares = each.weights.mean(axis=(0, 1))[chosen][:, rows] / totals[members]
            held = (each.weights > 0).mean(axis=(0, 1))[chosen][:, rows]
            usage.append(sample_presence.hyperparameters(fitted.priors, held, shares))
        prevalence, rate = map(np.concatenate, zip(*usage, strict=True))
        if is_fitted:
            batches: Any = [_stored_draws(self.dictionary)]
        else:
            tau = fitted.posterior.noise_precision.mean(axis=(0, 1))
            given = (
                self.dictionary.profiles,
                prevalence,
                rate,
                tau.mean(axis=0) if self.number is None else tau[self.number % len(tau)],
            )
            starts = range(0, table.shape[0], sample_presence.BATCH)
            batches = (
                sample_presence.draws_for(fitted, table.part(slice(n, n + starts.step)), *given)
                for n in starts
            )
        found = [((draws > 0).mean(axis=0).T, _quantiles(draws, level)) for draws in batches]
        presence = np.concatenate([each[0] for each in found])
        interval = np.concatenate([each[1] for each in found], axis=1) if level else None  # type: ignore[arg-type]
        return self._newton((presence >= 0.5) / rate)[0], presence, interval


def solutions(
    fitted: FactoredTable,
    table: Table,
    group: np.ndarray | None,
    level: float | None = None,
    draw: Draw | None = None,
) -> Iterator[Solution]:
    """Solve the samples group by group, on the mean components or on those of one draw."""
    is_fitted = table.has_values_of(fitted.table) and (group is None or np.array_equal(group, fitted.group))
    if is_fitted and (fitted.presence == "sample" or level):
        group = fitted.group
    table = table.dense() if fitted.method == "sampling" else table
    for number in [None] if group is None else np.unique(group).tolist():
        rows = np.arange(table.shape[0]) if group is None else np.flatnonzero(group == number)
        solver = _GroupSolver(
            fitted, table if len(rows) == table.shape[0] else table.part(rows), number, draw
        )
        solve = solver.by_sample if fitted.presence == "sample" else solver.by_table
        yield Solution(rows, solver.dictionary.profiles, *solve(is_fitted, level))


class SampleWeights(NamedTuple):
    """(sample, listed component), in the table's units."""

    weights: np.ndarray
    presence: np.ndarray
    interval: np.ndarray


def sample_weights(fitted: FactoredTable, solved: list[Solution]) -> SampleWeights:
    count, samples = len(fitted.listed), sum(len(each.rows) for each in solved)
    weights, presence, *interval = np.zeros((4, samples, count))
    for each in solved:
        masses = each.profiles[:count] @ fitted.units
        weights[each.rows], presence[each.rows] = each.weights[:, :count] * masses, each.presence[:, :count]
        for side in range(2) if each.interval is not None else ():
            interval[side][each.rows] = each.interval[side, :, :count] * masses  # type: ignore[index]
    return SampleWeights(weights, presence, np.stack(interval))


def fit_of(fitted: FactoredTable, solved: list[Solution]) -> np.ndarray:
    """The mean of every cell, in the table's units."""
    fit = np.empty((sum(len(each.rows) for each in solved), len(fitted.units)))
    for each in solved:
        fit[each.rows] = (each.weights @ each.profiles + MEAN_FLOOR) * fitted.units
    return fit
