"""The distributions that the hierarchy is made of. They work in JAX and NumPy, without NumPyro."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln
from scipy import special


class Gamma(NamedTuple):
    """The distribution of shift + Gamma(shape, rate), cut off below `lowest`."""

    shape: Any
    rate: Any
    shift: float = 0.0
    lowest: float = 0.0

    @classmethod
    def above(cls, floor: float, rate: float) -> "Gamma":
        """floor + Exponential(rate), which is the prior of every shape."""
        return cls(1.0, rate, shift=floor)

    @property
    def mean(self) -> Any:
        """The mean, without the cut-off."""
        return self.shift + self.shape / self.rate

    @property
    def log_mass(self) -> float:
        """The log probability of the part that is not cut off."""
        return float(np.log(special.gammaincc(self.shape, self.rate * self.lowest))) if self.lowest else 0.0

    def log_density(self, value: Array) -> Array:
        x = value - self.shift
        if self.shift:  # it is exponential
            return jnp.where(x >= 0, self.expected_log_density(x, 0.0), -jnp.inf)
        return self.expected_log_density(x, jnp.log(x))

    def expected_log_density(self, mean: Any, log_mean: Any) -> Array:
        """The mean of the log density, given the means of x and of log x."""
        normaliser = self.shape * jnp.log(self.rate) - gammaln(self.shape * 1.0) - self.log_mass
        return normaliser + (self.shape - 1) * log_mean - self.rate * mean

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        if self.lowest:
            return special.gammainccinv(self.shape, rng.random(size) * np.exp(self.log_mass)) / self.rate
        return self.shift + rng.gamma(np.asarray(self.shape), size=size) / np.asarray(self.rate)


class Normal(NamedTuple):
    mean: float
    deviation: float

    def log_density(self, value: Array) -> Array:
        return stats.norm.logpdf(value, *self)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return rng.normal(*self, size)


class Uniform(NamedTuple):
    low: float
    high: float

    def log_density(self, value: Array) -> Array:
        return stats.uniform.logpdf(value, self.low, self.high - self.low)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return rng.uniform(*self, size)


class Beta(NamedTuple):
    present: float
    absent: float

    def log_density(self, value: Array) -> Array:
        return stats.beta.logpdf(value, *self)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return rng.beta(*self, size)


class Bernoulli(NamedTuple):
    probability: Array

    def log_density(self, value: Array) -> Array:
        return jnp.log(jnp.where(value > 0, self.probability, 1 - self.probability))

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return (rng.random(size) < np.asarray(self.probability)).astype(np.float32)
