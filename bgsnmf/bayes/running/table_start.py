"""Point fits of a table under its own likelihood, and the state of a chain that starts from one."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import conditionals, noise, variates
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import BASES, WEIGHTS, State, is_shared, per_entry
from bgsnmf.bayes.running.start import SMALLEST_ENTRY
from bgsnmf.support.compiling import tuned_jit

MOMENTUM = 0.9
FLOOR = 1e-5  # of an entry's usual size. From there, an entry of a point fit can still return.
OFF = 1e-12  # the weights of a component that is switched off, over the sample's size
ITERATIONS = 100


@tuned_jit
def refitted(
    problem: Problem, factors: State, precision: State, moving: State, iterations: int
) -> tuple[State, Array]:
    """Raise the likelihood by multiplicative updates, with momentum on their logarithms.

    `moving` is one for each basis or row of weights that may change, and else zero. Return the factors, and
    the part of the log likelihood that depends on them.
    """
    problem = replace(
        problem, settings=replace(problem.settings, presence="table")
    )  # a point fit has no spikes
    cells, data = problem.likelihood, problem.data
    floors = dict.fromkeys(BASES, FLOOR) | dict.fromkeys(WEIGHTS, FLOOR * cells.sizes[:, None])

    def update(sites: tuple[str, ...], factors: State, velocity: State) -> tuple[State, State]:
        mean, back = jax.vjp(
            lambda some: problem.fitted(factors | some), {site: factors[site] for site in sites}
        )
        weight = jnp.where(
            cells.seen, cells.residual_weight(data, mean, cells.precision(problem, precision)), 0
        )
        pull, push = back(weight * jnp.maximum(data, 0))[0], back(weight * (mean + jnp.maximum(-data, 0)))[0]
        uphill = sum((factors[site] * (pull[site] - push[site]) * velocity[site]).sum() for site in sites) > 0
        factors, velocity = dict(factors), dict(velocity)
        for site in sites:
            step = jnp.log((pull[site] + 1e-20) / (push[site] + 1e-20)) + MOMENTUM * uphill * velocity[site]
            new = jnp.maximum(factors[site] * jnp.exp(jnp.clip(step, -1, 1)), floors[site])
            velocity[site] = moving[site] * (new > floors[site]) * jnp.clip(step, -1, 1)
            factors[site] = jnp.where(moving[site] > 0, new, factors[site])
        return factors, velocity

    def iteration(_: Array, carry: Any) -> Any:
        for sites in (WEIGHTS, BASES) if problem.has_free_bases else (WEIGHTS,):
            carry = update(sites, *carry)
        return carry

    factors = jax.lax.fori_loop(0, iterations, iteration, (factors, jax.tree.map(jnp.zeros_like, factors)))[0]
    return factors, cells.terms(problem, precision, problem.fitted(factors)).sum()


def movable(problem: Problem, common: Any, individual: Any) -> State:
    """`moving` for `refitted`, given which components are on: (basis,) and (group, basis).

    Held bases stay.
    """
    common = common * jnp.ones(problem.settings.common)
    individual = individual * jnp.ones((problem.groups, problem.settings.individual))
    return {
        "common_bases": (common * problem.is_free("common"))[:, None, None],
        "common_weights": common[:, None],
        "individual_bases": individual[..., None],
        "individual_weights": problem.per_segment(individual)[..., None],
    }


@tuned_jit
def completed(problem: Problem, factors: State) -> State:
    """A state around a point fit. Its bases have mean one, as the held ones do."""
    settings, sizes = problem.settings, problem.likelihood.sizes[:, None]
    state = {site: jnp.ones(shape) for site, shape in problem.site_shapes().items()} | factors
    for space in problem.subspaces:
        bases, weights, counted = (
            factors[f"{space}_bases"],
            factors[f"{space}_weights"],
            problem.counted(space),
        )
        level = bases.reshape(*state[f"{space}_shape"].shape, -1).mean(axis=-1)
        weights *= (level if is_shared(space) else problem.per_segment(level))[..., None]
        usual = (counted * weights / sizes).sum(axis=2, keepdims=True) / counted.sum(axis=2, keepdims=True)
        if settings.has_spikes:
            weights -= settings.priors.least_share * sizes
            counted &= weights > 0
            state[f"{space}_present"], state[f"{space}_prevalence"] = (
                counted * 1.0,
                state[f"{space}_prevalence"] / 5,
            )
        state[f"{space}_bases"] = jnp.maximum(bases / per_entry(level, bases), SMALLEST_ENTRY)
        state[f"{space}_weights"] = jnp.where(
            counted, jnp.maximum(weights, (SMALLEST_ENTRY * usual + OFF) * sizes), 1
        )
        state[f"{space}_shape"] += settings.priors.basis_shape(space)[0]
        state[f"{space}_rate"] = state[f"{space}_shape"]
        if settings.weights == "lsm":
            state[f"{space}_sparsity_shape"] += settings.priors.sparsity_shape[0]
            state[f"{space}_sparsity_rate"] *= OFF
        state[f"{space}_sparsity"] = conditionals.sparsity(problem, state, space).mean
        if settings.weights == "lsm":
            level = state[f"{space}_sparsity_shape"] / state[f"{space}_sparsity"]
            state[f"{space}_sparsity_rate"] = jnp.maximum(level, 2 * settings.priors.lowest_level)
    if settings.priors.feature_shape:
        state["feature_shape"] += settings.priors.feature_shape[0]
    state = problem.with_held(state)
    return state | noise.likeliest(problem, problem.fitted(state))


@tuned_jit
def _random_factors(key: Array, problem: Problem) -> tuple[State, State, list[State]]:
    """The factors, a noise precision that trusts the data, and what moves in each stage of the first fit."""
    shapes, seeds = problem.site_shapes(), variates.seeds_from(key, 4)
    factors = {
        site: jnp.exp(variates.normal(seed, shapes[site]))
        for seed, site in zip(seeds, BASES + WEIGHTS, strict=True)
    }
    # Beside known components, new ones start switched off. Else they would copy the known ones.
    first = (
        ~problem.is_free("common")
        if problem.held_count("common")
        else jnp.ones(problem.settings.common, bool)
    )
    level = (
        problem.likelihood.sizes[:, None]
        / max(problem.held_count("common") or problem.settings.common, 1)
        / 3
    )
    factors["common_weights"] *= level * jnp.where(first, 1, OFF)[:, None]
    factors["individual_weights"] *= 0.1 * level
    # Under a high precision, Student noise would take whole features for outliers from the start.
    stated = problem.likelihood.stated_precision
    precision = {
        site: jnp.full(shape, 100.0 if stated is None else 10 / jnp.median(stated), float)
        for site, shape in problem.likelihood.noise_shapes(problem).items()
    }
    return problem.with_held(factors), precision, [movable(problem, first, each) for each in (0, 1)]


def table_start(key: Array, problem: Problem) -> State:
    """A point fit from random factors. The common components are fitted first, to what the groups share."""
    factors, precision, stages = _random_factors(key, problem)
    for moving in stages:
        factors = refitted(problem, factors, precision, moving, ITERATIONS)[0]
    return completed(problem, factors)
