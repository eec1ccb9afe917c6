"""The weights of any samples on a fit's components, with their presence and their intervals.

A sample's answer depends on the fit and on that sample alone.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.support.arraylike import is_sparse, listed
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputWarning
from bgsnmf.support.parallel import thread_map
from bgsnmf.tables.fitting.new_samples import sampler
from bgsnmf.tables.fitting.new_samples.group_model import GroupModel, group_model
from bgsnmf.tables.fitting.new_samples.samples import UNKNOWN, Samples, recognised
from bgsnmf.tables.fitting.new_samples.solver import Mode, solve
from bgsnmf.tables.results.checks import checks_samples, unexplained_samples
from bgsnmf.tables.results.fitted_table import Draw, FittedTable
from bgsnmf.tables.results.sample_weights import SampleWeights, unsettled_note

NEEDED = 4  # standard deviations, by which a known component that the fit switched off must stand out
BATCH = 2**18  # cells at once
APPROXIMATE_DRAWS = 16  # of the components, from which an approximate interval takes the doubt about them
# What the intervals are of. It is made from weights (..., component) in the model's units.
Measure = Callable[[FittedTable, GroupModel, np.ndarray], np.ndarray]


class Solution(NamedTuple):
    """For some samples of one group, in the model's units. The components are those of its `GroupModel`."""

    rows: np.ndarray
    profiles: np.ndarray  # (component, feature)
    weights: np.ndarray  # (sample, component)
    summary: sampler.Summary

    def mean(self) -> np.ndarray:
        return self.weights @ self.profiles + MEAN_FLOOR


class _Batch:
    """Samples of one group, solved on the mean components or on those of one draw."""

    def __init__(
        self, fitted: FittedTable, model: GroupModel, samples: Samples, draw: Draw | None, measure: Measure
    ) -> None:
        self.fitted, self.model, self.samples = fitted, model, samples
        self.measure = partial(measure, fitted, model)
        profiles = model.profiles if draw is None else model.profiles_at(draw)
        self.likelihood = samples.likelihood(fitted, profiles, draw)
        self.totals = samples.sizes(fitted)[:, None] * fitted.table.shape[1]
        self.shares = np.tile(model.prior.share * ~model.unused, (len(self.totals), 1))

    def solved(self, shares: np.ndarray) -> Mode:
        return solve(self.likelihood, self.totals * shares, self.model.prior.shape)

    def _needed(self, mode: Mode) -> np.ndarray:
        """(sample, component): which of the unused known components a new sample cannot do without."""
        unused = self.model.unused
        is_new = self.samples.fitted_row[:, None] == UNKNOWN
        if not (unused.any() and is_new.any()):
            return np.zeros(self.shares.shape, bool)
        wider = self.solved(np.where(unused, 1 / len(unused), self.shares))
        stands_out = wider.weights**2 > NEEDED**2 * wider.variance
        # Components that are alike hide each other, so the change in the others is what shows the need.
        has_moved = (mode.weights - wider.weights) ** 2 > (2 * NEEDED) ** 2 * mode.variance
        moves_others = (has_moved & ~unused).any(axis=1)
        is_large = wider.weights > 0.1 * wider.weights.sum(axis=1, keepdims=True)
        return is_new & unused & (stands_out | (moves_others[:, None] & is_large))

    def _approximate_interval(self, mode: Mode, level: float) -> np.ndarray:
        """Gamma quantiles. The variance is that of the curvature, plus that of the mode over the draws."""
        shifts = []
        for draw in self.fitted.spread(APPROXIMATE_DRAWS):
            other = replace(self.likelihood, profiles=self.model.profiles_at(draw)[:, self.samples.used])
            shifts.append((mode.covariance @ other.slope(mode.weights)[..., None])[..., 0])
        variance = mode.variance + np.var(shifts, axis=0, ddof=1)
        shape = np.maximum(mode.weights**2 / (variance + 1e-300), self.model.prior.shape)
        return gammaincinv(shape, np.array([1 - level, 1 + level])[:, None, None] / 2) * mode.weights / shape

    def by_table(self, level: float | None) -> tuple[np.ndarray, sampler.Summary]:
        """Components are on or off for the whole table. But a new sample may need a known one that is off."""
        mode = self.solved(self.shares)
        needed = self._needed(mode)
        shares = np.where(needed, 1 / len(self.model.on), self.shares)
        mode = self.solved(shares) if needed.any() else mode
        presence = np.where(needed, 1, self.model.on)
        misses = np.zeros(len(shares), bool)
        if level is None:
            low = high = np.full(shares.shape, np.nan)
        elif self.fitted.is_approximate:
            # A sample's total is taken as known.
            factors = self.measure(mode.weights) / (mode.weights + 1e-300)
            low, high = self._approximate_interval(mode, level) * factors
        else:
            _, low, high, misses = sampler.summarised(
                self.fitted, self.model, self.samples, shares, mode.weights, level, self.measure
            )
        return mode.weights, sampler.Summary(presence, low * (shares > 0), high * (shares > 0), misses)

    def by_sample(self, level: float | None) -> tuple[np.ndarray, sampler.Summary]:
        """The weights are solved for just the components that the sample probably holds."""
        first = self.solved(self.shares * self.model.prior.prevalence).weights
        summary = sampler.summarised(
            self.fitted, self.model, self.samples, self.shares, first, level or 0.9, self.measure
        )
        return self.solved(self.shares * (summary.presence >= 0.5)).weights, summary


def _batches(samples: Samples, rows: np.ndarray, components: int) -> list[np.ndarray]:
    values = samples.table.values
    cells = np.diff(values.indptr)[rows] if is_sparse(values) else np.full(len(rows), values.shape[1])
    return np.split(rows, 1 + np.flatnonzero(np.diff(np.cumsum(cells + components**2 // 8) // BATCH)))


def solutions(
    fitted: FittedTable,
    samples: Samples,
    level: float | None = None,
    draw: Draw | None = None,
    measure: Measure = lambda fitted, model, weights: weights,
) -> Iterator[Solution]:
    """On the mean components, or on all those of one draw, the spare ones too."""
    for group in np.unique(samples.group).tolist():
        model = group_model(fitted, group, with_spare=draw is not None)

        def solution(rows: np.ndarray, model: GroupModel = model) -> Solution:
            batch = _Batch(fitted, model, samples.part(rows), draw, measure)
            found = batch.by_sample(level) if fitted.presence.has_spikes else batch.by_table(level)
            return Solution(rows, model.profiles if draw is None else model.profiles_at(draw), *found)

        members = np.flatnonzero(samples.group == group)
        yield from thread_map(solution, _batches(samples, members, len(model.on)))


def warn_of(fitted: FittedTable, samples: Samples, solved: list[Solution]) -> None:
    """Of new samples that the components do not explain, and of those whose draws miss the limits."""
    from sklearn.exceptions import ConvergenceWarning

    misses = np.zeros(len(samples.group), bool)
    for each in solved:
        misses[each.rows] = each.summary.misses
    if note := unsettled_note(misses, samples.table.row_labels):
        warnings.warn(f"{note} Their presences and intervals are rough.", ConvergenceWarning, stacklevel=5)
    if checks_samples(fitted) and (samples.fitted_row == UNKNOWN).any():
        fit = np.empty(samples.table.shape)
        for each in solved:
            fit[each.rows] = each.mean() * fitted.units
        for note in unexplained_samples(fitted, samples.table, fit):
            warnings.warn(note, InputWarning, stacklevel=5)


@entry
def sample_weights(fitted: FittedTable, samples: Samples, level: float | None = None) -> SampleWeights:
    """Without a level, there are no intervals."""
    samples = recognised(fitted, samples)
    solved = list(solutions(fitted, samples, level))
    warn_of(fitted, samples, solved)
    count = len(fitted.listed)
    weights, presence, low, high = figures = np.zeros((4, len(samples.group), count))
    for each in solved:
        masses = each.profiles[:count] @ fitted.units
        presence[each.rows] = each.summary.presence[:, :count]
        for whole, part in ((weights, each.weights), (low, each.summary.low), (high, each.summary.high)):
            whole[each.rows] = part[:, :count] * masses
    figures[:, samples.table.is_empty & ~samples.table.is_unmeasured] = 0
    return SampleWeights(samples.table.row_labels, fitted.listed_names, *figures).with_weights_inside()


def reported_weights(fitted: FittedTable, samples: Samples) -> np.ndarray:
    """The weights on the components that stayed on, with a warning if a sample holds another known one."""
    found, shown = sample_weights(fitted, samples), len(fitted.names)
    hidden = found.weights[:, shown:] > 0
    if hidden.any():
        names = listed(
            name for name, held in zip(found.components[shown:], np.any(hidden, axis=0), strict=True) if held
        )
        warnings.warn(
            f"{hidden.any(axis=1).sum():,} of these samples hold known components that no fitted sample held "
            f"({names}). transform has no column for those; weights_table(X) shows them.",
            InputWarning,
            stacklevel=4,
        )
    return found.weights[:, :shown]
