"""Poisson counts. The density is in Loader's (2000) form, in which no large terms cancel."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.segments import Segments, Shapes
from bgsnmf.support.arrays import AnyArray
from bgsnmf.support.pytrees import pytree


def deviance(x: Array, excess: Array, other: Array) -> Array:
    """x log(x / other) + other − x, given also excess = other − x."""
    inverse = 1 / (x + 1e-20)
    t = jnp.clip(excess * inverse, -0.05, 0.05)
    series = t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t * (1 / 5 - t / 6))))
    near = (jnp.abs(t) < 0.05).astype(t.dtype)  # with a `where`, XLA does not vectorise this
    return near * x * series + (1 - near) * (excess - x * jnp.log(other * inverse))


def log_factorial_rest(x: Array) -> Array:
    """log x! − (x log x − x), by Stirling's series. Small x are first moved up by three."""
    small = x < 3
    y = jnp.where(small, x + 3, x)
    r = 1 / y
    value = jnp.log(2 * jnp.pi * y) / 2 + r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r / 1680)))
    moved = x * jnp.log(y / jnp.maximum(x, 1e-30)) - 3 + jnp.log(y * y / ((x + 1) * (x + 2)))
    return value + jnp.where(small, moved, 0)


@pytree
@dataclass(frozen=True)
class Poisson(Cellwise):
    def noise_shapes(self, problem: Segments) -> Shapes:
        return {}

    def variance(self, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return mean

    def log_kernel(self, x: Array, mean: Array, precision: Array) -> Array:
        return -deviance(x, mean - x, mean)

    def log_peak(self, x: Array, precision: Array) -> Array:
        return -log_factorial_rest(x)

    def cell_distribution(self, mean: Array, precision: Array) -> Any:
        from numpyro import distributions

        return distributions.Poisson(mean)

    def variates(self, rng: Any, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return rng.poisson(mean)
