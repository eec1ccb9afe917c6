"""A warm-up step for tables: look for a better set of common components, by point fits.

A chain does not leave a mode in which a component is split in two, or in which two are merged. Moves that
drop, add or replace a component can. They use one chain's state and random numbers, so chains stay
independent.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import nnls

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.running.table_start import ITERATIONS, OFF, movable, refitted
from bgsnmf.support.parallel import stop_if_cancelled

PATIENCE = 2  # rounds of all moves without a gain, after which the search ends
LEAST_GAIN = 0.1  # of a component's price. A smaller gain may come from the further iterations alone.


class Candidate(NamedTuple):
    factors: dict[str, np.ndarray]
    on: np.ndarray  # (common component,)
    score: float = -np.inf  # the log likelihood, less the price of the components


class ComponentSearch:
    def __init__(
        self,
        problem: Problem,
        precision: State,
        individual_on: np.ndarray,
        price: float,
        rng: np.random.Generator,
    ) -> None:
        """`price` is the gain in the log likelihood that a component must bring."""
        self.problem, self.precision, self.individual_on = problem, precision, individual_on
        self.price, self.rng = price, rng
        self.free = np.arange(problem.settings.common) >= problem.held_count("common")
        self.cells: Any = jax.device_get(problem.likelihood)
        self.data, self.cell_precision = (
            np.asarray(problem.data),
            np.asarray(self.cells.precision(problem, precision)),
        )

    def refit(self, candidate: Candidate, iterations: int = ITERATIONS) -> Candidate:
        stop_if_cancelled()
        moving = movable(self.problem, candidate.on, self.individual_on)
        factors, log_likelihood = refitted(
            self.problem, candidate.factors, self.precision, moving, iterations
        )
        score = np.nan_to_num(float(log_likelihood), nan=-np.inf) - self.price * candidate.on.sum()
        return Candidate(jax.tree.map(np.array, factors), candidate.on, score)

    def _fit(self, factors: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each cell, and the information that the cell has about it."""
        own_bases = np.asarray(self.problem.per_segment(factors["individual_bases"]))  # type: ignore[arg-type]
        mean = (
            factors["common_weights"].mT @ factors["common_bases"][:, 0]
            + factors["individual_weights"].mT @ own_bases
        )
        return mean, self.cells.seen * self.cells.residual_weight(
            self.data, (mean + np.abs(self.data)) / 2 + 1e-12, self.cell_precision
        )

    def dropped(self, candidate: Candidate, rank: int) -> Candidate | None:
        """Without the component that the others can best replace, or the second best, and so on."""
        factors, on = jax.tree.map(np.copy, candidate[:2])
        choices = np.flatnonzero(on & self.free)
        if len(choices) <= rank or on.sum() < 2:
            return None
        bases, weights, information = (
            factors["common_bases"][:, 0],
            factors["common_weights"],
            self._fit(factors)[1],
        )
        others, mixtures, losses = np.flatnonzero(on), {}, {}
        for j in choices:
            rows = bases * np.sqrt((weights[:, j, :, None] ** 2 * information).sum(axis=(0, 1), dtype=float))
            mixtures[j], losses[j] = nnls(rows[others[others != j]].T, rows[j], maxiter=100 * len(others))
        j = sorted(choices, key=lambda j: losses[j])[rank]
        weights[:, others[others != j]] += mixtures[j][:, None] * weights[:, j, None]
        weights[:, j], on[j] = OFF * self.cells.sizes, False
        return Candidate(factors, on)

    def added(self, candidate: Candidate | None, split: bool) -> Candidate | None:
        """With one more component: a half of one that is on, or what a badly fitted sample has in excess."""
        if candidate is None or not (self.free & ~candidate.on).any():
            return None
        factors, on = jax.tree.map(np.copy, candidate[:2])
        bases, weights, (mean, information) = (
            factors["common_bases"][:, 0],
            factors["common_weights"],
            self._fit(factors),
        )
        new, excess = np.flatnonzero(self.free & ~on)[0], np.maximum(self.data - mean, 0) * self.cells.seen
        misfits = (information * excess**2).sum(axis=2, dtype=float) ** 2 + 1e-30 * np.asarray(
            self.problem.valid
        )
        sample = np.unravel_index(
            self.rng.choice(misfits.size, p=misfits.ravel() / misfits.sum()), misfits.shape
        )
        if split and (on & self.free).any():
            j = (weights[sample[0], :, sample[1]] * bases.sum(axis=1) * on * self.free).argmax()
            bases[new] = bases[j] * self.rng.lognormal(0, 0.3, bases.shape[1])
            weights[:, new] = weights[:, j] * self.rng.uniform(0.2, 0.8, weights[:, j].shape)
            weights[:, j] -= weights[:, new]
        else:
            bases[new] = excess[sample] / (excess[sample].mean() + 1e-30) + 0.1
            weights[:, new] = 0.05 * self.cells.sizes
        on[new] = True
        return Candidate(factors, on)

    def run(self, factors: State, on: np.ndarray, trials: int) -> dict[str, np.ndarray]:
        """The best factors that so many trials find. Each move is repeated for as long as it gains."""
        best = self.refit(Candidate(jax.tree.map(np.array, factors), on | ~self.free), 3 * ITERATIONS)
        idle = 0
        while idle < PATIENCE:
            idle += 1
            for move in (
                lambda now, turn=idle: self.dropped(now, turn - 1),
                lambda now, turn=idle: self.added(now, turn % 2 == 0),
                lambda now, turn=idle: self.added(self.dropped(now, turn - 1), turn % 2 == 0),
            ):
                while trials > 0 and (trial := move(best)):
                    trials, trial = trials - 1, self.refit(trial)
                    if trial.score < best.score + LEAST_GAIN * self.price * (trial.on.sum() >= best.on.sum()):
                        break
                    best, idle = self.refit(trial), 0
        return best.factors
