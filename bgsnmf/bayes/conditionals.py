"""The conditional distribution of each site given the rest, as an object that can draw from it."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bgsnmf.bayes import coordinates, parts, plain_likelihood, shaped_likelihood, variates
from bgsnmf.bayes.coordinates import Quadratic
from bgsnmf.bayes.problem import Problem, State, per_entry


class Factor(NamedTuple):
    """Gamma(shape, rate) times a Gaussian likelihood, on a site laid out as `coordinates` wants."""

    value: Array
    likelihood: Quadratic
    rate: Array
    shape: Array | None

    def draw(self, seed: Array) -> Array:
        return coordinates.draw(seed, self.value, self.likelihood, self.rate, self.shape)


class Gamma(NamedTuple):
    shape: Array
    rate: Array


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


def likelihood_of(problem: Problem) -> ModuleType:
    return shaped_likelihood if problem.shape else plain_likelihood


def _likelihood(problem: Problem, state: State, site: str) -> Quadratic:
    return getattr(likelihood_of(problem), site)(problem, state)


def bases(problem: Problem, state: State, space: str) -> Factor:
    """A_ij ∝ a^(α − 1) exp(−β a / scale) · likelihood."""
    value = state[f"{space}_bases"]
    likelihood = _likelihood(problem, state, f"{space}_bases")
    shape = jnp.broadcast_to(per_entry(state[f"{space}_shape"], value), (*value.shape[:2], 1))
    rate = jnp.broadcast_to(
        per_entry(state[f"{space}_rate"], value) / problem.basis_scale(space), value.shape
    )
    layout = likelihood.linear.shape
    return Factor(value.reshape(layout), likelihood, rate.reshape(layout), shape.reshape(*layout[:2], 1))


def weights(problem: Problem, state: State, space: str) -> Factor:
    """S_jk ∝ exp(−λ · profile · s) · likelihood: a normal cut off at zero."""
    value, rate = state[f"{space}_weights"], problem.weight_rate(space, state[f"{space}_sparsity"])
    if problem.shape and space == "common":
        value, rate = parts.end_to_end(value)[None], parts.end_to_end(rate)[None]
    return Factor(value, _likelihood(problem, state, f"{space}_weights"), rate, None)


def as_site(drawn: Array, site: str, state: State) -> Array:
    """Undo the layout of a Factor."""
    shape = state[site].shape
    if site == "common_weights" and drawn.shape != shape:
        return drawn.reshape(shape[1], shape[0], shape[2]).swapaxes(0, 1)
    return drawn.reshape(shape)


def noise_precision(problem: Problem, counts: Array, errors: Array) -> Gamma:
    """τ ~ Gamma(a₀ + n/2, b₀ + Σ w E²/2 + cost), from the result of `parts.misfit`."""
    shape, rate = problem.settings.priors.noise_precision
    return Gamma(shape + counts / 2, rate + errors)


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
    return Gamma(prior.shape + problem.counted(space).sum(axis=2), prior.rate + total)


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
        return rows.sum(axis=0) if space == "common" else rows

    power, shrinking = -priors.basis_rate[0], priors.basis_rate[1] * beta
    if problem.settings.weights == "lsm":
        shape, rate = priors.sparsity_rate
        shrinking += per_basis(rate * state[f"{space}_sparsity_rate"])
        return Ridge(power - per_basis(shape), jnp.zeros_like(beta), shrinking)
    shape, rate = priors.laplace_sparsity
    return Ridge(power + per_basis(shape), per_basis(rate * lam), shrinking)


def rescaled(problem: Problem, state: State, space: str, c: Array) -> State:
    """The sites of a subspace after a move by `c` along its ridge."""
    A, S = state[f"{space}_bases"], state[f"{space}_weights"]
    moved = {
        f"{space}_bases": jnp.maximum(A * per_entry(c, A), variates.TINY),
        f"{space}_weights": jnp.where(
            problem.counted(space), jnp.maximum(S / c[..., None], variates.TINY), S
        ),
        f"{space}_rate": state[f"{space}_rate"] / c,
        f"{space}_sparsity": state[f"{space}_sparsity"] * c,
    }
    if problem.settings.weights == "lsm":
        moved[f"{space}_sparsity_rate"] = state[f"{space}_sparsity_rate"] / c
    return moved


METROPOLIS_STEPS = (2.0, 0.5, 2.0)  # in rough standard deviations of the logarithm


def metropolis(seed: Array, value: Array, target: GammaShape | Ridge, spread: Array) -> Array:
    """A few random-walk steps on the logarithm of each entry."""

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (value, density), (size, u) = carry, inputs
        jump = size * spread * jnp.sqrt(3.0) * (2 * u[0] - 1)
        proposal = value * jnp.exp(jump)
        proposed = target.log_density(proposal)
        accepted = jnp.log(u[1]) < proposed - density + jump
        return (jnp.where(accepted, proposal, value), jnp.where(accepted, proposed, density)), None

    noise = variates.uniform(seed, (len(METROPOLIS_STEPS), 2, *value.shape))
    return jax.lax.scan(step, (value, target.log_density(value)), (jnp.array(METROPOLIS_STEPS), noise))[0][0]
