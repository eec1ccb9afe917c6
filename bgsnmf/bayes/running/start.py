"""Where Gibbs chains start: a few multiplicative updates, and hyperparameters that suit the result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import conditionals, noise, variates
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import BASES, WEIGHTS, State, is_shared, per_entry
from bgsnmf.support.compiling import tuned_jit

MODEL_FLOOR = 1e-4  # for data of mean one
ITERATIONS = 100
SMALLEST_ENTRY = 1e-3  # of a factor's mean, at the start: from nearer zero, a chain leaves slowly


def jittered(key: Array, problem: Problem, centres: dict[str, Array | float]) -> State:
    """Each factor at its centre, times noise from 0.5 to 1.5."""
    shapes, seeds = problem.site_shapes(), variates.seeds_from(key, len(centres))
    return {
        site: centres[site] * (0.5 + variates.uniform(seeds[k], shapes[site]))
        for k, site in enumerate(centres)
    }


def gradient(function: Callable[[State], Array], factors: State, sites: tuple[str, ...]) -> State:
    """The gradient of a scalar function in some of the factors."""
    return jax.grad(lambda some: function(factors | some))({site: factors[site] for site in sites})


def kl_pull(problem: Problem, weighted_data: Array, factors: State, sites: tuple[str, ...]) -> State:
    """The negative part of the gradient of a weighted KL divergence."""
    model, back = jax.vjp(lambda some: problem.fitted(factors | some), {s: factors[s] for s in sites})
    return back(weighted_data / (model + MODEL_FLOOR))[0]


def multiply(factors: State, pull: State, push: State) -> State:
    """A multiplicative update to the power 1.5, which is stable for KL and saves a third of the steps."""
    ratios = {site: pull[site] / (push[site] + 1e-6) for site in pull}
    return factors | {site: factors[site] * ratio * jnp.sqrt(ratio) + 1e-9 for site, ratio in ratios.items()}


def descend(
    problem: Problem, factors: State, iterations: Array | int, groups: tuple[tuple[str, ...], ...]
) -> State:
    """Lower the KL divergence, updating each group of sites in turn."""
    valid = problem.likelihood.observed(problem)

    def step(_: Array, factors: State) -> State:
        for sites in groups:
            push = gradient(lambda state: (valid * problem.fitted(state)).sum(), factors, sites)
            factors = problem.with_held(
                multiply(factors, kl_pull(problem, valid * problem.data, factors, sites), push)
            )
        return factors

    return jax.lax.fori_loop(0, iterations, step, factors)


@tuned_jit
def with_hyperparameters(problem: Problem, factors: State) -> State:
    """Complete the factors to a state of the model."""
    priors = problem.settings.priors
    state = {site: jnp.ones(shape) for site, shape in problem.site_shapes().items()} | factors
    for space in problem.subspaces:
        A, S = factors[f"{space}_bases"], factors[f"{space}_weights"]
        counted = problem.counted(space)
        axes = (0, 2) if is_shared(space) else 2
        level = (S * problem.weight_profile(space)).sum(axis=axes) / jnp.maximum(
            counted.sum(axis=axes), 1
        ) + 1e-12
        A = A * per_entry(level, A) / problem.basis_scale(space)
        size = A.reshape(*level.shape, -1).mean(axis=-1) + 1e-12
        state[f"{space}_bases"] = jnp.maximum(A, SMALLEST_ENTRY * per_entry(size, A)) * problem.basis_scale(
            space
        )
        state[f"{space}_weights"] = jnp.where(counted, jnp.maximum(S / level[..., None], SMALLEST_ENTRY), 1)
        floor, decay = priors.basis_shape(space)
        state[f"{space}_shape"] = jnp.full_like(size, floor + 1 / decay)
        state[f"{space}_rate"] = state[f"{space}_shape"] / size
        if problem.settings.weights == "lsm":
            state[f"{space}_sparsity_shape"] += priors.sparsity_shape[0]
            state[f"{space}_sparsity_rate"] *= priors.sparsity_rate[0] / priors.sparsity_rate[1]
        state[f"{space}_sparsity"] = conditionals.sparsity(problem, state, space).mean
    if priors.feature_shape:
        state["feature_shape"] += priors.feature_shape[0]
    misfit = problem.likelihood.misfit(problem, state)
    return state | {"noise_precision": noise.precision_given(problem, misfit).mean}


@tuned_jit
def random_start(key: Array, problem: Problem) -> State:
    """A start for any problem. The common bases are fitted first, to what the segments share."""
    settings = problem.settings
    level = (problem.data.mean() + 1e-6) / max(settings.common, settings.individual)
    bases = {"common_bases": level, "individual_bases": level * (0.1 if settings.common else 1)}
    notes = {"note_bases": problem.basis_scale("note"), "note_weights": 0.1} if settings.note else {}
    factors = jittered(key, problem, bases | dict.fromkeys(WEIGHTS, 1.0) | notes)
    if len(problem.subspaces) > 1:
        factors = descend(problem, factors, ITERATIONS, (WEIGHTS[:1], BASES[:1]))
    return with_hyperparameters(problem, descend(problem, factors, ITERATIONS, (WEIGHTS, BASES)))
