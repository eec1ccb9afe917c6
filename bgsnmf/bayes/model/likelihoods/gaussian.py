"""Gaussian noise on a table, with one level, or one for each feature or group."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.segments import Segments, State
from bgsnmf.support.arrays import AnyArray, matmul, namespace
from bgsnmf.support.pytrees import pytree

NARROW = 0.05  # standard deviations. Over a shorter step, the density is taken as constant.


@pytree
@dataclass(frozen=True)
class Gaussian(Cellwise):
    name = "gaussian"
    counts = False

    def relative_variance(self, mean: AnyArray) -> AnyArray:
        """A cell's variance at the precision one."""
        return 1.0

    def variance(self, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return self.relative_variance(mean) / precision

    def log_kernel(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> Array:
        return -precision * (x - mean) ** 2 / 2

    def log_peak(self, x: AnyArray, precision: AnyArray) -> Array:
        return namespace(precision).log(precision / (2 * jnp.pi)) / 2

    def log_tail(self, z: Array) -> Array:
        """The log probability that the noise at precision one passes z."""
        return log_ndtr(-z)

    def log_probability(self, x: Array, mean: Array, precision: Array, step: AnyArray) -> Array:
        z = jnp.abs(x - mean) * precision**0.5
        width = step * precision**0.5
        inner = self.log_tail(z - width / 2)
        outer = self.log_tail(z + width / 2)
        between = inner + jnp.log(-jnp.expm1(outer - inner))
        flat = self.log_density(x, mean, precision) + jnp.log(step)
        return jnp.where((width > NARROW) & jnp.isfinite(between), between, flat)

    def cell_distribution(self, mean: Array, precision: Array) -> Any:
        from numpyro import distributions

        return distributions.Normal(mean, self.variance(mean, precision) ** 0.5)

    def variates(self, rng: Any, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return rng.normal(mean, self.variance(mean, precision) ** 0.5)

    def slope(self, problem: Segments, state: State, factors: State) -> State:
        """Where all cells of a feature weigh alike, Gram matrices replace the residual, in half the time."""
        if self.seen.shape[2] > 1 or self.stated_precision is not None or self.temperature is not None:
            return super().slope(problem, state, factors)
        (A, S), back = jax.vjp(lambda some: self.side_by_side(problem, state | some), factors)
        tau, seen = self.precision(problem, state), S * self.seen.mT
        on_bases = tau * (matmul(seen, problem.data) - matmul(matmul(seen, S.mT), A))
        on_weights = matmul(problem.data, (A * tau).mT).mT - matmul(matmul(A * tau, A.mT), S)
        return back((on_bases, on_weights * self.seen.mT))[0]
