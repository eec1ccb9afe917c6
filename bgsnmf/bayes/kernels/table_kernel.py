"""The kernel for tables: one Hamiltonian step on all factors, tuned in the warm-up."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import hamiltonian, noise, poles, variates
from bgsnmf.bayes.kernels.base import Kernel, Statistics
from bgsnmf.bayes.kernels.levels import update_levels
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import BASES, State, per_entry
from bgsnmf.support.pytrees import pytree

ACCEPTANCE = 0.8  # what the step size is tuned to
FIRST_STEP_SIZE, LARGEST_STEP_SIZE = 0.05, 1.0
FIRST_STEPS = 48
DIVERGENT = 1000  # an error in the energy above this is a divergence, as in Stan
UNSEEN = 2.0  # over its mass: the size under which the data hardly sees an entry


class Tuning(NamedTuple):
    usual: State  # the running mean of each factor, over its prior mean. The mass matrix follows from it.
    step_size: Array
    steps: Any  # leapfrog steps in a trajectory, on average
    usual_mean: Array | None = None  # the running mean of the fitted data, for the presence kernel


def _prior_means(problem: Problem, state: State) -> State:
    """Of each factor that moves, apart from what the features' rates add."""
    means = {}
    for space in problem.subspaces:
        bases, weights = f"{space}_bases", f"{space}_weights"
        means[weights] = hierarchy.prior(problem, state, weights).mean
        if space in problem.free_subspaces:
            level = jnp.where(problem.is_free(space), state[f"{space}_shape"] / state[f"{space}_rate"], 1)
            means[bases] = per_entry(level, state[bases])
    return means


def _relative(problem: Problem, state: State) -> State:
    return {site: state[site] / mean for site, mean in _prior_means(problem, state).items()}


def _terms(problem: Problem, state: State) -> Array:
    return problem.likelihood.fit_terms(problem, state, problem.fitted(state))


def _may_have_pole(problem: Problem, state: State, site: str) -> bool:
    """Whether the prior of a factor allows a shape under ½."""
    shape = site.replace("_bases", "_shape").replace("_weights", "_weight_shape")
    return shape in state and hierarchy.prior(problem, state, shape).shift < 0.5


def _with_new_smallest(seed: Array, problem: Problem, state: State, masses: State) -> State:
    """The bases that may have a pole, with the entries that the data can hardly see drawn afresh."""
    bases = {site: state[site] for site in masses if site in BASES and _may_have_pole(problem, state, site)}
    if not bases:
        return {}
    priors = {site: hierarchy.prior(problem, state, site) for site in bases}
    limits = {site: UNSEEN / (masses[site] + 4 * priors[site].rate) for site in bases}

    def gain(proposal: State) -> Array:
        return (_terms(problem, state | proposal) - _terms(problem, state)).sum(axis=(0, 1))

    # With spikes, a basis counts at mean one, which ties its entries together.
    return poles.redraw_smallest(seed, bases, priors, limits, gain, not problem.settings.has_spikes)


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

    def masses(self, problem: Problem, state: State, tuning: Tuning) -> State:
        """The likelihood's curvature in the roots. It follows the hyperparameters, but never the factors."""
        usual = {site: tuning.usual[site] * mean for site, mean in _prior_means(problem, state).items()}
        information = problem.likelihood.information(problem, state | usual)
        masses = {}
        for site in usual:
            space, kind = site.split("_")
            if problem.settings.has_spikes and kind == "bases":  # they count at mean one
                information[site] /= usual[site].mean(axis=-1, keepdims=True) ** 2
            mass = 4 * (usual[site] * information[site] + jnp.sqrt(information[site]))
            if kind == "bases":
                free = jnp.broadcast_to(problem.is_free(space), state[f"{space}_shape"].shape)
                masses[site] = jnp.where(per_entry(free, mass), mass, jnp.inf)
            else:
                masses[site] = mass * hierarchy.counted(problem, state, space)
        return masses

    def target(self, seed: Array, problem: Problem, state: State, masses: State) -> hamiltonian.Target:
        """The factors' conditional, given the auxiliary variables of any poles."""
        priors = {site: hierarchy.prior(problem, state, site) for site in masses}
        for page, site in enumerate(masses):
            if _may_have_pole(problem, state, site):
                priors[site] = poles.without_pole(seed + page, state[site], priors[site])
        return hamiltonian.Target(
            {site: prior.shape for site, prior in priors.items()},
            {site: prior.rate for site, prior in priors.items()},
            masses,
            lambda factors: problem.likelihood.slope(problem, state, factors),
            lambda factors: _terms(problem, state | factors),
        )

    def trajectory(
        self, seeds: Array, problem: Problem, state: State, tuning: Tuning
    ) -> tuple[State, Statistics]:
        """Move all factors that are not held."""
        smallest_seed, pole_seed, jitter_seed, *_ = seeds
        masses = self.masses(problem, state, tuning)
        state = state | _with_new_smallest(smallest_seed, problem, state, masses)
        length, size = variates.uniform(jitter_seed, (2,))
        step_size = tuning.step_size * (0.6 + 0.6 * size)  # a smaller one now and then frees a stuck chain
        steps = jnp.ceil(tuning.steps * (0.5 + length)).astype(int)
        start = {site: state[site] for site in masses}
        target = self.target(pole_seed, problem, state, masses)
        factors, log_ratio = hamiltonian.step(seeds[-3:], start, target, step_size, steps)
        return state | factors, {
            "acceptance_rate": jnp.exp(jnp.minimum(log_ratio, 0)),
            "diverging": log_ratio < -DIVERGENT,
            "step_size": step_size,
            "n_steps": steps,
        }

    def update_weights(
        self, seeds: Array, problem: Problem, state: State, tuning: Tuning
    ) -> tuple[State, Array]:
        """Move the weights of a problem whose bases are all held. Also return the rate of acceptance."""
        state, statistics = self.trajectory(seeds, problem, state, tuning)
        return state, statistics["acceptance_rate"]

    def update_factors(
        self, seeds: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        if problem.settings.sparsity.learns_level and not problem.settings.has_spikes:
            state = update_levels(seeds[0], problem, state)
        return self.trajectory(seeds[1:], problem, state, tuning)

    def update_noise(self, seed: Array, problem: Problem, state: State, misfit: Array) -> dict[str, Any]:
        return noise.update(problem.likelihood, seed, problem, state, misfit)
