"""Poisson counts. The density is in Loader's (2000) form, in which no large terms cancel."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.support.arrays import AnyArray, namespace
from bgsnmf.support.gamma_function import log_factorial_rest
from bgsnmf.support.pytrees import pytree


def deviance(x: Array, excess: Array, other: Array) -> Array:
    """x log(x / other) + other − x, given also excess = other − x."""
    xp = namespace(x, excess)
    inverse = 1 / (x + 1e-20)
    t = xp.clip(excess * inverse, -0.05, 0.05)
    series = t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t * (1 / 5 - t / 6))))
    near = (xp.abs(t) < 0.05).astype(t.dtype)  # with a `where`, XLA does not vectorise this
    return near * x * series + (1 - near) * (excess - x * xp.log(other * inverse))


@pytree
@dataclass(frozen=True)
class Poisson(Cellwise):
    name = "poisson"
    has_noise_level = False

    def variance(self, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return mean

    def cell_curvature(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return x / mean**2

    def log_kernel(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> Array:
        return -deviance(x, mean - x, mean)

    def log_peak(self, x: AnyArray, precision: AnyArray) -> Array:
        return -log_factorial_rest(x)

    def cell_distribution(self, mean: Array, precision: Array) -> Any:
        from numpyro import distributions

        return distributions.Poisson(mean)

    def variates(self, rng: Any, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return rng.poisson(mean)
