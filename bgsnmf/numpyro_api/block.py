"""Our sweep as one block of NumPyro's `Gibbs`: it moves the sites of `bgsnmf.model`, given all others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity

from bgsnmf.bayes.kernels.base import Kernel
from bgsnmf.bayes.kernels.choice import kernel_for
from bgsnmf.bayes.kernels.table_kernel import HamiltonianKernel, legs_for
from bgsnmf.bayes.model.hierarchy import log_prior
from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.running.monitors import chi_squares
from bgsnmf.bayes.running.start import random_start, state_around
from bgsnmf.bayes.running.table_warm_up import searched_start, starts_for
from bgsnmf.numpyro_api.tracing import Program, checked_trace, in_own_precision, is_latent, is_ours, total
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.errors import InputError

SEARCHING_WARMUP = 50  # sweeps, from which a chain starts as those of the estimator do
LONG_LEGS = 0.75  # the share of the warm-up that has whole trajectories
# In a tiny table, free components trade their shares, so a step that suited a short warm-up can diverge
# afterwards. So the step has a tighter limit here than in the kernel itself.
SAFE_STEP_SIZE = 0.4


class BlockState(NamedTuple):
    z: State
    potential_energy: Array  # minus the log joint density, on the constrained sites
    rng_key: Array
    diverging: Array
    tuning: Any
    warmup_left: Array
    short_legs_left: Array


def latent(problem: Problem, state: State) -> State:
    """The state as the model has it: without the held bases, and without the sites that are then empty."""
    free = {f"{space}_bases": state[f"{space}_bases"][problem.held_count(space) :] for space in problem.held}
    return {site: x for site, x in (state | free).items() if x.size}


def whole(problem: Problem, z: State) -> State:
    """Undo `latent`."""
    state = {site: jnp.zeros(shape) for site, shape in problem.site_shapes().items()}
    for site, x in z.items():
        state[site] = state[site].at[len(state[site]) - len(x) :].set(x) if site.endswith("_bases") else x
    return problem.with_held(state)


def start(key: Array, problem: Problem, warmup: int, given: State) -> State:
    """The first values of our sites. The search over components cannot be traced, so it then gives way."""
    problem = replace(problem, weight_scale=None)  # the user's sites have no good values yet
    shapes = {
        site: x.shape for site, x in jax.eval_shape(lambda: latent(problem, whole(problem, {}))).items()
    }
    for site, value in given.items():
        if value.shape != shapes.get(site):
            raise InputError(f"init_params has {site} of shape {value.shape}; the sites are {shapes}")
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((key, problem)))
    searches = (
        isinstance(problem.likelihood, Cellwise) and problem.has_free_bases and warmup >= SEARCHING_WARMUP
    )
    if searches and not given and not is_traced:
        state = jax.tree.map(
            lambda x: jnp.asarray(x, float), jax.device_get(searched_start(key, problem, warmup))
        )
    else:
        state = random_start(key, problem, 4 * starts_for(warmup) if searches else 1)
    if given:
        state = whole(problem, latent(problem, state) | given)
        state = state_around(problem, {s: x for s, x in state.items() if s.endswith(("_bases", "_weights"))})
    return latent(problem, state) | given


def _energy(problem: Problem, state: State, log_likelihood: Array) -> Array:
    return -(log_likelihood + log_prior(problem, state))


@tuned_jit
def first_state(key: Array, problem: Problem, z: State, warmup: int) -> BlockState:
    state, left = whole(problem, z), jnp.asarray(warmup, int)
    tuning = kernel_for(problem).first_tuning(replace(problem, weight_scale=None), state)
    energy = _energy(problem, state, problem.log_likelihood(state))
    return BlockState(z, energy, key, jnp.zeros((), bool), tuning, left, ((1 - LONG_LEGS) * left).astype(int))


def _swept(problem: Problem, kernel: Kernel, last: BlockState) -> BlockState:
    key, sweep_key = jax.random.split(last.rng_key)
    state, statistics = kernel.sweep(sweep_key, problem, whole(problem, last.z), last.tuning)
    gain = jnp.minimum(last.warmup_left / 1000, 0.1)  # it falls to zero at the end of the warm-up
    tuning = kernel.adapted(problem, state, last.tuning, statistics, gain)
    if isinstance(kernel, HamiltonianKernel):
        legs = legs_for(sum(x.sum() for x in chi_squares(problem, state).values()) / problem.valid.sum())
        tuning = tuning._replace(legs=jnp.where(last.short_legs_left == 1, legs, tuning.legs))
        if problem.has_free_bases:
            tuning = tuning._replace(step_size=jnp.minimum(tuning.step_size, SAFE_STEP_SIZE))
    left = (jnp.maximum(each - 1, 0) for each in (last.warmup_left, last.short_legs_left))
    energy = _energy(problem, state, statistics["log_likelihood"])
    return BlockState(
        latent(problem, state), energy, key, statistics.get("diverging", last.diverging), tuning, *left
    )


_swept_alone = tuned_jit(_swept)


class FactorBlock(MCMCKernel):
    """`Gibbs` hands a block draws from the prior to start from, which are of no use here.

    So it finds a start of its own, unless it is told that those it gets are `started`.
    """

    sample_field = "z"

    def __init__(self, model: Callable[..., Any], started: bool = False) -> None:
        self.model, self.started = model, started

    def wrap_model(self, wrapper: Callable[..., Any]) -> "FactorBlock":
        return FactorBlock(wrapper(self.model), self.started)

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        return identity

    def init(
        self, rng_key: Array, num_warmup: int, init_params: State, model_args: Any, model_kwargs: Any
    ) -> BlockState:
        program = Program(self.model, model_args, model_kwargs)
        problem = in_own_precision(program.call({}).problem)
        key, start_key = jax.random.split(rng_key)
        if self.started:
            return first_state(key, problem, init_params, num_warmup)
        z = start(start_key, problem, num_warmup, {})
        if z.keys() != init_params.keys():
            odd = sorted(z.keys() ^ init_params.keys())
            raise InputError(
                f"the block of BGSGibbs must have just the sites of BGSGibbs.sites, but {odd} differ"
            )
        checked_trace(program, z, {})
        return first_state(key, problem, z, num_warmup)

    def sample(self, state: BlockState, model_args: Any, model_kwargs: Any) -> BlockState:
        program = Program(self.model, model_args, model_kwargs)
        problem = in_own_precision(program.call({}).problem)
        if not program.dependent_sites(state.z):
            return _swept_alone(problem, kernel_for(problem), state)
        kernel = HamiltonianKernel(further=lambda some: total(program.own_terms(latent(problem, some))))
        return _swept(problem, kernel, state)

    def refresh(self, state: BlockState, model_args: Any, model_kwargs: Any) -> BlockState:
        """The sweep itself keeps nothing that depends on the other sites."""
        program = Program(self.model, model_args, model_kwargs)
        problem = in_own_precision(program.call({}).problem)
        ours = whole(problem, state.z)
        energy = _energy(problem, ours, problem.log_likelihood(ours)) - total(program.own_terms(state.z))
        return state._replace(potential_energy=energy)


def our_sites(trace: dict[str, Any]) -> list[str]:
    return [name for name, site in trace.items() if is_latent(site) and is_ours(site)]
