"""The conditionals of the hierarchy above the factors. They are the same for every likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, is_shared, per_entry
from bgsnmf.bayes.model.weights_prior import WeightTotals
from bgsnmf.support.gamma_function import log_gamma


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
        value = alpha * (self.log_total - self.decay) - self.entries * log_gamma(alpha)
        value += log_gamma(rate.shape) - rate.shape * jnp.log(rate.rate)
        return value + jnp.where(alpha > self.floor, 0, -jnp.inf)  # a `where` around it all is not vectorised

    def rate_given(self, alpha: Array) -> Gamma:
        """β ~ Gamma(a₀ + nα, b₀ + Σx)."""
        return Gamma(self.rate_shape + self.entries * alpha, self.rate_rate + self.total)


class WeightShape(NamedTuple):
    """The shape a of a row of weights. Their mean does not depend on it, so it moves freely beside λ."""

    sparsity: Array
    totals: WeightTotals
    floor: Array  # of a's shifted exponential prior
    decay: Array

    def log_density(self, shape: Array) -> Array:
        value = self.totals.log_likelihood(shape, self.sparsity) - self.decay * shape
        return jnp.where(shape > self.floor, value, -jnp.inf)


class Ridge(NamedTuple):
    """The scale c in (c · bases, weights / c), with their hyperparameters scaled to match.

    The likelihood does not change along it, and single sites would cross it only in tiny steps.
    """

    power: Array
    growing: Array
    shrinking: Array
    largest: Array  # above this scale, δ would pass its cut-off

    def log_density(self, c: Array) -> Array:
        """The joint density at the moved state times the move's Jacobian, per unit of c."""
        value = (self.power - 1) * jnp.log(c) - self.growing * c - self.shrinking / c
        return jnp.where(c <= self.largest, value, -jnp.inf)


class FeatureShape(NamedTuple):
    """The shape κ of the features' rates ψ, with those integrated out."""

    prior: Gamma
    shapes: Array  # Σ α, over all bases
    totals: Array  # Σ β A, for each feature

    def log_density(self, kappa: Array) -> Array:
        """Σ_f κ log κ − log Γ(κ) + log Γ(κ + Σα) − (κ + Σα) log(κ + total_f), plus the log prior."""
        shared = (
            log_gamma(kappa + self.shapes) - log_gamma(kappa) - self.shapes * jnp.log(kappa + self.shapes)
        )
        # Each logarithm is of a ratio near one. Sums of large terms would cancel in float32.
        own = kappa * jnp.log(kappa / (kappa + self.totals))
        own -= self.shapes * jnp.log((kappa + self.totals) / (kappa + self.shapes))
        return jnp.where(kappa > self.prior.shift, (shared + own).sum() - self.prior.rate * kappa, -jnp.inf)

    def rate_given(self, kappa: Array) -> Gamma:
        """ψ_f ~ Gamma(κ + Σα, κ + total_f)."""
        return Gamma(jnp.full_like(self.totals, kappa + self.shapes), kappa + self.totals)


def feature_shape(problem: Problem, state: State) -> FeatureShape:
    """κ and ψ, given the bases."""
    shapes = jnp.zeros(())
    totals = jnp.zeros_like(state["feature_rate"])
    for space in problem.subspaces:
        bases = state[f"{space}_bases"]
        shapes += state[f"{space}_shape"].sum()
        totals += (per_entry(state[f"{space}_rate"], bases) * bases).sum(axis=(0, 1))
    return FeatureShape(hierarchy.prior(problem, state, "feature_shape"), shapes, totals)


def sparsity(problem: Problem, state: State, space: str) -> Gamma:
    """λ, given its row of weights."""
    prior = hierarchy.prior(problem, state, f"{space}_sparsity")
    totals = hierarchy.weight_totals(problem, state, space)
    return totals.sparsity_given(hierarchy.weight_shape(state, space), prior)


def sparsities(problem: Problem, state: State) -> dict[str, Gamma]:
    """The same for every subspace, by site."""
    return {f"{space}_sparsity": sparsity(problem, state, space) for space in problem.subspaces}


def weight_shape(problem: Problem, state: State, space: str) -> WeightShape:
    """a, given its row of weights and their λ."""
    prior = hierarchy.prior(problem, state, f"{space}_weight_shape")
    sparsity = state[f"{space}_sparsity"]
    floor, decay = (jnp.full_like(sparsity, constant) for constant in (prior.shift, prior.rate))
    return WeightShape(sparsity, hierarchy.weight_totals(problem, state, space), floor, decay)


def _gamma_shape(problem: Problem, state: State, prefix: str, draws: Array) -> GammaShape:
    shape = hierarchy.prior(problem, state, f"{prefix}_shape")
    rate = hierarchy.prior(problem, state, f"{prefix}_rate")
    total = draws.sum(axis=-1)
    constants = draws.shape[-1], shape.shift, shape.rate, rate.shape, rate.rate
    count, *priors = (jnp.full_like(total, x) for x in constants)
    return GammaShape(count, total, jnp.log(draws).sum(axis=-1), *priors)


def basis_shape(problem: Problem, state: State, space: str) -> GammaShape:
    """α and β of each basis, given its entries."""
    entries = state[f"{space}_bases"] / hierarchy.basis_scale(problem, state, space)
    return _gamma_shape(problem, state, space, entries.reshape(*state[f"{space}_shape"].shape, -1))


def sparsity_shape(problem: Problem, state: State, space: str) -> GammaShape:
    """γ and δ of each row of weights, given its λ."""
    return _gamma_shape(problem, state, f"{space}_sparsity", state[f"{space}_sparsity"][..., None])


def ridge(problem: Problem, state: State, space: str) -> Ridge:
    """Only the top of the hierarchy feels the scale: β / c, and δ / c or, with Laplace weights, c λ."""
    beta, sparsities = state[f"{space}_rate"], state[f"{space}_sparsity"]

    def per_basis(rows: Array | float) -> Array:
        rows = jnp.broadcast_to(rows, sparsities.shape)
        return rows.sum(axis=0) if is_shared(space) else rows

    prior = hierarchy.prior(problem, state, f"{space}_rate")
    power, shrinking = -prior.shape, prior.rate * beta
    if problem.settings.sparsity.learns_level:
        prior = hierarchy.prior(problem, state, f"{space}_sparsity_rate")
        delta = state[f"{space}_sparsity_rate"]
        least = delta.min(axis=0) if is_shared(space) else delta
        shrinking += per_basis(prior.rate * delta)
        return Ridge(power - per_basis(prior.shape), jnp.zeros_like(beta), shrinking, least / prior.lowest)
    prior = hierarchy.prior(problem, state, f"{space}_sparsity")
    growing = per_basis(prior.rate * sparsities)
    return Ridge(power + per_basis(prior.shape), growing, shrinking, jnp.full_like(beta, jnp.inf))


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
    if problem.settings.sparsity.learns_level:
        moved[f"{space}_sparsity_rate"] = state[f"{space}_sparsity_rate"] / c
    return moved
