"""Counts that vary more than Poisson's: each cell's mean has a multiplier from Gamma(r, r).

The multiplier's precision r is the site `noise_precision`. The multipliers are integrated out.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes import variates
from bgsnmf.bayes.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.likelihoods.poisson import deviance, log_factorial_rest
from bgsnmf.bayes.segments import Segments, State
from bgsnmf.support.arrays import AnyArray
from bgsnmf.support.pytrees import pytree


@pytree
@dataclass(frozen=True)
class NegativeBinomial(Cellwise):
    def variance(self, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return mean * (1 + mean * (1 / precision))

    def log_kernel(self, x: Array, mean: Array, precision: Array) -> Array:
        r, inverse = precision, 1 / (precision + mean)  # XLA vectorises one division, but not two
        excess, ratio = r * (x - mean) * inverse, (r + x) * inverse
        return -deviance(r, excess, r * ratio) - deviance(x, -excess, mean * ratio)

    def log_peak(self, x: Array, precision: Array) -> Array:
        r = precision
        return (
            log_factorial_rest(x + r) - log_factorial_rest(r) - log_factorial_rest(x) + jnp.log(r / (x + r))
        )

    def law(self, mean: Array, precision: Array) -> Any:
        from numpyro import distributions

        return distributions.NegativeBinomial2(mean, precision)

    def variates(self, rng: Any, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return rng.poisson(rng.gamma(precision, mean / precision))

    def precision_density(self, cut: Segments, mean: Array, r: Array) -> Array:
        """The conditional log density of each r."""
        shape, rate = cut.settings.priors.noise_precision
        each = self.precision(cut, {"noise_precision": r})
        cells = self.log_kernel(cut.data, mean, each) + self.log_peak(cut.data, each)
        return self.pooled(cut, cells) + (shape - 1) * jnp.log(r) - rate * r

    def first_noise(self, cut: Segments, mean: Array) -> State:
        grid, ones = jnp.geomspace(0.05, 5000, 24), jnp.ones(self.noise_shapes(cut)["noise_precision"])
        best = jax.lax.map(lambda r: self.precision_density(cut, mean, r * ones) + jnp.log(r), grid).argmax(
            axis=0
        )
        return {"noise_precision": grid[best]}

    def draw(self, seeds: Array, cut: Segments, state: State) -> State:
        assert self.tuning is not None
        state = super().draw(seeds[:-1], cut, state)
        mean = self.fitted(cut, state)
        # The information about log r is near Σ (mean / (mean + r))² / 2.
        information = self.pooled(cut, (mean / (mean + self.precision(cut, self.tuning.usual))) ** 2) / 2
        r = variates.metropolis(
            seeds[-1],
            state["noise_precision"],
            lambda r: self.precision_density(cut, mean, r),
            (1 + information) ** -0.5,
        )
        return state | {"noise_precision": r}
