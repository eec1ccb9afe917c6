"""The kernel for tables: one Hamiltonian step on all factors, tuned in the warm-up."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import hamiltonian, noise, variates
from bgsnmf.bayes.kernels.base import Kernel, Statistics
from bgsnmf.bayes.kernels.levels import update_levels
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, per_entry
from bgsnmf.support.pytrees import pytree

ACCEPTANCE = 0.8  # what the step size is tuned to
FIRST_STEP_SIZE, LARGEST_STEP_SIZE = 0.05, 1.0
FIRST_STEPS = 48
DIVERGENT = 1000  # an error in the energy above this is a divergence, as in Stan


class Tuning(NamedTuple):
    usual: State  # the running mean of each factor, over its prior mean. The mass matrix follows from it.
    step_size: Array
    steps: Array  # leapfrog steps in a trajectory, on average
    usual_mean: Array | None = None  # the running mean of the fitted data, for the presence kernel


def _prior_means(problem: Problem, state: State) -> State:
    """Of each factor that has entries, apart from what the features' rates add."""
    means = {}
    for space in problem.subspaces:
        bases, weights = f"{space}_bases", f"{space}_weights"
        level = jnp.where(problem.is_free(space), state[f"{space}_shape"] / state[f"{space}_rate"], 1)
        means[bases] = per_entry(level, state[bases])
        means[weights] = 1 / hierarchy.prior(problem, state, weights).rate
    return means


def _relative(problem: Problem, state: State) -> State:
    return {site: state[site] / mean for site, mean in _prior_means(problem, state).items()}


@pytree
@dataclass(frozen=True)
class HamiltonianKernel(Kernel):
    STRIDE = 10

    def first_tuning(self, problem: Problem, state: State) -> Tuning:
        step_size, steps = (jnp.full((), x, float) for x in (FIRST_STEP_SIZE, FIRST_STEPS))
        return Tuning(_relative(problem, state), step_size, steps)

    def adapted(
        self, problem: Problem, state: State, tuning: Any, statistics: Statistics, gain: Any
    ) -> Tuning:
        usual = jax.tree.map(
            lambda mean, x: mean + gain * (x - mean), tuning.usual, _relative(problem, state)
        )
        step_size = tuning.step_size * jnp.exp(3 * gain * (statistics["acceptance_rate"] - ACCEPTANCE))
        return tuning._replace(usual=usual, step_size=jnp.minimum(step_size, LARGEST_STEP_SIZE))

    def target(self, seed: Array, problem: Problem, state: State, tuning: Tuning) -> hamiltonian.Target:
        """The factors' conditional. Its masses follow the hyperparameters, but never the factors."""
        cells = problem.likelihood
        usual = {site: tuning.usual[site] * mean for site, mean in _prior_means(problem, state).items()}
        information = cells.information(problem, state | usual)
        shape, rate, mass = {}, {}, {}
        for page, site in enumerate(usual):
            space, kind = site.split("_")
            shape[site], rate[site], *_ = hierarchy.prior(problem, state, site)
            if problem.settings.has_spikes and kind == "bases":  # they count at mean one
                information[site] /= usual[site].mean(axis=-1, keepdims=True) ** 2
            mass[site] = 4 * (usual[site] * information[site] + jnp.sqrt(information[site]))
            if kind == "bases":
                free = jnp.broadcast_to(problem.is_free(space), state[f"{space}_shape"].shape)
                mass[site] = jnp.where(per_entry(free, state[site]), mass[site], jnp.inf)
            else:
                mass[site] *= hierarchy.counted(problem, state, space)
            if kind == "bases" and problem.settings.priors.basis_shape(space)[0] < 0.5:
                # x^(α − ½) = ∫ t^(−α − ½) exp(−t x) dt, so given t the shape is ½ and t joins the rate.
                lacking = jnp.broadcast_to(0.5 - shape[site], state[site].shape)
                t = variates.gamma(seed + jnp.uint32(page), jnp.maximum(lacking, 1e-6)) / state[site]
                shape[site], rate[site] = jnp.maximum(shape[site], 0.5), rate[site] + t * (lacking > 0)
        return hamiltonian.Target(
            shape,
            rate,
            mass,
            lambda factors: cells.slope(problem, state, factors),
            lambda factors: cells.terms(problem, state, problem.fitted(state | factors)),
        )

    def update_factors(
        self, seeds: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        if problem.settings.weights == "lsm" and not problem.settings.has_spikes:
            state = update_levels(seeds[0], problem, state)
        target, (length, size) = (
            self.target(seeds[1], problem, state, tuning),
            variates.uniform(seeds[2], (2,)),
        )
        step_size = tuning.step_size * (0.6 + 0.6 * size)  # a smaller one now and then frees a stuck chain
        steps = jnp.ceil(tuning.steps * (0.5 + length)).astype(int)
        start = {site: state[site] for site in target.shape}
        factors, log_ratio = hamiltonian.step(seeds[3:6], start, target, step_size, steps)
        return state | factors, {
            "acceptance_rate": jnp.exp(jnp.minimum(log_ratio, 0)),
            "diverging": log_ratio < -DIVERGENT,
            "step_size": step_size,
            "n_steps": steps,
        }

    def update_noise(self, seed: Array, problem: Problem, state: State, misfit: Array) -> dict[str, Any]:
        return noise.update(problem.likelihood, seed, problem, state, misfit)
