"""Gaussian noise with outliers: each cell's precision has a multiplier from Gamma(ν/2, ν/2).

The multipliers are integrated out, which leaves Student's t distribution.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.likelihoods.gaussian import Gaussian
from bgsnmf.support.arrays import AnyArray, namespace
from bgsnmf.support.pytrees import pytree

FREEDOM = 4  # ν, the usual choice for robust regression (Lange, Little and Taylor 1989)


@pytree
@dataclass(frozen=True)
class Student(Gaussian):
    name = "student"
    expects_outliers = True
    slope = Cellwise.slope

    def variance(self, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return (FREEDOM + 3) / (FREEDOM + 1) / precision

    def residual_weight(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return (FREEDOM + 1) * precision / (FREEDOM + precision * (x - mean) ** 2)

    def log_kernel(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> Array:
        return -(FREEDOM + 1) / 2 * namespace(x, mean).log1p(precision * (x - mean) ** 2 / FREEDOM)

    def log_peak(self, x: AnyArray, precision: AnyArray) -> Array:
        constant = math.lgamma((FREEDOM + 1) / 2) - math.lgamma(FREEDOM / 2)
        return constant + namespace(precision).log(precision / (FREEDOM * jnp.pi)) / 2

    def log_tail(self, z: Array) -> Array:
        beyond = betainc(FREEDOM / 2, 0.5, FREEDOM / (FREEDOM + z**2)) / 2
        return jnp.log(jnp.where(z > 0, beyond, 1 - beyond))

    def cell_distribution(self, mean: Array, precision: Array) -> Any:
        from numpyro import distributions

        return distributions.StudentT(FREEDOM, mean, precision**-0.5)

    def variates(self, rng: Any, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return mean + rng.standard_t(FREEDOM, mean.shape) * precision**-0.5
