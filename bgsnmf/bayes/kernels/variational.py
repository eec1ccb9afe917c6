"""Coordinate ascent on the evidence lower bound, under a distribution in which all entries are independent.

The hierarchy is that of the sampler, with its hyperparameters at their best values. Weights are
(sample, component) and bases (feature, component). An individual component is one that only its group uses.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln

from bgsnmf.bayes.kernels.variates import log_half_normal_integral
from bgsnmf.bayes.model.settings import Priors
from bgsnmf.bayes.model.stored_cells import Side
from bgsnmf.support.arrays import AnyArray, einsum, matmul, small_inverses
from bgsnmf.support.pytrees import STATIC, pytree

LARGEST_SHAPE = 20.0  # of α and κ


class Factor(NamedTuple):
    """The moments of each entry."""

    mean: Array
    geometric: Array  # exp E[log x]
    variance: Array
    entropy: Array

    @classmethod
    def exactly(cls, values: Array) -> "Factor":
        return cls(values, values, 0 * values, 0 * values)

    def where(self, condition: Array, other: "Factor") -> "Factor":
        return jax.tree.map(lambda own, others: jnp.where(condition, own, others), self, other)


class Approximation(NamedTuple):
    weights: Factor
    bases: Factor
    uses: Array  # (group, component): whether the group may use the component
    sparsity: Array  # λ, (group, component)
    basis_shape: Array  # α, (component,)
    basis_rate: Array  # β
    feature_shape: Array  # κ
    feature_rate: Array  # ψ, (feature,)
    noise_precision: Array  # (feature,)


@dataclass(frozen=True)
class Ascent(ABC):
    """One table, and the updates that do not depend on its likelihood."""

    sides: list[Side]  # by samples, and by features
    group: AnyArray  # (sample,)
    sizes: AnyArray  # (sample,)
    observed: AnyArray  # (feature,): how many cells are not missing
    squares: AnyArray  # (feature,): the sum of their squares
    held: AnyArray  # (feature, known component)
    priors: Priors = field(metadata=STATIC)
    noise: str = field(metadata=STATIC)

    LEARNS_SHAPE: ClassVar[bool]

    @abstractmethod
    def updated(
        self, side: int, own: Factor, other: Factor, shape: Array, rate: Array, precision: Array
    ) -> Factor:
        """The best weights (side 0) or bases (side 1) under the prior Gamma(shape, rate), given the other."""

    @abstractmethod
    def expected_log_likelihood(self, state: Approximation) -> Array:
        """Terms that add up to it, apart from a constant."""

    @abstractmethod
    def curvature(self, side: int, own: Factor, other: Factor, precision: Array) -> Array:
        """(row, component, component): minus the log likelihood's Hessian, given the other factor."""

    def noise_precision(self, state: Approximation) -> Array:
        return state.noise_precision

    def weight_rate(self, state: Approximation) -> Array:
        """It is infinite for a component that the sample's group does not use."""
        return jnp.where(state.uses, state.sparsity, jnp.inf)[self.group] / self.sizes[:, None]

    def with_new_weights(self, state: Approximation) -> Approximation:
        weights = self.updated(
            0, state.weights, state.bases, jnp.ones(()), self.weight_rate(state), state.noise_precision
        )
        return state._replace(weights=weights.where(state.uses[self.group], Factor.exactly(jnp.zeros(()))))

    def _is_free(self, state: Approximation) -> Array:
        return (jnp.arange(state.uses.shape[1]) >= self.held.shape[1]) & state.uses.any(axis=0)

    def _with_new_hyperparameters(self, state: Approximation, learns_shapes: Array) -> Approximation:
        priors, bases, groups, on = self.priors, state.bases, len(state.uses), self._is_free(state)
        gamma = priors.sparsity_shape[0] + 1 / priors.sparsity_shape[1]
        delta = (priors.sparsity_rate[0] + gamma) / (priors.sparsity_rate[1] + state.sparsity)
        totals = jax.ops.segment_sum(state.weights.mean / self.sizes[:, None], self.group, groups)
        sparsity = (gamma + jnp.bincount(self.group, length=groups)[:, None]) / (delta + totals + 1e-12)

        def average(x: Array) -> Array:
            return matmul(jnp.full(len(x), 1 / len(x)), x)

        psi, alpha, kappa = state.feature_rate, state.basis_shape, state.feature_shape
        level = average(psi[:, None] * bases.mean)
        if self.LEARNS_SHAPE:
            gap = jnp.log(level) - average(jnp.log(psi[:, None] * bases.geometric))
            shape = kappa + (on * alpha).sum()
            gap += (jnp.log(shape) - digamma(shape)) * (priors.feature_shape is not None)
            alpha = jnp.where(learns_shapes & on, _gamma_shape(gap, priors.common_shape[0]), alpha)
        beta = (priors.basis_rate[0] + len(psi) * alpha) / (priors.basis_rate[1] + len(psi) * level)
        if priors.feature_shape:
            shape = kappa + (on * alpha).sum()
            psi = shape / (kappa + matmul(bases.mean, on * beta))
            gap = jnp.log(psi.mean()) - jnp.log(psi).mean() + jnp.log(shape) - digamma(shape)
            kappa = _gamma_shape(gap, priors.feature_shape[0])
        return state._replace(
            sparsity=sparsity, basis_shape=alpha, basis_rate=beta, feature_shape=kappa, feature_rate=psi
        )

    def one_pass(self, state: Approximation, learns_shapes: Array) -> Approximation:
        """Update everything once."""
        state = self.with_new_weights(state)
        rate = state.basis_rate * state.feature_rate[:, None]
        bases = self.updated(1, state.bases, state.weights, state.basis_shape, rate, state.noise_precision)
        state = state._replace(bases=bases.where(self._is_free(state), state.bases))
        return self._with_new_hyperparameters(state, learns_shapes)

    def bound(self, state: Approximation) -> list[Array]:
        """Terms that add up to the bound. The caller adds them in float64."""
        weights, bases, alpha, kappa, psi = (
            state.weights,
            state.bases,
            state.basis_shape,
            state.feature_shape,
            state.feature_rate,
        )
        rate, basis_rate = self.weight_rate(state), state.basis_rate * psi[:, None]
        of_weights = jnp.where(jnp.isfinite(rate), jnp.log(rate) - rate * weights.mean + weights.entropy, 0)
        of_bases = alpha * jnp.log(basis_rate) - gammaln(alpha) + (alpha - 1) * jnp.log(bases.geometric)
        of_bases = jnp.where(self._is_free(state), of_bases - basis_rate * bases.mean + bases.entropy, 0)
        # ψ is gamma too. Its spread and its entropy add the terms in its shape.
        shape = kappa + (self._is_free(state) * alpha).sum()
        of_features = (
            kappa * (jnp.log(kappa * psi) - psi)
            - gammaln(kappa)
            + gammaln(shape)
            + shape * (1 - jnp.log(shape))
        )
        of_features *= self.priors.feature_shape is not None
        return [
            self.expected_log_likelihood(state),
            of_weights.sum(axis=1),
            of_bases.sum(axis=1),
            of_features,
        ]

    def widened_variance(self, side: int, state: Approximation) -> Array:
        """The variances with a row's entries free to trade against each other, which independence forbids.

        Without this, intervals are several times too narrow wherever components overlap.
        """
        own, other = (state.weights, state.bases)[:: 1 - 2 * side]
        scale, identity = own.mean[:, :, None] * own.mean[:, None], jnp.eye(own.mean.shape[1])
        prior = jnp.maximum(state.basis_shape, 1) if side else 1
        curvature = self.curvature(side, own, other, state.noise_precision) * scale * (1 + 1e-5 * identity)
        return jnp.maximum(
            small_inverses(curvature + prior * identity).diagonal(axis1=1, axis2=2) * own.mean**2,
            own.variance,
        )


def _gamma_shape(gap: Array, floor: float) -> Array:
    """The likeliest shape of gamma draws whose log mean passes their mean log by `gap` (Minka 2002)."""
    gap = jnp.maximum(gap, 1e-3)
    return jnp.clip((3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap), floor, LARGEST_SHAPE)


@pytree
@dataclass(frozen=True)
class PoissonAscent(Ascent):
    """Each entry is gamma (Cemgil 2009). The zeros enter through the sums of the factors alone."""

    LEARNS_SHAPE = True

    def _exposure(self, side: int, own: Factor, other: Factor) -> Array:
        exposure, missing = matmul(jnp.ones(len(other.mean)), other.mean), self.sides[side].missing
        return exposure if missing is None else jnp.maximum(exposure - missing.times(own.mean, other.mean), 0)

    def updated(
        self, side: int, own: Factor, other: Factor, shape: Array, rate: Array, precision: Array
    ) -> Factor:
        shares = self.sides[side].cells.products(
            own.geometric, other.geometric, lambda x, fit: x / (fit + 1e-30)
        )
        shape, rate = shape + own.geometric * shares, rate + self._exposure(side, own, other)
        log_mean = digamma(shape)
        # For a large shape the exact entropy cancels in float32.
        exact = shape + gammaln(shape) + (1 - shape) * log_mean
        entropy = jnp.where(shape < 50, exact, jnp.log(2 * jnp.pi * jnp.e * shape) / 2 - 1 / (3 * shape))
        return Factor(shape / rate, jnp.exp(log_mean) / rate, shape / rate / rate, entropy - jnp.log(rate))

    def expected_log_likelihood(self, state: Approximation) -> Array:
        def term(x: Array, fit: Array) -> Array:
            return x * (1 + jnp.log((fit + 1e-30) / jnp.maximum(x, 1)))

        logs = self.sides[0].cells.totals(state.weights.geometric, state.bases.geometric, term)
        return logs - (state.weights.mean * self._exposure(0, state.weights, state.bases)).sum(axis=1)

    def curvature(self, side: int, own: Factor, other: Factor, precision: Array) -> Array:
        def column(k: Array) -> Array:
            return self.sides[side].cells.products(
                own.mean, other.mean, lambda x, fit: x / (fit**2 + 1e-30), k
            )

        return jax.lax.map(column, jnp.arange(own.mean.shape[1])).swapaxes(0, 1)


def cut_normal(pull: Array, precision: Array) -> Factor:
    """The moments of exp(pull · x − precision · x²/2) on x > 0."""
    z = jnp.maximum(pull / jnp.sqrt(precision), -1e8)
    near, far = jnp.clip(z, -4, 8), jnp.maximum(-z, 4)
    hazard = jnp.exp(-log_half_normal_integral(near, jnp.ones(())))
    # Far below zero the terms cancel, so Laplace's continued fraction takes their place.
    rest = 2 / (far + 3 / (far + 4 / (far + 5 / (far + 6 / (far + 7 / far)))))
    tail = 1 / (far + rest)
    mean, variance = (
        jnp.where(z > -4, z + hazard, tail),
        jnp.where(z > -4, 1 - hazard * (near + hazard), tail * (rest - tail)),
    )
    entropy = jnp.where(
        z > -4,
        (1 - near * hazard - near**2) / 2 - jnp.log(hazard),
        (1 + far * tail) / 2 - jnp.log(far + tail),
    )
    mean /= jnp.sqrt(precision)
    return Factor(mean, mean, variance / precision, entropy - jnp.log(precision) / 2)


@pytree
@dataclass(frozen=True)
class GaussianAscent(Ascent):
    """Each entry is a normal that is cut off at zero, as α is held at one.

    Missing cells stand at their fit.
    """

    LEARNS_SHAPE = False

    def _filled_times(self, side: int, own: Array, other: Array, precision: Array) -> Array:
        """The table, times the precision of each feature, times `other`."""
        (cells, missing), by_row = self.sides[side], precision[:, None] if side else 1
        weighted = other if side else other * precision[:, None]
        product = cells.times(own, weighted)
        if missing is not None:  # the fit needs the plain factor, so it rides along beside the weighted one
            both = jnp.hstack([own, 0 * own]), jnp.hstack([other, weighted])
            product += missing.products(*both, lambda x, fit: x * fit)[:, own.shape[1] :]
        return product * by_row

    def _gram(self, side: int, other: Factor, precision: Array) -> Array:
        weight = jnp.ones(len(other.mean)) if side else precision
        return matmul(other.mean.T * weight, other.mean) + jnp.diag(matmul(weight, other.variance))

    def updated(
        self, side: int, own: Factor, other: Factor, shape: Array, rate: Array, precision: Array
    ) -> Factor:
        gram, by_row = self._gram(side, other, precision), precision if side else jnp.ones(len(own.mean))
        linear = (self._filled_times(side, own.mean, other.mean, precision) - rate).T

        def component(k: Array, found: Factor) -> Factor:
            others = matmul(gram[k].at[k].set(0), found.mean)
            new = cut_normal(linear[k] - by_row * others, by_row * gram[k, k] + 1e-12)
            keeps = side & (k < self.held.shape[1])
            return jax.tree.map(lambda rows, x: rows.at[k].set(jnp.where(keeps, rows[k], x)), found, new)

        return jax.tree.map(
            jnp.transpose, jax.lax.fori_loop(0, len(gram), component, jax.tree.map(jnp.transpose, own))
        )

    def _errors(self, state: Approximation) -> Array:
        """(feature,): the expected sum of the squared residuals."""
        weights, bases, (cells, missing) = state.weights, state.bases, self.sides[1]
        gram = self._gram(1, weights, state.noise_precision)
        errors = self.squares + (
            bases.mean * (matmul(bases.mean, gram) - 2 * cells.times(bases.mean, weights.mean))
        ).sum(axis=1)
        errors += matmul(bases.variance, jnp.diagonal(gram))
        if missing is not None:
            errors -= missing.totals(bases.mean, weights.mean, lambda x, fit: x * fit**2)
        return jnp.maximum(errors, 1e-6 * self.squares)  # below this, float32 has lost them

    def noise_precision(self, state: Approximation) -> Array:
        counts, errors, (shape, rate) = (
            self.observed,
            self._errors(state),
            self.priors.noise_precision or (1.0, 0.001),
        )
        if self.noise == "shared":
            counts, errors = counts.sum(), errors.sum()
        return jnp.broadcast_to((shape + counts / 2) / (rate + errors / 2), self.observed.shape)

    def one_pass(self, state: Approximation, learns_shapes: Array) -> Approximation:
        state = super().one_pass(state, learns_shapes)
        return state._replace(noise_precision=self.noise_precision(state))

    def expected_log_likelihood(self, state: Approximation) -> Array:
        return (
            self.observed * jnp.log(state.noise_precision) - state.noise_precision * self._errors(state)
        ) / 2

    def curvature(self, side: int, own: Factor, other: Factor, precision: Array) -> Array:
        by_row = precision if side else jnp.ones(len(own.mean))
        return einsum("n,jk->njk", by_row, self._gram(side, other, precision))


ASCENTS: dict[str, type[Ascent]] = {"poisson": PoissonAscent, "gaussian": GaussianAscent}
