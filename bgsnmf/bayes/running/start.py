"""Where a chain starts: a point fit from random factors, and hyperparameters that suit it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import conditionals, noise, variates
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, entry_axes, is_shared, per_entry
from bgsnmf.bayes.running.point_fit import PointFit, movable, refitted
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.parallel import stop_if_cancelled

ITERATIONS = 100  # of each stage of a first fit
SMALLEST_ENTRY = 1e-3  # of a factor's mean, at the start: from nearer zero, a chain leaves slowly
OFF = 1e-12  # the weights of a component that is switched off, over the sample's size


def _rescaled_factors(problem: Problem, factors: State, space: str) -> tuple[Array, Array]:
    """A subspace's bases and weights, with the scale of each basis moved to where the priors expect it."""
    bases, weights = factors[f"{space}_bases"], factors[f"{space}_weights"]
    axes = (0, 2) if is_shared(space) else 2
    if problem.likelihood.UNIT_FACTOR == "bases":
        scale = 1 / bases.mean(axis=entry_axes(space))
    else:
        total = (weights * problem.weight_profile(space)).sum(axis=axes)
        scale = total / jnp.maximum(problem.counted(space).sum(axis=axes), 1) + 1e-12
    by_segment = scale if is_shared(space) else problem.per_segment(scale)
    return bases * per_entry(scale, bases), weights / by_segment[..., None]


def _first_bases(problem: Problem, state: State, space: str, bases: Array) -> State:
    """The bases, away from zero, with their β."""
    relative = bases / problem.basis_scale(space)
    size = relative.mean(axis=entry_axes(space)) + 1e-12
    shape = state[f"{space}_shape"]
    bases = jnp.maximum(relative, SMALLEST_ENTRY * per_entry(size, bases)) * problem.basis_scale(space)
    return {f"{space}_bases": bases, f"{space}_rate": shape / size}


def _first_weights(problem: Problem, space: str, weights: Array) -> State:
    """The weights, away from zero, and any spikes."""
    counted = problem.counted(space)
    sizes = 1 / problem.likelihood.relative_rate(space)
    total = (weights * problem.weight_profile(space)).sum(axis=2, keepdims=True)
    usual = total / jnp.maximum(counted.sum(axis=2, keepdims=True), 1)
    state = {}
    if problem.settings.has_spikes:
        weights -= problem.settings.priors.least_share * sizes
        counted &= weights > 0
        state[f"{space}_present"] = counted * 1.0
        state[f"{space}_prevalence"] = jnp.full((problem.groups, weights.shape[1]), 0.2)
    least = (SMALLEST_ENTRY * usual + OFF) * sizes
    return state | {f"{space}_weights": jnp.where(counted, jnp.maximum(weights, least), 1)}


def _first_weights_prior(problem: Problem, state: State, space: str) -> State:
    """The λ and δ of a row at the level of its weights."""
    if not problem.settings.sparsity.learns_level:
        return state | {f"{space}_sparsity": conditionals.sparsity(problem, state, space).mean}
    level = f"{space}_sparsity_rate"
    totals = hierarchy.weight_totals(problem, state, space)
    sparsity = (totals.number + OFF) / (totals.total + OFF)
    delta = jnp.maximum(state[f"{space}_sparsity_shape"] / sparsity, 2 * problem.settings.priors.lowest_level)
    return state | {f"{space}_sparsity": sparsity, level: delta}


@tuned_jit
def state_around(problem: Problem, factors: State) -> State:
    """Complete the factors of a point fit to a state of the model."""
    state = {site: jnp.ones(shape) for site, shape in problem.site_shapes().items()} | factors
    state |= problem.likelihood.first_form()
    for site in hierarchy.sites(problem):
        if site.endswith("_shape"):  # each starts at one above its floor
            state[site] += hierarchy.prior(problem, state, site).shift
        elif site.endswith("_effects"):
            state[site] *= 0
    for space in problem.subspaces:
        bases, weights = _rescaled_factors(problem, factors, space)
        state |= _first_bases(problem, state, space, bases) | _first_weights(problem, space, weights)
        state = _first_weights_prior(problem, state, space)
    state = problem.with_held(state)
    return state | noise.first_precision(problem, state)


@tuned_jit
def _random_factors(key: Array, problem: Problem) -> tuple[State, State, list[State]]:
    """The factors, a noise precision that trusts the data, and what moves in each stage of the first fit."""
    shapes, held = problem.site_shapes(), problem.held_count("common")
    # Beside known components, new ones start switched off. Else they would copy the known ones.
    first = ~problem.is_free("common") if held else jnp.ones(problem.settings.common, bool)
    share = 1 / max(held or problem.settings.common, 1) / 3
    factors = {}
    for space, seed in zip(problem.settings.sizes, variates.seeds_from(key, len(shapes)), strict=False):
        bases, weights = f"{space}_bases", f"{space}_weights"
        bases_seed, weights_seed = seed, ~seed
        level = share * (jnp.where(first, 1, OFF)[:, None] if space == "common" else 0.1)
        level = level / problem.likelihood.relative_rate(space)
        factors[bases] = problem.basis_scale(space) * jnp.exp(variates.normal(bases_seed, shapes[bases]))
        factors[weights] = level * jnp.exp(variates.normal(weights_seed, shapes[weights]))
    others_off = dict.fromkeys(problem.settings.sizes.keys() - {"common"}, 0)
    stages = [movable(problem, common=first, **others_off), movable(problem, common=first)]
    return problem.with_held(factors), problem.likelihood.trusting_noise(problem), stages


def random_fit(key: Array, problem: Problem) -> PointFit:
    """A point fit from random factors. The common bases are fitted first, to what the groups share."""
    factors, precision, (first_stage, second_stage) = _random_factors(key, problem)
    factors = refitted(problem, factors, precision, first_stage, ITERATIONS).factors
    return refitted(problem, factors, precision, second_stage, ITERATIONS)


def random_start(key: Array, problem: Problem, tries: int = 1) -> State:
    """A state around the best of so many point fits. They use no random number but those of this key."""

    def tried(number: Any, best: PointFit) -> PointFit:
        stop_if_cancelled()
        return _better(best, random_fit(jax.random.fold_in(key, number), problem))

    best = random_fit(key, problem)
    if tries > 1 and isinstance(key, jax.core.Tracer):
        return state_around(problem, jax.lax.fori_loop(1, tries, tried, best).factors)
    for number in range(1, tries):
        best = tried(number, best)
    return state_around(problem, best.factors)


@tuned_jit
def _better(first: PointFit, second: PointFit) -> PointFit:
    is_first = first.log_likelihood >= second.log_likelihood
    return jax.tree.map(lambda one, other: jnp.where(is_first, one, other), first, second)
