"""Gaussian noise that grows with the signal: a cell's variance is (floor + mean ** power) / precision.

Without the floor, the power 1 weighs the cells as the KL divergence does, and the power 2 as the
Itakura-Saito divergence does. The floor is the background, which lets a cell be zero or a little below.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.distributions import Gamma, Uniform
from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.likelihoods.gaussian import Gaussian
from bgsnmf.bayes.model.segments import Segments, State
from bgsnmf.support.arrays import AnyArray, namespace
from bgsnmf.support.pytrees import pytree

# For data of mean one. Without a least floor, cells that are exactly zero could have any density.
LEAST_FLOOR = 1e-6


@pytree
@dataclass(frozen=True)
class Proportional(Gaussian):
    noise_power: AnyArray = 1.5
    noise_floor: AnyArray = 0.01

    name = "proportional"
    grows_with_signal = True
    FORM_PRIORS: ClassVar[dict[str, Any]] = {
        "noise_power": Uniform(1.0, 2.0),
        "noise_floor": Gamma.above(LEAST_FLOOR, 0.1),
    }
    slope = Cellwise.slope

    def _growth(self, mean: AnyArray) -> AnyArray:
        xp = namespace(mean, self.noise_power)
        return xp.exp(self.noise_power * xp.log(mean))

    def relative_variance(self, mean: AnyArray) -> AnyArray:
        return self.noise_floor + self._growth(mean)

    def log_kernel(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> Array:
        relative = self.relative_variance(mean)
        return -(precision * (x - mean) ** 2 / relative + namespace(relative).log(relative)) / 2

    def _widening(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> tuple[AnyArray, AnyArray]:
        """A higher mean also widens the noise. That adds the first of these to the slope, less the second."""
        relative = self.relative_variance(mean)
        half_log_slope = self.noise_power * self._growth(mean) / (2 * mean * relative)
        return half_log_slope * precision * (x - mean) ** 2 / relative, half_log_slope

    def cell_slope(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> AnyArray:
        gain, cost = self._widening(x, mean, precision)
        return super().cell_slope(x, mean, precision) + gain - cost

    def slope_parts(self, problem: Segments, state: State, mean: Array) -> tuple[Array, Array]:
        up, down = super().slope_parts(problem, state, mean)
        gain, cost = self.given(state)._widening(problem.data, mean, self.precision(problem, state))
        return up + self.weighed(gain), down + self.weighed(cost)

    def log_probability(self, x: Array, mean: Array, precision: Array, step: AnyArray) -> Array:
        return Gaussian().log_probability(x, mean, 1 / jnp.asarray(self.variance(mean, precision)), step)
