"""One sweep over every site: a pure function of a key, a problem and a state."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import expon

from bgsnmf.bayes import conditionals, variates
from bgsnmf.bayes.likelihoods.base import Gamma
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import State, per_entry


def _joined(by_site: dict[str, Any]) -> tuple[Any, Any]:
    """Lay several sites' conditionals end to end, since one long draw costs less than many short ones."""
    unravel = ravel_pytree({site: each[0] for site, each in by_site.items()})[1]
    ordered = [by_site[site] for site in sorted(by_site)]
    return jax.tree.map(
        lambda *fields: jnp.concatenate([field.ravel() for field in fields]), *ordered
    ), unravel


def _draw_gammas(seed: Array, by_site: dict[str, Gamma]) -> State:
    law, unravel = _joined(by_site)
    return unravel(jnp.maximum(variates.gamma(seed, law.shape) / law.rate, variates.TINY))


def draw_shapes(seeds: Array, problem: Problem, state: State) -> State:
    """(α, β) and (γ, δ), each pair jointly: the shape with the rate integrated out, then the rate."""
    targets = {
        f"{space}_shape": conditionals.basis_shape(problem, state, space) for space in problem.subspaces
    }
    if problem.settings.weights == "lsm":
        for space in problem.subspaces:
            targets[f"{space}_sparsity_shape"] = conditionals.sparsity_shape(problem, state, space)
    target, unravel = _joined(targets)
    current = ravel_pytree({site: state[site] for site in targets})[0]
    shapes = unravel(variates.metropolis(seeds[0], current, target.log_density, target.entries**-0.5))
    rates = {site.removesuffix("shape") + "rate": targets[site].rate_given(shapes[site]) for site in targets}
    drawn = shapes | _draw_gammas(seeds[1], rates)
    for prefix in (f"{space}_sparsity" for space in problem.subspaces if problem.settings.lowest_level):
        # The step is reversible, so refusing it where δ would pass the cut-off is exact.
        allowed = drawn[f"{prefix}_rate"] >= problem.settings.lowest_level
        drawn |= {
            site: jnp.where(allowed, drawn[site], state[site])
            for site in (f"{prefix}_shape", f"{prefix}_rate")
        }
    return state | drawn


def move_along_ridges(seed: Array, problem: Problem, state: State) -> State:
    spaces = [s for s in problem.subspaces if problem.held_count(s) < getattr(problem.settings, s)]
    if not spaces:
        return state
    ridge, unravel = _joined({space: conditionals.ridge(problem, state, space) for space in spaces})
    spread = (1 + jnp.abs(ridge.power)) ** -0.5
    for space, scale in unravel(
        variates.metropolis(seed, jnp.ones_like(spread), ridge.log_density, spread)
    ).items():
        state = state | conditionals.rescaled(problem, state, space, scale)
    return state


def sweep(key: Array, problem: Problem, state: State) -> tuple[State, Array]:
    """Update every site once. Return the new state and its log likelihood."""
    seeds, likelihood = variates.seeds_from(key, 12), problem.likelihood
    state = move_along_ridges(seeds[0], problem, draw_shapes(seeds[1:3], problem, state))
    state = likelihood.draw(seeds[4:], problem, state)
    misfit = likelihood.misfit(problem, state)
    gammas = {
        f"{space}_sparsity": conditionals.sparsity(problem, state, space) for space in problem.subspaces
    }
    state |= _draw_gammas(seeds[3], gammas | likelihood.noise_laws(problem, misfit))
    return state, likelihood.log_likelihood(problem, state, misfit)


def log_prior(problem: Problem, state: State) -> Array:
    """With the sweep's log likelihood, this gives the log density of `bgsnmf.model`."""
    priors = problem.settings.priors

    def gamma(site: str, shape: Any, rate: Any) -> Array:
        x = state[site]
        return (
            shape * jnp.log(rate) + (shape - 1) * jnp.log(x) - rate * x - jax.lax.lgamma(shape * 1.0)
        ).sum()

    def shifted(site: str, floor: float, rate: float) -> Array:
        return expon.logpdf(state[site], floor, 1 / rate).sum()

    total = sum(
        (gamma(site, *priors.noise_precision) for site in problem.likelihood.noise_shapes(problem)),
        jnp.zeros(()),
    )
    for space in problem.subspaces:
        alpha, beta = (
            per_entry(state[f"{space}_{name}"], state[f"{space}_bases"]) for name in ("shape", "rate")
        )
        total += shifted(f"{space}_shape", *priors.basis_shape(space)) + gamma(
            f"{space}_rate", *priors.basis_rate
        )
        total += gamma(f"{space}_bases", alpha, beta / problem.basis_scale(space))
        total += gamma(f"{space}_weights", 1.0, problem.weight_rate(space, state[f"{space}_sparsity"]))
        total += gamma(f"{space}_sparsity", *conditionals.sparsity_prior(problem, state, space))
        if problem.settings.weights == "lsm":
            total += shifted(f"{space}_sparsity_shape", *priors.sparsity_shape)
            total += gamma(f"{space}_sparsity_rate", *priors.sparsity_rate)
    return total
