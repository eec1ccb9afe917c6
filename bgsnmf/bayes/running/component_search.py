"""A warm-up step for tables: look for a better set of common components, by point fits.

A chain does not leave a mode in which a component is split in two, or in which two are merged. Moves that
drop, add or replace a component can. They use one chain's state and random numbers, so chains stay
independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.running.component_moves import Mixture, dropped, factors_of, mixture_of
from bgsnmf.bayes.running.point_fit import movable, refitted
from bgsnmf.bayes.running.start import OFF
from bgsnmf.support.parallel import stop_if_cancelled

ITERATIONS = 100  # of the point fit of a trial
PATIENCE = 2  # rounds of all moves without a gain, after which the search ends
LEAST_GAIN = 0.1  # of a component's price. A smaller gain may come from the further iterations alone.
LOG = []


class Candidate(NamedTuple):
    mixture: Mixture
    score: float  # the log likelihood, less the price of the components


Move = Callable[[Mixture, int], Mixture | None]  # of a mixture, and the rounds since the last gain


class ComponentSearch:
    def __init__(self, problem: Problem, noise: State, price: float, rng: np.random.Generator) -> None:
        """`price` is the gain in the log likelihood that a component must bring."""
        self.problem, self.noise, self.price, self.rng = problem, noise, price, rng
        self.cells = jax.device_get(problem.likelihood)
        precision = self.cells.precision(problem, noise)
        self.data, self.seen, self.precision = (
            np.broadcast_to(cells, problem.data.shape)[np.asarray(problem.valid) > 0]
            for cells in (problem.data, self.cells.seen, precision)
        )

    def refit(self, mixture: Mixture, iterations: int) -> Candidate:
        stop_if_cancelled()
        problem, (common, individual) = self.problem, np.split(mixture.on, [self.problem.settings.common])
        weights = np.where(mixture.on, mixture.weights, OFF * mixture.sizes[:, None])
        factors = factors_of(problem, mixture._replace(weights=weights))
        moving = movable(problem, common=common, individual=individual.reshape(problem.groups, -1))
        fit = jax.device_get(refitted(problem, factors, self.noise, moving, iterations))
        score = np.nan_to_num(float(fit.log_likelihood), nan=-np.inf) - self.price * mixture.on.sum()
        return Candidate(mixture_of(problem, fit.factors)._replace(on=mixture.on), score)

    def _information(self, mean: np.ndarray) -> np.ndarray:
        """What each cell says about its mean."""
        between = (mean + np.abs(self.data)) / 2 + 1e-12
        return self.seen * self.cells.residual_weight(self.data, between, self.precision)

    def _choices(self, mixture: Mixture) -> np.ndarray:
        """The components that the search may change."""
        return mixture.is_free & (np.arange(len(mixture.on)) < self.problem.settings.common)

    def drop(self, mixture: Mixture, idle: int) -> Mixture | None:
        information = mixture.weights.T**2 @ self._information(mixture.weights @ mixture.bases)
        return dropped(mixture, information, self._choices(mixture), idle)

    def add(self, mixture: Mixture, idle: int) -> Mixture | None:
        """One more component: what a badly fitted sample has in excess, or a half of its largest one."""
        spare = np.flatnonzero(self._choices(mixture) & ~mixture.on)
        if not len(spare):
            return None
        mixture, new = mixture.copy(), spare[0]
        bases, weights = mixture.bases, mixture.weights
        mean = weights @ bases
        excess = np.maximum(self.data - mean, 0) * self.seen
        misfits = (self._information(mean) * excess**2).sum(axis=1, dtype=float) ** 2 + 1e-30
        sample = self.rng.choice(len(misfits), p=misfits / misfits.sum())
        amounts = weights[sample] * bases.sum(axis=1) * mixture.on * self._choices(mixture)
        if idle % 2 and amounts.any():
            largest = amounts.argmax()
            bases[new] = bases[largest] * self.rng.lognormal(0, 0.3, bases.shape[1])
            weights[:, new] = weights[:, largest] * self.rng.uniform(0.2, 0.8, len(weights))
            weights[:, largest] -= weights[:, new]
        else:
            bases[new] = excess[sample] / (excess[sample].mean() + 1e-30) + 0.1
            weights[:, new] = 0.05 * mixture.sizes
        mixture.on[new] = True
        return mixture

    def swap(self, mixture: Mixture, idle: int) -> Mixture | None:
        fewer = self.drop(mixture, idle)
        return None if fewer is None else self.add(fewer, idle)

    def _is_better(self, trial: Candidate, best: Candidate) -> bool:
        has_fewer = trial.mixture.on.sum() < best.mixture.on.sum()
        return trial.score >= best.score + (0 if has_fewer else LEAST_GAIN * self.price)

    def run(self, mixture: Mixture, trials: int) -> Mixture:
        """The best mixture that so many trials find. Each move is repeated for as long as it gains."""
        best, idle = self.refit(mixture, 3 * ITERATIONS), 0
        while idle < PATIENCE:
            score = best.score
            for move in (self.drop, self.add, self.swap):
                while trials > 0 and (moved := move(best.mixture, idle)):
                    trials -= 1
                    trial = self.refit(moved, ITERATIONS)
                    LOG.append((move.__name__, idle % 2, self._is_better(trial, best)))
                    if not self._is_better(trial, best):
                        break
                    best = self.refit(trial.mixture, ITERATIONS)
            idle = 0 if best.score > score else idle + 1
        return best.mixture
