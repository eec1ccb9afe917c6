"""Gaussian likelihoods, whose logarithm is quadratic in every factor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.likelihoods.base import Likelihood
from bgsnmf.bayes.model.segments import Segments, State


class Misfit(NamedTuple):
    """Shaped like the noise precision τ: the log likelihood is Σ (counts/2 · log τ − τ errors) + constant."""

    counts: Array
    errors: Array


class QuadraticLikelihood(Likelihood):
    def precision(self, problem: Segments, state: State) -> Array:
        """Of each cell's noise. It broadcasts against the data."""
        return state["noise_precision"][:, None]

    def distribution(self, problem: Segments, state: State) -> Any:
        from numpyro.distributions import Normal

        return Normal(self.fitted(problem, state), self.precision(problem, state) ** -0.5)

    def log_likelihood(self, problem: Segments, state: State, misfit: Misfit) -> Array:
        tau = state["noise_precision"]
        return (misfit.counts / 2 * jnp.log(tau / (2 * jnp.pi)) - tau * misfit.errors).sum()
