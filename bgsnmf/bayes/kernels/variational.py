"""Coordinate ascent on the evidence lower bound, under a distribution in which all entries are independent.

Each entry is gamma. The hierarchy is that of the sampler, with its hyperparameters at their best values.
Weights are (sample, component) and bases (feature, component). An individual component is one that only its
group uses.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.model.stored_cells import Side
from bgsnmf.bayes.model.weights_prior import WeightTotals, weights_prior
from bgsnmf.support.arrays import AnyArray, einsum, matmul, small_inverses
from bgsnmf.support.gamma_function import digamma_gap, log_factorial_rest, log_gamma
from bgsnmf.support.pytrees import STATIC

LARGEST_SHAPE = 20.0  # of α, a and κ
WEIGHTS, BASES = 0, 1  # the two sides of a table: by samples, and by features


def _in_quick_rows(entries: Array) -> Array:
    """A CPU vectorises rows whose length is a multiple of eight. Any others are laid end to end for it."""
    return entries.ravel() if entries.ndim == 0 or entries.shape[-1] % 8 else entries


class Factor(NamedTuple):
    """The distribution of each entry."""

    mean: Array
    geometric: Array  # exp E[log x]
    variance: Array
    shape: Array  # of its gamma distribution, or zero if it is known exactly

    @classmethod
    def exactly(cls, values: Array) -> "Factor":
        return cls(values, values, 0 * values, 0 * values)

    @classmethod
    def gamma(cls, shape: Array, rate: Array) -> "Factor":
        size = jnp.broadcast_shapes(shape.shape, rate.shape)
        k, rate = (_in_quick_rows(jnp.broadcast_to(x, size)) for x in (shape, rate))
        mean = k / rate
        return cls(*(x.reshape(size) for x in (mean, mean * jnp.exp(-digamma_gap(k)), mean / rate, k)))

    @property
    def entropy(self) -> Array:
        """Only the bound needs it, so a pass does not compute it."""
        k, mean = _in_quick_rows(self.shape), _in_quick_rows(self.mean)
        entropy = log_factorial_rest(k) + (k - 1) * digamma_gap(k) + jnp.log(mean / k)
        return jnp.where(k == 0, 0, entropy).reshape(self.mean.shape)

    def where(self, condition: Array, other: "Factor") -> "Factor":
        return jax.tree.map(lambda own, others: jnp.where(condition, own, others), self, other)

    def log_prior_and_entropy(self, prior: Gamma) -> Array:
        """What each entry adds to the bound, apart from the likelihood."""
        return prior.expected_log_density(self.mean, jnp.log(self.geometric + 1e-37)) + self.entropy


class Approximation(NamedTuple):
    weights: Factor
    bases: Factor
    uses: Array  # (group, component): whether the component is on, and the group may use it
    sparsity: Array  # λ, (group, component)
    weight_shape: Array  # a, (group, component)
    basis_shape: Array  # α, (component,)
    basis_rate: Array  # β
    feature_shape: Array  # κ
    feature_rate: Array  # ψ, (feature,)
    noise_precision: Array  # (feature,)
    effects: Array  # (component, covariate)


def _likeliest_shape(gap: Array, floor: float) -> Array:
    """The likeliest shape of gamma draws whose log mean passes their mean log by `gap` (Minka 2002)."""
    gap = jnp.maximum(gap, 1e-3)
    return jnp.clip((3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap), floor, LARGEST_SHAPE)


def _column_means(x: Array) -> Array:
    return matmul(jnp.full(len(x), 1 / len(x)), x)


@dataclass(frozen=True)
class Ascent(ABC):
    """One table, and the updates that do not depend on its likelihood."""

    sides: list[Side]  # by samples, and by features
    group: AnyArray  # (sample,)
    sizes: AnyArray  # (sample,)
    observed: AnyArray  # (feature,): how many cells are not missing
    squares: AnyArray  # (feature,): the sum of their squares
    covariates: AnyArray  # (sample, covariate), standardised. There may be none.
    held: AnyArray  # (feature, known component)
    priors: Priors = field(metadata=STATIC)
    noise: str = field(metadata=STATIC)

    @abstractmethod
    def updated(self, side: int, own: Factor, other: Factor, prior: Gamma, precision: Array) -> Factor:
        """The best weights or bases under a prior, given the other factor."""

    @abstractmethod
    def expected_log_likelihood(self, state: Approximation) -> Array:
        """Terms that add up to it, apart from a constant."""

    @abstractmethod
    def curvature(self, side: int, own: Factor, other: Factor, precision: Array) -> Array:
        """(row, component, component): minus the log likelihood's Hessian, given the other factor."""

    @abstractmethod
    def usual_variance(self, state: Approximation) -> Array:
        """(feature,): the variance of a cell in the mean sample."""

    def with_new_noise(self, state: Approximation) -> Approximation:
        return state

    def _is_free(self, state: Approximation) -> Array:
        return (jnp.arange(state.uses.shape[1]) >= self.held.shape[1]) & state.uses.any(axis=0)

    def prior(self, side: int, state: Approximation) -> Gamma:
        if side == BASES:
            return Gamma(state.basis_shape, state.basis_rate * state.feature_rate[:, None])
        sparsity = jnp.where(state.uses, state.sparsity, 1)[self.group]
        return weights_prior(state.weight_shape[self.group], sparsity, self._relative_rate(state))

    def _relative_rate(self, state: Approximation) -> Array:
        if not self.covariates.size:
            return 1 / self.sizes[:, None]
        return jnp.exp(-matmul(self.covariates, state.effects.T)) / self.sizes[:, None]

    def _regression(self, state: Approximation) -> tuple[Array, Array]:
        """(sample, component): each weight's prior shape, and its mean times its prior rate."""
        is_used = state.uses[self.group]
        prior = self.prior(WEIGHTS, state)
        return is_used * prior.shape, is_used * prior.rate * state.weights.mean

    def _effects_precision(self, curvatures: Array) -> Array:
        pairs = self.covariates[:, :, None] * self.covariates[:, None]
        return einsum("nk,npq->kpq", curvatures, pairs) + jnp.eye(pairs.shape[1])

    def _with_new_effects(self, state: Approximation) -> Approximation:
        """A Newton step. Where it moves no sample's predictor by more than one, it cannot lower the bound."""
        if not self.covariates.size:
            return state
        shape, scaled = self._regression(state)
        slope = matmul((scaled - shape).T, self.covariates) - state.effects
        step = jnp.linalg.solve(self._effects_precision(scaled), slope[..., None])[..., 0]
        reach = jnp.abs(matmul(step, self.covariates.T)).max(axis=1, keepdims=True)
        return state._replace(effects=state.effects + step / jnp.maximum(reach, 1))

    def effects_covariance(self, state: Approximation) -> Array:
        """The doubt about the weights shrinks their residuals, and the information is less by as much."""
        shape, scaled = self._regression(state)
        kept = ((scaled - shape) ** 2).sum(axis=0) / (shape.sum(axis=0) + 1e-30)
        return jnp.linalg.inv(self._effects_precision(shape * jnp.minimum(kept, 1)))

    def with_new_weights(self, state: Approximation) -> Approximation:
        is_used = state.uses[self.group]
        prior = self.prior(WEIGHTS, state)
        prior = prior._replace(rate=jnp.where(is_used, prior.rate, 1e18))
        weights = self.updated(WEIGHTS, state.weights, state.bases, prior, state.noise_precision)
        return state._replace(weights=weights.where(is_used, Factor.exactly(jnp.zeros(()))))

    def with_new_bases(self, state: Approximation) -> Approximation:
        bases = self.updated(
            BASES, state.bases, state.weights, self.prior(BASES, state), state.noise_precision
        )
        return state._replace(bases=bases.where(self._is_free(state), state.bases))

    def _with_new_weights_prior(self, state: Approximation, learns_shapes: Array) -> Approximation:
        """λ and a. γ stays at its prior mean, and δ at its mean given λ."""
        rates = self._relative_rate(state)
        terms = (
            jnp.ones_like(rates),
            state.weights.mean * rates,
            jnp.log(state.weights.geometric * rates + 1e-37),
        )
        totals = WeightTotals(*(jax.ops.segment_sum(each, self.group, len(state.uses)) for each in terms))
        gamma = Gamma.above(*self.priors.sparsity_shape).mean
        level = Gamma(*self.priors.sparsity_rate)
        delta = (level.shape + gamma) / (level.rate + state.sparsity) + 1e-12
        state = state._replace(sparsity=totals.sparsity_given(state.weight_shape, Gamma(gamma, delta)).mean)
        if not self.priors.weight_shape:
            return state
        floor, decay = self.priors.weight_shape
        shape = _likeliest_shape((totals.spread(state.sparsity) + decay) / totals.number, floor)
        shape = jnp.minimum(shape, self._largest_weight_shape(state, totals.number))
        return state._replace(weight_shape=jnp.where(learns_shapes & state.uses, shape, state.weight_shape))

    def _largest_weight_shape(self, state: Approximation, group_sizes: Array) -> Array:
        """The prior may say no more about a weight than a mean sample does, unless it is exponential.

        Independence costs the bound least where all samples are alike. On samples of a few counts, such as
        titles, a would else grow until it has made them so.
        """
        shapes = (state.weights.mean / jnp.sqrt(state.weights.variance + 1e-37)) ** 2
        mean_shape = jax.ops.segment_sum(shapes, self.group, len(state.uses)) / group_sizes
        return jnp.maximum(mean_shape - state.weight_shape, 1)

    def _feature_rate_shape(self, state: Approximation) -> Array:
        """ψ is gamma too, and this is its shape."""
        return state.feature_shape + (self._is_free(state) * state.basis_shape).sum()

    def _with_new_bases_prior(self, state: Approximation, learns_shapes: Array) -> Approximation:
        """α and β."""
        psi = state.feature_rate[:, None]
        rate_prior = Gamma(*self.priors.basis_rate)
        level = _column_means(psi * state.bases.mean)
        gap = jnp.log(level) - _column_means(jnp.log(psi * state.bases.geometric + 1e-37))
        if self.priors.feature_shape:
            gap += digamma_gap(self._feature_rate_shape(state))
        alpha = _likeliest_shape(gap, self.priors.common_shape[0])
        alpha = jnp.where(learns_shapes & self._is_free(state), alpha, state.basis_shape)
        beta = (rate_prior.shape + len(psi) * alpha) / (rate_prior.rate + len(psi) * level)
        return state._replace(basis_shape=alpha, basis_rate=beta)

    def _with_new_features(self, state: Approximation) -> Approximation:
        """ψ and κ."""
        if not self.priors.feature_shape:
            return state
        shape = self._feature_rate_shape(state)
        totals = matmul(state.bases.mean, self._is_free(state) * state.basis_rate)
        psi = shape / (state.feature_shape + totals)
        gap = jnp.log(psi.mean()) - jnp.log(psi).mean() + digamma_gap(shape)
        return state._replace(
            feature_rate=psi, feature_shape=_likeliest_shape(gap, self.priors.feature_shape[0])
        )

    def one_pass(self, state: Approximation, learns_shapes: Array) -> Approximation:
        """Update everything once."""
        state = self.with_new_bases(self.with_new_weights(state))
        state = self._with_new_effects(self._with_new_weights_prior(state, learns_shapes))
        state = self._with_new_features(self._with_new_bases_prior(state, learns_shapes))
        return self.with_new_noise(state)

    def bound(self, state: Approximation) -> list[Array]:
        """Terms that add up to the bound. The caller adds them in float64."""
        of_weights = state.weights.log_prior_and_entropy(self.prior(WEIGHTS, state))
        of_bases = state.bases.log_prior_and_entropy(self.prior(BASES, state))
        terms = [
            self.expected_log_likelihood(state),
            jnp.where(state.uses[self.group], of_weights, 0).sum(axis=1),
            jnp.where(self._is_free(state), of_bases, 0).sum(axis=1),
            -(state.effects**2) / 2,
        ]
        if self.priors.feature_shape:
            kappa = state.feature_shape
            psi = state.feature_rate
            shape = self._feature_rate_shape(state)
            from_spread = log_factorial_rest(shape) - jnp.log(shape)  # of ψ, with its entropy
            terms.append(kappa * (jnp.log(kappa * psi) - psi) - log_gamma(kappa) + from_spread)
        return terms

    def widened_variance(self, side: int, state: Approximation) -> Array:
        """The variances with a row's entries free to trade against each other, which independence forbids.

        Without this, intervals are several times too narrow wherever components overlap.
        """
        own, other = (state.bases, state.weights) if side == BASES else (state.weights, state.bases)
        identity = jnp.eye(own.mean.shape[1])
        # The curvature is that in the logarithms, to which a gamma prior adds its shape.
        curvature = self.curvature(side, own, other, state.noise_precision) * (1 + 1e-5 * identity)
        curvature *= own.mean[:, :, None] * own.mean[:, None]
        curvature += jnp.maximum(self.prior(side, state).shape, 1)[..., None] * identity
        relative = small_inverses(curvature).diagonal(axis1=1, axis2=2)
        return jnp.maximum(relative * own.mean**2, own.variance)
