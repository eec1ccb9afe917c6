"""A warm-up step for tables: look for a better set of common components, by point fits.

A chain does not leave a mode in which a component is split in two, or in which two are merged. Moves that
drop, add or replace a component can. They use one chain's state and random numbers, so chains stay
independent.
"""

from typing import NamedTuple

import jax
import numpy as np

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.running.component_moves import Mixture, dropped, factors_of, mixture_of
from bgsnmf.bayes.running.point_fit import movable, refitted
from bgsnmf.bayes.running.start import OFF
from bgsnmf.support.parallel import stop_if_cancelled

ITERATIONS = 100  # of the first point fit of a trial
PATIENCE = 50  # trials in a row without a gain, after which the search ends
LEAST_GAIN = 3.0  # in the log likelihood. A smaller gain may come from the further iterations alone.
# What a component must add to the log likelihood, over the χ² of one that is fitted to pure noise. A new one
# must do better than noise. One that the chain has kept on needs less: the posterior holds weaker ones too.
NEW_PRICE, PRICE = 0.5, 0.2
PROMISING = 0.3  # of a component's price. A trial that is no further behind gets more iterations.
SPLITS = 0.35  # the share of new components that are a half of another one


class Candidate(NamedTuple):
    mixture: Mixture
    score: float  # the log likelihood, less the price of the components


class ComponentSearch:
    def __init__(self, problem: Problem, noise: State, of_noise: float, rng: np.random.Generator) -> None:
        """`of_noise` is the χ² that a component reaches when it is fitted to pure noise."""
        self.problem, self.noise, self.rng = problem, noise, rng
        self.price, self.new_price = PRICE * of_noise, NEW_PRICE * of_noise
        self.cells = jax.device_get(problem.likelihood)
        precision = self.cells.precision(problem, noise)
        self.data, self.seen, self.precision = (
            np.broadcast_to(cells, problem.data.shape)[np.asarray(problem.valid) > 0]
            for cells in (problem.data, self.cells.seen, precision)
        )

    def refit(self, mixture: Mixture, iterations: int) -> Candidate:
        stop_if_cancelled()
        problem = self.problem
        common, individual = np.split(mixture.on, [problem.settings.common])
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

    def drop(self, mixture: Mixture, rank: int = 0) -> Mixture | None:
        information = mixture.weights.T**2 @ self._information(mixture.weights @ mixture.bases)
        return dropped(mixture, information, self._choices(mixture), rank)

    def add(self, mixture: Mixture) -> Mixture | None:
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
        if self.rng.random() < SPLITS and amounts.any():
            largest = amounts.argmax()
            bases[new] = bases[largest] * self.rng.lognormal(0, 0.3, bases.shape[1])
            weights[:, new] = weights[:, largest] * self.rng.uniform(0.2, 0.8, len(weights))
            weights[:, largest] -= weights[:, new]
        else:
            bases[new] = excess[sample] / (excess[sample].mean() + 1e-30) + 0.1
            weights[:, new] = 0.05 * mixture.sizes
        mixture.on[new] = True
        return mixture

    def swap(self, mixture: Mixture) -> Mixture | None:
        """Any component may make room for a new one, but more often one that the others can well replace."""
        count = (self._choices(mixture) & mixture.on).sum()
        fewer = self.drop(mixture, int(count * self.rng.random() ** 2))
        return None if fewer is None else self.add(fewer)

    def _tried(self, moved: Mixture | None, best: Candidate) -> Candidate:
        """The better of the two."""
        if moved is None:
            return best
        trial = self.refit(moved, ITERATIONS)
        to_beat = best.score + (self.new_price - self.price if moved.on.sum() > best.mixture.on.sum() else 0)
        if trial.score > to_beat - PROMISING * self.price:
            trial = self.refit(trial.mixture, 2 * ITERATIONS)
        return trial if trial.score > to_beat else best

    def run(self, mixture: Mixture, trials: int) -> Mixture:
        """The best mixture that so many trials find. After each gain, it tries one fewer and one more."""
        best, idle = self.refit(mixture, 3 * ITERATIONS), 0
        for _ in range(trials):
            move = (self.drop, self.add)[idle] if idle < 2 else self.swap
            before, best = best.score, self._tried(move(best.mixture), best)
            idle = 0 if best.score > before + LEAST_GAIN else idle + 1
            if idle == PATIENCE:
                break
        return best.mixture
