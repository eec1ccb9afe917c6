"""Counts that vary more than Poisson's: each cell's mean has a multiplier from Gamma(r, r).

The multiplier's precision r is the site `noise_precision`. The multipliers are integrated out.
"""

from dataclasses import dataclass
from typing import Any

from jax import Array

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.likelihoods.poisson import deviance
from bgsnmf.support.arrays import AnyArray, namespace
from bgsnmf.support.gamma_function import log_factorial_rest
from bgsnmf.support.pytrees import pytree


@pytree
@dataclass(frozen=True)
class NegativeBinomial(Cellwise):
    name = "negative-binomial"
    NOISE_PRIOR = 0.1, 1e-8  # nearly uniform in log r, up to where no count can tell it from Poisson's

    def variance(self, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return mean * (1 + mean * (1 / precision))

    def cell_curvature(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> AnyArray:
        # The true one is larger than the Fisher information where a count is high, and negative at zero.
        return namespace(x, mean).maximum(x / mean, 0.5) / self.variance(mean, precision)

    def log_kernel(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> Array:
        r, inverse = precision, 1 / (precision + mean)  # XLA vectorises one division, but not two
        excess, ratio = r * (x - mean) * inverse, (r + x) * inverse
        return -deviance(r, excess, r * ratio) - deviance(x, -excess, mean * ratio)

    def log_peak(self, x: AnyArray, precision: AnyArray) -> Array:
        r = precision
        return (
            log_factorial_rest(x + r)
            - log_factorial_rest(r)
            - log_factorial_rest(x)
            + namespace(x, r).log(r / (x + r))
        )

    def cell_distribution(self, mean: Array, precision: Array) -> Any:
        from numpyro import distributions

        return distributions.NegativeBinomial2(mean, precision)

    def variates(self, rng: Any, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return rng.poisson(rng.gamma(precision, mean / precision))
