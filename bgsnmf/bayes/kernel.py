"""The sweep as a NumPyro MCMC kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from bgsnmf.bayes.hierarchy import model
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import State
from bgsnmf.bayes.start import random_start, with_hyperparameters
from bgsnmf.bayes.sweep import log_prior, sweep
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.errors import InputError


class GibbsState(NamedTuple):
    z: State
    potential_energy: Array  # minus the log joint density, on the constrained sites
    rng_key: Array


def _problem(model_args: Any, model_kwargs: Any) -> Problem:
    """In NumPyro's own precision, which may be 64 bits."""
    problem = Problem.of(*model_args, **model_kwargs)
    return jax.tree.map(lambda x: jnp.asarray(x, float), problem)


def _pack(key: Array, problem: Problem, state: State, log_likelihood: Array) -> GibbsState:
    """Leave out the sites of an empty subspace, as the model does."""
    z = {site: value for site, value in state.items() if value.size}
    return GibbsState(z, -(log_likelihood + log_prior(problem, state)), key)


@tuned_jit
def _first(problem: Problem, key: Array, given: State) -> GibbsState:
    key, start_key = jax.random.split(key)
    state = random_start(start_key, problem)
    if given:
        state = (
            with_hyperparameters(
                problem,
                {site: (state | given)[site] for site in state if site.endswith(("_bases", "_weights"))},
            )
            | given
        )
    return _pack(key, problem, state, problem.log_likelihood(state))


@tuned_jit
def _next(problem: Problem, previous: GibbsState) -> GibbsState:
    key, sweep_key = jax.random.split(previous.rng_key)
    state = {site: jnp.zeros(shape) for site, shape in problem.site_shapes().items()} | previous.z
    return _pack(key, problem, *sweep(sweep_key, problem, state))


class BGSGibbs(MCMCKernel):
    """Gibbs sampling of `bgsnmf.model`. `MCMC.run` takes the model's own arguments.

    `init_params` may give any of the sites, as constrained values. With `jit_model_args=True`, pass
    one `Problem`, since the numbers of bases must not be traced.

    >>> mcmc = MCMC(BGSGibbs(), num_warmup=200, num_samples=500)
    >>> mcmc.run(jax.random.key(0), X, common=3, individual=2)
    """

    model = staticmethod(model)  # ArviZ reads the observed data through it
    sample_field = "z"
    default_fields = ("z", "potential_energy")

    def init(
        self, rng_key: Array, num_warmup: int, init_params: State | None, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        problem = _problem(model_args, model_kwargs)
        given = {site: jnp.asarray(value, float) for site, value in (init_params or {}).items()}
        single = is_prng_key(rng_key)
        shapes = problem.site_shapes()
        for site, value in given.items():
            if value.shape[0 if single else 1 :] != shapes.get(site):
                raise InputError(f"init_params has {site} of shape {value.shape}; the sites are {shapes}")
        return (_first if single else jax.vmap(_first, (None, 0, 0)))(problem, rng_key, given)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        problem = _problem(model_args, model_kwargs)
        return (_next if is_prng_key(state.rng_key) else jax.vmap(_next, (None, 0)))(problem, state)
