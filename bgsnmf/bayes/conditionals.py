"""The conditionals of the hierarchy above the factors. They are the same for every likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bgsnmf.bayes import variates
from bgsnmf.bayes.likelihoods.base import Gamma
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import State, is_shared, per_entry


class GammaShape(NamedTuple):
    """The shape α of `entries` draws from Gamma(α, β), with β integrated out."""

    entries: Array
    total: Array
    log_total: Array
    floor: Array  # of α's shifted exponential prior
    decay: Array
    rate_shape: Array  # of β's gamma prior
    rate_rate: Array

    def log_density(self, alpha: Array) -> Array:
        """−decay α + α Σ log x − n log Γ(α) + log Γ(a₀ + nα) − (a₀ + nα) log(b₀ + Σx)."""
        rate = self.rate_given(alpha)
        value = alpha * (self.log_total - self.decay) - self.entries * gammaln(alpha)
        return jnp.where(
            alpha > self.floor, value + gammaln(rate.shape) - rate.shape * jnp.log(rate.rate), -jnp.inf
        )

    def rate_given(self, alpha: Array) -> Gamma:
        """β ~ Gamma(a₀ + nα, b₀ + Σx)."""
        return Gamma(self.rate_shape + self.entries * alpha, self.rate_rate + self.total)


class Ridge(NamedTuple):
    """The scale c in (c · bases, weights / c), with their hyperparameters scaled to match.

    The likelihood does not change along it, and single sites would cross it only in tiny steps.
    """

    power: Array
    growing: Array
    shrinking: Array

    def log_density(self, c: Array) -> Array:
        """The joint density at the moved state times the move's Jacobian, per unit of c."""
        return (self.power - 1) * jnp.log(c) - self.growing * c - self.shrinking / c


def sparsity_prior(problem: Problem, state: State, space: str) -> Gamma:
    if problem.settings.weights == "lsm":
        return Gamma(state[f"{space}_sparsity_shape"], state[f"{space}_sparsity_rate"])
    return Gamma(
        *(jnp.full_like(state[f"{space}_sparsity"], x) for x in problem.settings.priors.laplace_sparsity)
    )


def sparsity(problem: Problem, state: State, space: str) -> Gamma:
    """λ ~ Gamma(γ + the weights counted, δ + Σ profile · S)."""
    prior = sparsity_prior(problem, state, space)
    total = (state[f"{space}_weights"] * problem.weight_profile(space)).sum(axis=2)
    return Gamma(
        prior.shape + problem.per_group(problem.counted(space).sum(axis=2)),
        prior.rate + problem.per_group(total),
    )


def _gamma_shape(
    draws: Array, shape_prior: tuple[float, float], rate_prior: tuple[float, float]
) -> GammaShape:
    total = draws.sum(axis=-1)
    count, *priors = (jnp.full_like(total, x) for x in (draws.shape[-1], *shape_prior, *rate_prior))
    return GammaShape(count, total, jnp.log(draws).sum(axis=-1), *priors)


def basis_shape(problem: Problem, state: State, space: str) -> GammaShape:
    """α and β of each basis, given its entries."""
    entries = (state[f"{space}_bases"] / problem.basis_scale(space)).reshape(
        *state[f"{space}_shape"].shape, -1
    )
    priors = problem.settings.priors
    return _gamma_shape(entries, priors.basis_shape(space), priors.basis_rate)


def sparsity_shape(problem: Problem, state: State, space: str) -> GammaShape:
    """γ and δ of each row of weights, given its λ."""
    priors = problem.settings.priors
    return _gamma_shape(state[f"{space}_sparsity"][..., None], priors.sparsity_shape, priors.sparsity_rate)


def ridge(problem: Problem, state: State, space: str) -> Ridge:
    """Only the top of the hierarchy feels the scale: β / c, and δ / c or, with Laplace weights, c λ."""
    priors, beta, lam = problem.settings.priors, state[f"{space}_rate"], state[f"{space}_sparsity"]

    def per_basis(rows: Array | float) -> Array:
        rows = jnp.broadcast_to(rows, lam.shape)
        return rows.sum(axis=0) if is_shared(space) else rows

    power, shrinking = -priors.basis_rate[0], priors.basis_rate[1] * beta
    if problem.settings.weights == "lsm":
        shape, rate = priors.sparsity_rate
        shrinking += per_basis(rate * state[f"{space}_sparsity_rate"])
        return Ridge(power - per_basis(shape), jnp.zeros_like(beta), shrinking)
    shape, rate = priors.laplace_sparsity
    return Ridge(power + per_basis(shape), per_basis(rate * lam), shrinking)


def rescaled(problem: Problem, state: State, space: str, c: Array) -> State:
    """The sites of a subspace after a move by `c` along its ridge. Held bases stay."""
    A, S = state[f"{space}_bases"], state[f"{space}_weights"]
    c = jnp.where(problem.is_free(space), c, 1)
    by_segment = c if is_shared(space) else problem.per_segment(c)
    moved = {
        f"{space}_bases": jnp.maximum(A * per_entry(c, A), variates.TINY),
        f"{space}_weights": jnp.where(
            problem.counted(space), jnp.maximum(S / by_segment[..., None], variates.TINY), S
        ),
        f"{space}_rate": state[f"{space}_rate"] / c,
        f"{space}_sparsity": state[f"{space}_sparsity"] * c,
    }
    if problem.settings.weights == "lsm":
        moved[f"{space}_sparsity_rate"] = state[f"{space}_sparsity_rate"] / c
    return moved
