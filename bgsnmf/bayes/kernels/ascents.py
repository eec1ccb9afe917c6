"""The variational updates under each likelihood that has them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels.variational import BASES, WEIGHTS, Approximation, Ascent, Factor
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.likelihoods.gaussian import Gaussian
from bgsnmf.bayes.model.likelihoods.poisson import Poisson
from bgsnmf.support.arrays import einsum, matmul
from bgsnmf.support.pytrees import pytree


@pytree
@dataclass(frozen=True)
class PoissonAscent(Ascent):
    """The updates of Cemgil (2009). The zeros enter through the sums of the factors alone."""

    def _exposure(self, side: int, own: Factor, other: Factor) -> Array:
        exposure = matmul(jnp.ones(len(other.mean)), other.mean)
        missing = self.sides[side].missing
        return exposure if missing is None else jnp.maximum(exposure - missing.times(own.mean, other.mean), 0)

    def updated(self, side: int, own: Factor, other: Factor, prior: Gamma, precision: Array) -> Factor:
        cells = self.sides[side].cells
        pulls = cells.products(own.geometric, other.geometric, lambda x, fit: x / (fit + 1e-30))
        counts = own.geometric * pulls
        return Factor.gamma(prior.shape + counts, prior.rate + self._exposure(side, own, other))

    def expected_log_likelihood(self, state: Approximation) -> Array:
        def term(x: Array, fit: Array) -> Array:
            return x * (1 + jnp.log((fit + 1e-30) / jnp.maximum(x, 1)))

        logs = self.sides[WEIGHTS].cells.totals(state.weights.geometric, state.bases.geometric, term)
        return logs - (state.weights.mean * self._exposure(WEIGHTS, state.weights, state.bases)).sum(axis=1)

    def curvature(self, side: int, own: Factor, other: Factor, precision: Array) -> Array:
        def column(k: Array) -> Array:
            return self.sides[side].cells.products(
                own.mean, other.mean, lambda x, fit: x / (fit**2 + 1e-30), k
            )

        return jax.lax.map(column, jnp.arange(own.mean.shape[1])).swapaxes(0, 1)

    def usual_variance(self, state: Approximation) -> Array:
        return matmul(state.bases.mean, state.weights.mean.mean(axis=0))


def _trigamma_excess(k: Array) -> Array:
    """2 k² (ψ′(k) − 1/k), by two steps of the recurrence and then the series. It falls from 2 to 1."""
    y = k + 2
    series = (1 + (1 / 3 - 1 / (15 * y * y)) / y) * (k / y) ** 2
    return 2 / (k + 1) + 2 * (k / (k + 1)) ** 2 / y + series


def nearest_gamma(pull: Array, precision: Array, power: Array) -> tuple[Array, Array]:
    """The mean and the shape of the gamma that is nearest to x^(power − 1) exp(pull · x − precision · x²/2).

    Given the shape k, the best mean m solves precision (1 + 1/k) m² − pull · m = power. Given m, the best k
    is power + precision · m² / `_trigamma_excess(k)`.
    """

    def mean_at(shape: Array | float) -> Array:
        bend = precision * (1 + 1 / shape)
        root = jnp.hypot(pull, 2 * jnp.sqrt(bend * power))
        return jnp.where(pull > 0, (pull + root) / (2 * bend), 2 * power / (root - pull))

    shape = power + precision * mean_at(jnp.inf) ** 2
    for _ in range(4):
        shape = power + precision * mean_at(shape) ** 2 / _trigamma_excess(shape)
    return mean_at(shape), shape


@pytree
@dataclass(frozen=True)
class GaussianAscent(Ascent):
    """The components are updated one after another. Missing cells stand at their fit."""

    def _filled_times(self, side: int, own: Array, other: Array, precision: Array) -> Array:
        """The table, times the precision of each feature, times `other`."""
        cells, missing = self.sides[side]
        weighted = other if side == BASES else other * precision[:, None]
        product = cells.times(own, weighted)
        if missing is not None:  # the fit needs the plain factor, so it rides along beside the weighted one
            both = jnp.hstack([own, 0 * own]), jnp.hstack([other, weighted])
            product += missing.products(*both, lambda x, fit: x * fit)[:, own.shape[1] :]
        return product * precision[:, None] if side == BASES else product

    def _gram(self, side: int, other: Factor, precision: Array) -> Array:
        weight = jnp.ones(len(other.mean)) if side == BASES else precision
        return matmul(other.mean.T * weight, other.mean) + jnp.diag(matmul(weight, other.variance))

    def updated(self, side: int, own: Factor, other: Factor, prior: Gamma, precision: Array) -> Factor:
        gram = self._gram(side, other, precision)
        by_row = precision if side == BASES else jnp.ones(len(own.mean))
        linear = (self._filled_times(side, own.mean, other.mean, precision) - prior.rate).T
        powers = jnp.broadcast_to(prior.shape, own.mean.shape).T

        def component(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            means, shapes = found
            pull = linear[k] - by_row * matmul(gram[k].at[k].set(0), means)
            mean, shape = nearest_gamma(pull, by_row * gram[k, k] + 1e-12, powers[k])
            return means.at[k].set(mean), shapes.at[k].set(shape)

        first = self.held.shape[1] if side == BASES else 0
        means, shapes = jax.lax.fori_loop(first, len(gram), component, (own.mean.T, powers))
        return Factor.gamma(shapes.T, (shapes / means).T)

    def _errors(self, state: Approximation) -> Array:
        """(feature,): the expected sum of the squared residuals."""
        weights, bases = state.weights.mean, state.bases.mean
        cells, missing = self.sides[BASES]
        gram = self._gram(BASES, state.weights, state.noise_precision)
        errors = self.squares + (bases * (matmul(bases, gram) - 2 * cells.times(bases, weights))).sum(axis=1)
        errors += matmul(state.bases.variance, jnp.diagonal(gram))
        if missing is not None:
            errors -= missing.totals(bases, weights, lambda x, fit: x * fit**2)
        return jnp.maximum(errors, 1e-6 * self.squares)  # below this, float32 has lost them

    def with_new_noise(self, state: Approximation) -> Approximation:
        prior = Gamma(*self.priors.noise_precision or Gaussian.NOISE_PRIOR)
        counts, errors = self.observed, self._errors(state)
        if self.noise == "shared":
            counts, errors = counts.sum(), errors.sum()
        precision = (prior.shape + counts / 2) / (prior.rate + errors / 2)
        return state._replace(noise_precision=jnp.broadcast_to(precision, self.observed.shape))

    def expected_log_likelihood(self, state: Approximation) -> Array:
        precision = state.noise_precision
        return (self.observed * jnp.log(precision) - precision * self._errors(state)) / 2

    def curvature(self, side: int, own: Factor, other: Factor, precision: Array) -> Array:
        by_row = precision if side == BASES else jnp.ones(len(own.mean))
        return einsum("n,jk->njk", by_row, self._gram(side, other, precision))

    def usual_variance(self, state: Approximation) -> Array:
        return 1 / state.noise_precision


ASCENTS: dict[str, type[Ascent]] = {Poisson.name: PoissonAscent, Gaussian.name: GaussianAscent}
