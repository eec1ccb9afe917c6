"""Steps on the hierarchy above the factors. They are the same for every likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgsnmf.bayes.kernels import conditionals, variates
from bgsnmf.bayes.kernels.conditionals import GammaShape
from bgsnmf.bayes.kernels.effects import update_effects
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State


def _joined(by_site: dict[str, Any]) -> tuple[Any, Any]:
    """Lay several sites' conditionals end to end, since one long draw costs less than many short ones."""
    unravel = ravel_pytree({site: each[0] for site, each in by_site.items()})[1]
    ordered = [by_site[site] for site in sorted(by_site)]
    return jax.tree.map(lambda *fields: jnp.concatenate([x.ravel() for x in fields]), *ordered), unravel


def draw_gammas(seed: Array, by_site: dict[str, Gamma]) -> State:
    if not by_site:
        return {}
    (shape, rate), unravel = _joined({site: (law.shape, law.rate) for site, law in by_site.items()})
    return unravel(jnp.maximum(variates.gamma(seed, shape) / rate, variates.TINY))


def _by_small_steps(seed: Array, target: GammaShape, current: Array) -> Array:
    return variates.metropolis(seed, current, target.log_density, target.entries**-0.5)


def _from_the_prior(seed: Array, target: GammaShape, current: Array) -> Array:
    """Metropolis steps that propose from the prior, three times as wide. One λ says little of its γ."""

    proposing, accepting = variates.uniform(seed, (2, 4, *current.shape))
    values = jnp.concatenate([current[None], target.floor - 3 * jnp.log(proposing) / target.decay])
    log_weights = target.log_density(values) + target.decay * values / 3
    now, weight = current, log_weights[0]
    for proposal, new, u in zip(values[1:], log_weights[1:], accepting, strict=True):
        accepted = jnp.log(u) < new - weight
        now, weight = jnp.where(accepted, proposal, now), jnp.where(accepted, new, weight)
    return now


def _update_shapes_and_rates(seed: Array, problem: Problem, state: State) -> State:
    """Draw (α, β) and (γ, δ), each as its shape with the rate integrated out, and then its rate."""
    alpha_seed, rate_seed, gamma_seed = variates.seeds_of(seed, 0, 3)

    def moved(seed: Array, targets: dict[str, GammaShape], move: Callable[..., Array]) -> State:
        target, unravel = _joined(targets)
        return unravel(move(seed, target, ravel_pytree({x: state[f"{x}_shape"] for x in targets})[0]))

    targets = {space: conditionals.basis_shape(problem, state, space) for space in problem.subspaces}
    shapes = moved(alpha_seed, targets, _by_small_steps)
    if problem.settings.sparsity.learns_level:
        of_rows = {f"{s}_sparsity": conditionals.sparsity_shape(problem, state, s) for s in problem.subspaces}
        shapes = shapes | moved(gamma_seed, of_rows, _from_the_prior)
        targets = targets | of_rows
    rates = draw_gammas(rate_seed, {prefix: targets[prefix].rate_given(shapes[prefix]) for prefix in targets})
    state = dict(state)
    for prefix in targets:
        # The step is reversible, so refusing it where δ would pass its cut-off is exact.
        allowed = rates[prefix] >= hierarchy.prior(problem, state, f"{prefix}_rate").lowest
        for site, drawn in ((f"{prefix}_shape", shapes), (f"{prefix}_rate", rates)):
            state[site] = jnp.where(allowed, drawn[prefix], state[site])
    return state


def _update_features(seed: Array, problem: Problem, state: State) -> State:
    """Draw κ with the features' rates ψ integrated out, and then ψ."""
    shape_seed, rate_seed = variates.seeds_of(seed, 0, 2)
    target = conditionals.feature_shape(problem, state)
    spread = jnp.asarray(2 * target.totals.size**-0.5)
    kappa = variates.metropolis(shape_seed, state["feature_shape"], target.log_density, spread)
    return (
        state | {"feature_shape": kappa} | draw_gammas(rate_seed, {"feature_rate": target.rate_given(kappa)})
    )


def _update_weight_shapes(seed: Array, problem: Problem, state: State) -> State:
    targets = {f"{s}_weight_shape": conditionals.weight_shape(problem, state, s) for s in problem.subspaces}
    target, unravel = _joined(targets)
    current = ravel_pytree({site: state[site] for site in targets})[0]
    spread = (1 + target.totals.number / 2) ** -0.5
    return state | unravel(variates.metropolis(seed, current, target.log_density, spread))


def update_shapes(seed: Array, problem: Problem, state: State) -> State:
    """Every hyperparameter that the model has, but for λ."""
    basis_seed, feature_seed, weight_seed, effects_seed = variates.seeds_of(seed, 0, 4)
    state = _update_shapes_and_rates(basis_seed, problem, state)
    if "feature_shape" in state:
        state = _update_features(feature_seed, problem, state)
    if "common_weight_shape" in state:
        state = _update_weight_shapes(weight_seed, problem, state)
    if "common_effects" in state:
        state = update_effects(effects_seed, problem, state)
    return state


def update_hyperparameters(seed: Array, problem: Problem, state: State) -> State:
    shape_seed, sparsity_seed = variates.seeds_of(seed, 0, 2)
    state = update_shapes(shape_seed, problem, state)
    return state | draw_gammas(sparsity_seed, conditionals.sparsities(problem, state))


def move_along_ridges(seed: Array, problem: Problem, state: State) -> State:
    """Scale each basis up and its weights down. With spikes there is no such ridge."""
    if not problem.has_free_bases or problem.settings.has_spikes:
        return state
    ridge, unravel = _joined(
        {space: conditionals.ridge(problem, state, space) for space in problem.free_subspaces}
    )
    spread = (1 + jnp.abs(ridge.power)) ** -0.5
    scales = unravel(variates.metropolis(seed, jnp.ones_like(spread), ridge.log_density, spread))
    for space, scale in scales.items():
        state = state | conditionals.rescaled(problem, state, space, scale)
    return state
