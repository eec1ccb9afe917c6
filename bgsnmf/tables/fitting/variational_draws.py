"""Read a start of the variational method as a posterior of draws."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from bgsnmf.bayes.kernels.variational import BASES, WEIGHTS, Approximation, Ascent
from bgsnmf.bayes.model.weights_prior import widened_shape
from bgsnmf.bayes.reading.components import ALIKE, Components, LearntPrior, Posterior, cosines
from bgsnmf.bayes.running.variational_fit import Start
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.parallel import thread_map
from bgsnmf.tables.fitting.plan import Plan

DRAWS = 100  # from the approximation, where there is room
_widened_variance = tuned_jit(
    lambda ascent, side, state: ascent.widened_variance(side, state), static_argnums=1
)


def _gamma_draws(mean: np.ndarray, variance: np.ndarray, count: int, seed: Any) -> np.ndarray:
    """(draw, component, row), from moments (row, component). Each entry's draws have exactly its mean."""
    shape = np.clip(np.square(mean, dtype=float) / (variance + 1e-37), 0.05, 1e10).astype(np.float32)
    draws = np.empty((count, *mean.T.shape), np.float32)
    generators = np.random.default_rng(seed).spawn(mean.shape[1])

    def fill(k: int) -> None:
        drawn = generators[k].standard_gamma(shape[:, k], (count, len(mean)), np.float32) + np.float32(1e-20)
        draws[:, k] = drawn * (mean[:, k] / drawn.mean(axis=0))

    thread_map(fill, range(mean.shape[1]))
    return draws


def stability_of(best: Approximation, starts: list[Start]) -> np.ndarray:
    """For each component, the share of the starts that have one like it, matched one to one."""

    def bases_of(state: Approximation) -> np.ndarray:
        return np.asarray(state.bases.mean * state.uses.any(axis=0)).T

    found = np.zeros(best.uses.shape[1])
    for start in starts:
        alike = cosines(bases_of(best), bases_of(start.state))
        found += alike[linear_sum_assignment(alike, maximize=True)] >= ALIKE
    return found / len(starts)


class Drawer:
    """One chain of independent draws from the best start of an answer."""

    def __init__(self, plan: Plan, ascent: Ascent, best: Start, starts: list[Start]) -> None:
        self.plan, self.best, state = plan, best, best.state
        room = plan.room(1) if best is starts[0] else max(plan.room(1) // len(starts), 2)
        self.count = min(DRAWS if isinstance(plan.settings.draws, str) else plan.settings.draws, room)
        self.uses = np.asarray(state.uses)
        self.weights = np.asarray(state.weights.mean)
        self.bases = np.asarray(state.bases.mean)
        self.weight_variance = np.asarray(_widened_variance(ascent, WEIGHTS, state))
        self.basis_variance = np.asarray(_widened_variance(ascent, BASES, state))
        self.ascent = ascent
        self.stability = stability_of(state, starts)
        self.mass = self.bases.sum(axis=0)
        self.shares = self.weights * self.mass / ((self.weights @ self.mass)[:, None] + 1e-30)

    def _profiles(self, chosen: np.ndarray, seed: Any) -> np.ndarray:
        profiles = _gamma_draws(self.bases[:, chosen], self.basis_variance[:, chosen], self.count, seed)
        is_known = chosen < len(self.plan.known)
        profiles[:, is_known] = self.bases.T[chosen[is_known]]
        profiles /= profiles.sum(axis=2, keepdims=True)
        return profiles

    def _learnt_prior(self, chosen: np.ndarray, groups: Any) -> LearntPrior:
        sparsity, shape = (
            np.asarray(x, float)[groups][:, chosen].T
            for x in (self.best.state.sparsity, self.best.state.weight_shape)
        )
        if self.plan.covariates:  # it is for a sample whose covariates are not known
            factors = np.exp(
                self.plan.standardised_covariates @ np.asarray(self.best.state.effects)[chosen].T
            )
            mean, square = ((factors**power).mean(axis=0)[:, None] for power in (1, 2))
            sparsity = sparsity / mean
            shape = widened_shape(shape, square / mean**2)
        return LearntPrior(self.mass[chosen, None] / len(self.bases) / sparsity, shape, np.ones(shape.shape))

    def _effects(self, chosen: np.ndarray, seed: Any) -> np.ndarray:
        """(draw, component, covariate)."""
        state, rng = self.best.state, np.random.default_rng(seed)
        best, covariance = (
            np.asarray(x, float)[chosen] for x in (state.effects, self.ascent.effects_covariance(state))
        )
        noise = rng.normal(size=(self.count, *best.shape, 1))
        return best + (np.linalg.cholesky(covariance) @ (noise - noise.mean(axis=0)))[..., 0]

    def components(self, chosen: np.ndarray, group: int | None) -> Components:
        """The common ones in all samples, or those of a group in its own."""
        rows: Any = slice(None) if group is None else self.plan.group == group
        seed = [self.plan.settings.seed, 0 if group is None else 1 + group]
        mean, variance = (x[rows][:, chosen] for x in (self.weights, self.weight_variance))
        weights = _gamma_draws(mean, variance, self.count, [*seed, WEIGHTS])
        weights *= self.mass[chosen, None]
        shares = self.shares[rows][:, chosen].mean(axis=0)
        on = self.uses[:, chosen].any(axis=0)
        kept = np.argsort(-shares, kind="stable")[: on.sum()]
        return Components(
            profiles=self._profiles(chosen, [*seed, BASES])[None],
            weights=weights[None],
            shares=np.tile(shares, (1, self.count, 1)),
            on=np.tile(on, (1, self.count, 1)),
            kept=kept,
            stability=self.stability[chosen][kept],
            prior=self._learnt_prior(chosen, slice(None) if group is None else [group]),
            effects=self._effects(chosen, seed)[None] if self.plan.covariates and group is None else None,
        )

    def posterior(self) -> Posterior:
        places = np.arange(self.uses.shape[1])
        is_common = places < self.plan.model.common
        is_known = places < len(self.plan.known)
        common = self.components(np.flatnonzero(is_common & (self.uses.any(axis=0) | is_known)), None)
        individual = [
            self.components(np.flatnonzero(uses & ~is_common), group) for group, uses in enumerate(self.uses)
        ]
        precision = np.asarray(self.best.state.noise_precision)
        noise = np.tile(
            precision[:1] if self.plan.settings.shares_noise else precision, (1, self.count, 1, 1)
        )
        return Posterior(common, individual, noise, np.full((1, self.count), self.best.bound), {})
