"""Gaussian noise on a table, with one level, or one for each feature or group."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.likelihoods.base import Gamma, side_by_side
from bgsnmf.bayes.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.segments import Segments, State
from bgsnmf.support.arrays import AnyArray, matmul
from bgsnmf.support.pytrees import pytree


@pytree
@dataclass(frozen=True)
class Normal(Cellwise):
    counts = False

    def variance(self, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return 1 / precision

    def log_kernel(self, x: Array, mean: Array, precision: Array) -> Array:
        return -precision * (x - mean) ** 2 / 2

    def log_peak(self, x: Array, precision: Array) -> Array:
        return jnp.log(precision / (2 * jnp.pi)) / 2

    def law(self, mean: Array, precision: Array) -> Any:
        from numpyro import distributions

        return distributions.Normal(mean, precision**-0.5)

    def variates(self, rng: Any, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return rng.normal(mean, precision**-0.5)

    def slope(self, cut: Segments, state: State, factors: State) -> State:
        """With no cell missing, Gram matrices take the place of the residual, in half the time."""
        if self.present.shape[2] > 1:
            return super().slope(cut, state, factors)
        (A, S), back = jax.vjp(lambda some: side_by_side(cut, state | some), factors)
        tau = self.precision(cut, state)
        seen = S * self.present.mT
        on_bases = tau * (matmul(seen, cut.data) - matmul(matmul(seen, S.mT), A))
        on_weights = matmul(cut.data, (A * tau).mT).mT - matmul(matmul(A * tau, A.mT), S)
        return back((on_bases, on_weights * self.present.mT))[0]

    def noise_laws(self, cut: Segments, misfit: Array) -> dict[str, Gamma]:
        """τ ~ Gamma(a₀ + n/2, b₀ + Σ E²/2), over the observed cells of each level."""
        shape, rate = cut.settings.priors.noise_precision
        errors = self.pooled(cut, (cut.data - misfit) ** 2)
        return {"noise_precision": Gamma(shape + self.pooled(cut, jnp.ones(())) / 2, rate + errors / 2)}
