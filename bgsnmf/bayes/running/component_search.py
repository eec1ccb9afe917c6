"""A warm-up step for tables: look for a better set of common components, by point fits.

A chain does not leave a mode in which one component is split in two while two others are merged. A move that
replaces a component can. It uses one chain's state and random numbers, so chains stay independent. The
number of components is left to the chain: dropping or adding one alone was not seen to gain.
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
PATIENCE = 48  # trials in a row without a gain, after which the search ends
LEAST_GAIN = 3.0  # in the log likelihood. A smaller gain may come from the further iterations alone.
# A trial that is no further behind than this gets more iterations. It is a share of the χ² of pure noise.
PROMISING = 0.06
SPLITS = 0.35  # the share of new components that are a half of another one
SHAKE = 0.3  # the standard deviation of the logarithm of each entry, in a start near a mode


class Candidate(NamedTuple):
    mixture: Mixture
    log_likelihood: float


class ComponentSearch:
    def __init__(self, problem: Problem, noise: State, of_noise: float, rng: np.random.Generator) -> None:
        """`of_noise` is the χ² that a component reaches when it is fitted to pure noise."""
        self.problem, self.noise, self.rng = problem, noise, rng
        self.margin = PROMISING * of_noise
        self.cells = jax.device_get(problem.likelihood).given(noise)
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
        log_likelihood = np.nan_to_num(float(fit.log_likelihood), nan=-np.inf)
        return Candidate(mixture_of(problem, fit.factors)._replace(on=mixture.on), log_likelihood)

    def _information(self, mean: np.ndarray) -> np.ndarray:
        """What each cell says about its mean."""
        between = (mean + np.abs(self.data)) / 2 + 1e-12
        return self.seen * self.cells.residual_weight(self.data, between, self.precision)

    def _choices(self, mixture: Mixture) -> np.ndarray:
        """The components that the search may change."""
        return mixture.is_free & (np.arange(len(mixture.on)) < self.problem.settings.common)

    def _drop(self, mixture: Mixture, rank: int) -> Mixture | None:
        information = mixture.weights.T**2 @ self._information(mixture.weights @ mixture.bases)
        return dropped(mixture, information, self._choices(mixture), rank)

    def _add(self, mixture: Mixture) -> Mixture:
        """One more component: what a badly fitted sample has in excess, or a half of its largest one."""
        spare = np.flatnonzero(self._choices(mixture) & ~mixture.on)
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
        fewer = self._drop(mixture, int(count * self.rng.random() ** 2))
        return None if fewer is None else self._add(fewer)

    def _tried(self, moved: Mixture | None, best: Candidate) -> Candidate:
        """The better of the two."""
        if moved is None:
            return best
        trial = self.refit(moved, ITERATIONS)
        if trial.log_likelihood > best.log_likelihood - self.margin:
            trial = self.refit(trial.mixture, 2 * ITERATIONS)
        return trial if trial.log_likelihood > best.log_likelihood else best

    def shaken(self, mixture: Mixture) -> Mixture:
        """A point fit from a start that is far wider than the posterior, but mostly stays in its mode."""
        bases, weights = (x * self.rng.lognormal(0, SHAKE, x.shape) for x in mixture[:2])
        bases = np.where(mixture.is_free[:, None], bases, mixture.bases)
        return self.refit(mixture._replace(bases=bases, weights=weights), ITERATIONS).mixture

    def run(self, mixture: Mixture, trials: int) -> Mixture:
        """The best mixture that so many swaps find."""
        best, idle = self.refit(mixture, 3 * ITERATIONS), 0
        for _ in range(trials):
            before = best.log_likelihood
            best = self._tried(self.swap(best.mixture), best)
            idle = 0 if best.log_likelihood > before + LEAST_GAIN else idle + 1
            if idle == PATIENCE:
                break
        return best.mixture
