"""One chain of a cellwise problem: its start, and sweeps that tune the Hamiltonian step as they go."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes import conditionals, start, variates
from bgsnmf.bayes.likelihoods.cellwise import Cellwise, Tuning
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import State, is_shared, per_entry
from bgsnmf.bayes.sweep import sweep
from bgsnmf.support.compiling import tuned_jit

ACCEPTANCE = 0.8  # what the step size is tuned to
FIRST_SIZE, LARGEST_SIZE = 0.05, 1.0


class Chain(NamedTuple):
    key: Array
    state: State
    tuning: Tuning
    log_likelihood: Array
    # By subspace, (group, basis): the χ² by which each component stands out from the noise.
    strength: State


def _cells(problem: Problem) -> Cellwise:
    assert isinstance(problem.likelihood, Cellwise)
    return problem.likelihood


def _relative(problem: Problem, state: State) -> State:
    means = _cells(problem).prior_means(problem, state)
    return {
        site: state[site] / means.get(site, 1) for site in (*means, *_cells(problem).noise_shapes(problem))
    }


def _completed(problem: Problem, factors: State) -> State:
    """A state whose bases have mean one, as the held ones do."""
    cells, priors = _cells(problem), problem.settings.priors
    state = {site: jnp.ones(shape) for site, shape in problem.site_shapes().items()} | factors
    for space in problem.subspaces:
        A, S = factors[f"{space}_bases"], factors[f"{space}_weights"]
        level = A.reshape(*state[f"{space}_shape"].shape, -1).mean(axis=-1)
        S *= (level if is_shared(space) else problem.per_segment(level))[..., None]
        state[f"{space}_bases"] = jnp.maximum(A / per_entry(level, A), start.SMALLEST_ENTRY)
        state[f"{space}_weights"] = jnp.where(
            problem.counted(space), jnp.maximum(S, 1e-6 * cells.sizes[:, None]), 1
        )
        state[f"{space}_shape"] += priors.basis_shape(space)[0]
        state[f"{space}_rate"] = state[f"{space}_shape"]
        state[f"{space}_sparsity_shape"] += priors.sparsity_shape[0]
        state[f"{space}_sparsity_rate"] *= 1e-6
        state[f"{space}_sparsity"] = jnp.divide(*conditionals.sparsity(problem, state, space))
        state[f"{space}_sparsity_rate"] = state[f"{space}_sparsity_shape"] / state[f"{space}_sparsity"]
    state = problem.with_held(state)
    return state | cells.first_noise(problem, problem.fitted(state))


@tuned_jit
def started(
    key: Array, problem: Problem, centre: State, scatter: float, iterations: Array, steps: int
) -> Chain:
    """Multiply each factor of `centre` by log-normal noise, and lower the KL divergence from there.

    `iterations` are those of the common subspace alone, and then of both.
    """
    key, noise_key = jax.random.split(key)
    sites = start.BASES + start.WEIGHTS
    seeds = dict(zip(sites, variates.seeds_from(noise_key, len(sites)), strict=True))
    factors = problem.with_held(
        {s: centre[s] * jnp.exp(scatter * variates.normal(seeds[s], centre[s].shape)) for s in sites}
    )
    if len(problem.subspaces) == 2:
        factors = start.descend(problem, factors, iterations[0], (start.WEIGHTS[:1], start.BASES[:1]))
    state = _completed(problem, start.descend(problem, factors, iterations[1], (start.WEIGHTS, start.BASES)))
    tuning = Tuning(_relative(problem, state), jnp.full((), FIRST_SIZE, float), jnp.asarray(steps, float))
    strength = {space: jnp.zeros_like(state[f"{space}_sparsity"]) for space in problem.subspaces}
    return Chain(key, state | {"acceptance": jnp.zeros(())}, tuning, jnp.zeros(()), strength)


@tuned_jit
def advanced(problem: Problem, chain: Chain, sweeps: int, gain: float) -> Chain:
    """Run some sweeps. With a `gain` above zero they are warm-up, and move the tuning by that share."""

    def one(_: Any, chain: Chain) -> Chain:
        (key, sweep_key), (usual, size, steps) = jax.random.split(chain.key), chain.tuning
        tuned = replace(problem, likelihood=replace(_cells(problem), tuning=chain.tuning))
        state, log_likelihood = sweep(sweep_key, tuned, chain.state)
        usual = jax.tree.map(lambda mean, x: mean + gain * (x - mean), usual, _relative(problem, state))
        size = jnp.minimum(size * jnp.exp(3 * gain * (state["acceptance"] - ACCEPTANCE)), LARGEST_SIZE)
        return Chain(key, state, Tuning(usual, size, steps), log_likelihood, chain.strength)

    chain = jax.lax.fori_loop(0, sweeps, one, chain)
    information = _cells(problem).information(problem, chain.state)
    terms = {
        space: chain.state[f"{space}_weights"] ** 2 * information[f"{space}_weights"]
        for space in problem.subspaces
    }
    return chain._replace(
        strength={space: problem.per_group(each.sum(axis=2)) for space, each in terms.items()}
    )
