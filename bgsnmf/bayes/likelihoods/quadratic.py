"""Gaussian likelihoods whose factors are drawn by Gibbs steps, as each is quadratic in every factor."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes import coordinates
from bgsnmf.bayes.coordinates import Quadratic
from bgsnmf.bayes.likelihoods.base import Gamma, Likelihood
from bgsnmf.bayes.segments import Segments, State, per_entry


class Factor(NamedTuple):
    """Gamma(shape, rate) times a Gaussian likelihood, on a site laid out as `coordinates` wants."""

    value: Array
    likelihood: Quadratic
    rate: Array
    shape: Array | None

    def draw(self, seed: Array) -> Array:
        return coordinates.draw(seed, self.value, self.likelihood, self.rate, self.shape)


class Misfit(NamedTuple):
    """Shaped like the noise precision τ: the log likelihood is Σ (counts/2 · log τ − τ errors) + constant."""

    counts: Array
    errors: Array


class QuadraticLikelihood(Likelihood):
    ORDER: ClassVar[tuple[str, ...]]  # of the factors in a sweep

    @abstractmethod
    def quadratic(self, cut: Segments, state: State, site: str) -> Quadratic:
        """The log likelihood as a function of one factor."""

    def laid_out(self, site: str, values: Array) -> Array:
        """A site as (batch, component, position)."""
        return values.swapaxes(0, 1) if site == "common_bases" else values

    def as_site(self, site: str, values: Array, shape: tuple[int, ...]) -> Array:
        """Undo `laid_out`."""
        return values.reshape(shape)

    def prior(self, cut: Segments, state: State, site: str) -> tuple[Array, Array | None]:
        """Laid out: the rate and shape of Gamma(α, β / scale) for bases, or of Exponential(λ · profile)."""
        (space, kind), value = site.split("_"), state[site]
        if kind == "weights":
            return self.laid_out(site, self.weight_rate(cut, space, state[f"{space}_sparsity"])), None
        shape = jnp.broadcast_to(per_entry(state[f"{space}_shape"], value), (*value.shape[:2], 1))
        rate = per_entry(state[f"{space}_rate"], value) / self.basis_scale(space)
        return self.laid_out(site, jnp.broadcast_to(rate, value.shape)), self.laid_out(site, shape)

    def conditional(self, cut: Segments, state: State, site: str) -> Factor:
        value = self.laid_out(site, state[site])
        return Factor(value, self.quadratic(cut, state, site), *self.prior(cut, state, site))

    def draw(self, seeds: Array, cut: Segments, state: State) -> State:
        """Here the bases of a subspace are held either all or not at all."""
        state = dict(state)
        for seed, site in zip(seeds, self.ORDER, strict=False):
            if state[site].size and site.removesuffix("_bases") not in cut.held:
                state[site] = self.as_site(
                    site, self.conditional(cut, state, site).draw(seed), state[site].shape
                )
        return state

    def noise_laws(self, cut: Segments, misfit: Misfit) -> dict[str, Gamma]:
        """τ ~ Gamma(a₀ + n/2, b₀ + errors)."""
        shape, rate = cut.settings.priors.noise_precision
        return {"noise_precision": Gamma(shape + misfit.counts / 2, rate + misfit.errors)}

    def log_likelihood(self, cut: Segments, state: State, misfit: Misfit) -> Array:
        tau = state["noise_precision"]
        return (misfit.counts / 2 * jnp.log(tau / (2 * jnp.pi)) - tau * misfit.errors).sum()
