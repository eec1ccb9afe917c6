"""A catalogue that is not exact: how far the known components lie from their entries, in one cohort.

Each entry has a deviation δ ~ Normal(0, s² (entry + floor)), on the scale at which the entry's mean is one.
Given the weights and the noise's variance, δ has a Gaussian posterior for each feature, and the spread s has
a marginal likelihood in closed form. Chains and these estimates take turns, as in stochastic EM.

`training/soft_catalogue.py` chooses the constants of `Course`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import nnls

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.support.compiling import tuned_jit

PLAINLY = 6  # standard deviations, by which the samples' residuals must agree for any entry to move
SPREADS = np.geomspace(1e-3, 1, 91)  # the values of s that are compared
LEAST_KEPT = 0.1  # of any value of an entry
# Tempering scatters the weights, and the noise takes that scatter up. It must stay a small part of the noise.
MOST_SCATTER = 0.5


@dataclass(frozen=True)
class Course:
    """The first steps are hotter, and leave out small shares. Else these would go on hiding the deviation."""

    floor: float = 0.3
    # Above this, components drop out and the others' deviations stand in for them, which raises it further.
    most_temperature: float = 3.0
    heat: float = 2.0  # the first steps' temperature, over the learnt one
    small_share: float = 0.05  # times s
    hot_steps: int = 40
    steps: int = 50
    sweeps: int = 5  # of each chain, in a step


COURSE = Course()


class Softening(NamedTuple):
    """Where the estimates stand after some steps."""

    bases: np.ndarray  # (known component, feature): the moved entries, at mean one
    spread: float
    temperature: float  # for the next step, or for the posterior after the last
    steps: int

    @staticmethod
    def exact(entries: np.ndarray) -> "Softening":
        return Softening(entries.astype(np.float32), 0.0, 1.0, COURSE.steps)

    @property
    def is_final(self) -> bool:
        return self.steps >= COURSE.steps


def softened_problem(problem: Problem, softening: Softening | None) -> Problem:
    """It always has a temperature, so that all stages of a fit share their compiled code."""
    temperature = np.full(problem.valid.shape, softening.temperature if softening else 1, np.float32)
    held = {"common": softening.bases[:, None]} if softening else problem.held
    return replace(problem, held=held, likelihood=replace(problem.likelihood, temperature=temperature))


class _Fit(NamedTuple):
    """One chain's fit of the real samples. Each array has a row for each."""

    weights: np.ndarray  # of the known components
    unexplained: np.ndarray  # the data, less what the learnt components explain
    precision: np.ndarray  # zero for a missing cell
    noise_precision: np.ndarray  # the same, but counts have Poisson's


@tuned_jit
def _factors_and_noise(problem: Problem, state: State) -> tuple[Array, ...]:
    cells = problem.likelihood.given(state)
    mean = problem.fitted(state) + 0.5 * cells.counts  # rare counts would else rule alone
    variance = jnp.broadcast_to(cells.variance(mean, cells.precision(problem, state)), mean.shape)
    bases, weights = cells.side_by_side(problem, state)
    return bases, weights, cells.seen / variance, cells.seen / (mean if cells.counts else variance)


def _refitted(problem: Problem, state: State, least_share: float) -> _Fit:
    """The weights are solved for the components that the draw has, so they lack the scatter of a draw."""
    bases, drawn, precision, of_noise = (np.asarray(x, float) for x in _factors_and_noise(problem, state))
    data = np.asarray(problem.data, float)
    known = problem.held_count("common")
    real = problem.valid > 0
    weights, unexplained = [], []
    for segment, frame in np.argwhere(real):
        own = drawn[segment, :, frame]
        cells = data[segment, frame]
        scale = precision[segment, frame] ** 0.5
        # Learnt components keep their drawn weights, so that those which are off stay off.
        rest = cells - own[known:] @ bases[segment, known:]
        held = np.flatnonzero(own[:known] > least_share * own.sum())
        weights.append(np.zeros(known))
        if len(held):
            weights[-1][held] = nnls((bases[segment, held] * scale).T, rest * scale, maxiter=100 * known)[0]
        unexplained.append(rest)
    return _Fit(np.array(weights), np.array(unexplained), precision[real], of_noise[real])


def _products(weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(feature, component, component): the sum over the samples of each cell times two of their weights."""
    return np.stack([(cells * column[:, None]).T @ weights for column in weights.T], axis=1)


def _agreement(fit: _Fit, entries: np.ndarray) -> float:
    """The score test of s > 0, without any sample's product with itself.

    So noise of any size or shape cannot pass for a deviation, as long as each sample has its own.
    """
    used = fit.weights.any(axis=0)
    if not used.any():
        return 0.0
    weights = fit.weights[:, used]
    variances = entries[used].T + COURSE.floor
    pulls = (fit.unexplained - fit.weights @ entries) * fit.precision
    of_itself = pulls**2 * (weights**2 @ variances.T)
    score = ((pulls.T @ weights) ** 2 * variances).sum() - of_itself.sum()
    squares = (_products(weights, pulls**2) ** 2 * variances[:, None] * variances[..., None]).sum()
    return float(score / np.sqrt(2 * (squares - (of_itself**2).sum()) + 1e-9 * squares + 1e-300))


def is_inexact(problem: Problem, states: list[State]) -> bool:
    """Whether the samples miss the held components in the same way, under most of these states."""
    entries = np.asarray(problem.held["common"][:, 0], float)
    return bool(np.median([_agreement(_refitted(problem, each, 0), entries) for each in states]) > PLAINLY)


def _deviations(fits: list[_Fit], entries: np.ndarray) -> tuple[np.ndarray, float]:
    """The posterior mean of δ, at the spread of the highest marginal likelihood, and that spread."""
    used = np.any([each.weights.any(axis=0) for each in fits], axis=0)
    deviations = np.zeros(entries.shape)
    scales = np.sqrt(entries[used].T + COURSE.floor)
    if not used.any():
        return deviations, SPREADS[0]
    gram = np.mean([_products(each.weights[:, used], each.precision) for each in fits], axis=0)
    pulls = [((x.unexplained - x.weights @ entries) * x.precision).T @ x.weights[:, used] for x in fits]
    curvatures, directions = np.linalg.eigh(gram * scales[:, None] * scales[..., None])
    curvatures = curvatures.clip(0)
    along = np.einsum("fkd,fk->fd", directions, np.mean(pulls, axis=0) * scales)
    evidence = [(along**2 / (curvatures + s**-2) - np.log1p(curvatures * s**2)).sum() for s in SPREADS]
    spread = SPREADS[np.argmax(evidence)]
    deviations[used] = (scales * np.einsum("fkd,fd->fk", directions, along / (curvatures + spread**-2))).T
    return deviations, float(spread)


def _temperature(fit: _Fit, entries: np.ndarray, spread: float, heat: float) -> float:
    """The factor by which the deviations widen the noise of the median sample."""
    cells = np.maximum((fit.precision > 0).sum(axis=1), 1)
    deviation = spread**2 * fit.weights**2 @ (entries + COURSE.floor)
    widening = np.sqrt(1 + np.median((deviation * fit.noise_precision).sum(axis=1) / cells))
    most = MOST_SCATTER * np.median(cells) / max(np.median((fit.weights > 0).sum(axis=1)), 1)
    return float(max(min(heat * min(widening, COURSE.most_temperature), most), 1))


def softened(problem: Problem, states: list[State], entries: np.ndarray, last: Softening | None) -> Softening:
    """The next estimates, from states that were drawn under the last. `entries` are as they were given."""
    steps = last.steps + 1 if last else 1
    is_hot = steps < COURSE.hot_steps
    least_share = COURSE.small_share * last.spread if last and is_hot else 0
    fits = [_refitted(problem, each, least_share) for each in states]
    deviations, spread = _deviations(fits, entries)
    moved = np.maximum(entries + deviations, LEAST_KEPT * entries)
    temperatures = [_temperature(each, entries, spread, COURSE.heat if is_hot else 1) for each in fits]
    moved = (moved / moved.mean(axis=1, keepdims=True)).astype(np.float32)
    return Softening(moved, spread, float(np.mean(temperatures)), steps)
