"""Our kernels as a NumPyro MCMC kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from bgsnmf.bayes.kernels.choice import kernel_for
from bgsnmf.bayes.model.hierarchy import log_prior
from bgsnmf.bayes.model.numpyro_model import model
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.running.start import random_start, state_around
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.errors import InputError


class GibbsState(NamedTuple):
    z: State
    potential_energy: Array  # minus the log joint density, on the constrained sites
    rng_key: Array
    diverging: Array
    tuning: Any
    warmup_left: Array


def _problem(model_args: Any, model_kwargs: Any) -> Problem:
    """In NumPyro's own precision, which may be 64 bits."""
    problem = Problem.of(*model_args, **model_kwargs)
    return jax.tree.map(lambda x: jnp.asarray(x, float), problem)


def _pack(
    key: Array, problem: Problem, state: State, statistics: State, tuning: Any, left: Array
) -> GibbsState:
    """Leave out the sites of an empty subspace, as the model does."""
    z = {site: value for site, value in state.items() if value.size}
    energy = -(statistics["log_likelihood"] + log_prior(problem, state))
    return GibbsState(z, energy, key, statistics.get("diverging", jnp.zeros((), bool)), tuning, left)


@tuned_jit
def _first(problem: Problem, key: Array, given: State, warmup: int) -> GibbsState:
    key, start_key = jax.random.split(key)
    state = random_start(start_key, problem)
    if given:
        factors = {site: (state | given)[site] for site in state if site.endswith(("_bases", "_weights"))}
        state = state_around(problem, factors) | given
    tuning = kernel_for(problem).first_tuning(problem, state)
    statistics = {"log_likelihood": problem.log_likelihood(state)}
    return _pack(key, problem, state, statistics, tuning, jnp.asarray(warmup, int))


@tuned_jit
def _next(problem: Problem, previous: GibbsState) -> GibbsState:
    key, sweep_key = jax.random.split(previous.rng_key)
    kernel = kernel_for(problem)
    left = previous.warmup_left
    state = {site: jnp.zeros(shape) for site, shape in problem.site_shapes().items()} | previous.z
    state, statistics = kernel.sweep(sweep_key, problem, state, previous.tuning)
    gain = jnp.minimum(left / 1000, 0.1)  # it falls to zero at the end of the warm-up
    tuning = kernel.adapted(problem, state, previous.tuning, statistics, gain)
    return _pack(key, problem, state, statistics, tuning, jnp.maximum(left - 1, 0))


class BGSGibbs(MCMCKernel):
    """Gibbs sampling of `bgsnmf.model`. `MCMC.run` takes the model's own arguments.

    `init_params` may give any of the sites, as constrained values. With `jit_model_args=True`, pass
    one `Problem`, since the numbers of bases must not be traced.

    With `likelihood=`, the factors move by a Hamiltonian step that is tuned in the warm-up. Each chain
    starts from its own point fit, without the search over components that `BayesianNMF` adds.

    Examples
    --------
    >>> mcmc = MCMC(BGSGibbs(), num_warmup=200, num_samples=500)
    >>> mcmc.run(jax.random.key(0), X, common=3, individual=2)
    """

    model = staticmethod(model)  # ArviZ reads the observed data through it
    sample_field = "z"
    default_fields = ("z", "potential_energy", "diverging")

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
        return (_first if single else jax.vmap(_first, (None, 0, 0, None)))(
            problem, rng_key, given, num_warmup
        )

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        problem = _problem(model_args, model_kwargs)
        return (_next if is_prng_key(state.rng_key) else jax.vmap(_next, (None, 0)))(problem, state)
