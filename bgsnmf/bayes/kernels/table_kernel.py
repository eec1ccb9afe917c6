"""The kernel for tables: one Hamiltonian trajectory of all factors, tuned in the warm-up.

Where components can be rotated into each other, only the priors hold them, and the hyperparameters must follow
each small turn. So those are drawn anew between the legs of the trajectory, while its momentum goes on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import conditionals, hamiltonian, noise, poles, variates
from bgsnmf.bayes.kernels.base import Kernel, Statistics, draw_gammas, update_shapes
from bgsnmf.bayes.kernels.levels import update_levels
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import BASES, State, per_entry
from bgsnmf.support.pytrees import pytree

ACCEPTANCE = 0.8  # what the step size is tuned to
FIRST_STEP_SIZE, LARGEST_STEP_SIZE = 0.05, 1.0
LEG_STEPS, FIRST_LEGS = 24, 2
DIVERGENT = 1000  # an error in the energy above this is a divergence, as in Stan
UNSEEN = 2.0  # over its mass: the size under which the data hardly sees an entry
Update = Callable[[Array, Problem, State], State]  # of seeds, a problem and a state


class Tuning(NamedTuple):
    usual: State  # the running mean of each factor, over its prior mean. The mass matrix follows from it.
    step_size: Array
    steps: Any  # leapfrog steps in a leg, on average
    legs: Any  # of a trajectory
    usual_mean: Array | None = None  # the running mean of the fitted data, for the presence kernel


def _prior_means(problem: Problem, state: State) -> State:
    """Of each factor that moves, apart from what the rates of the features and the samples add."""
    means = {}
    for space in problem.subspaces:
        bases, weights = f"{space}_bases", f"{space}_weights"
        rate = problem.weight_rate(space, state[f"{space}_sparsity"])
        means[weights] = jnp.where(hierarchy.counted(problem, state, space), 1 / rate, 1)
        if space in problem.free_subspaces:
            level = jnp.where(problem.is_free(space), state[f"{space}_shape"] / state[f"{space}_rate"], 1)
            means[bases] = per_entry(level, state[bases])
    return means


def _relative(problem: Problem, state: State) -> State:
    return {site: state[site] / mean for site, mean in _prior_means(problem, state).items()}


def _terms(problem: Problem, state: State) -> Array:
    return problem.likelihood.fit_terms(problem, state, problem.fitted(state))


def _update_hyperparameters(seeds: Array, problem: Problem, state: State) -> State:
    *shape_seeds, sparsity_seed, sample_seed = seeds
    state = update_shapes(jnp.stack(shape_seeds), problem, state)
    if "sample_rate" in state:
        state = state | draw_gammas(sample_seed, {"sample_rate": conditionals.sample_rate(problem, state)})
    return state | draw_gammas(sparsity_seed, conditionals.sparsities(problem, state))


def _with_new_smallest(seed: Array, problem: Problem, state: State, masses: State) -> State:
    """The bases that may have a pole, with the entries that the data can hardly see drawn afresh."""
    spaces = [space for space in problem.free_subspaces if problem.settings.priors.basis_shape(space)[0] < 0.5]
    bases = {f"{space}_bases": state[f"{space}_bases"] for space in spaces}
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
        step_size, steps = (jnp.full((), x, float) for x in (FIRST_STEP_SIZE, LEG_STEPS))
        return Tuning(_relative(problem, state), step_size, steps, jnp.full((), FIRST_LEGS, int))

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

    def target(self, problem: Problem, state: State, tuning: Tuning) -> hamiltonian.Target:
        """The factors' conditional."""
        masses = self.masses(problem, state, tuning)
        priors = {site: hierarchy.prior(problem, state, site) for site in masses}
        return hamiltonian.Target(
            {site: prior.shape for site, prior in priors.items()},
            {site: prior.rate for site, prior in priors.items()},
            masses,
            lambda factors: problem.likelihood.slope(problem, state, factors),
            lambda factors: _terms(problem, state | factors),
        )

    def trajectory(
        self, seeds: Array, problem: Problem, state: State, tuning: Tuning, between_legs: Update
    ) -> tuple[State, Statistics]:
        """Move all factors that are not held. Before each leg, `between_legs` may move other sites."""
        momentum_seed, allowance_seed, jitter_seed, legs_seed = seeds
        length, size = variates.uniform(jitter_seed, (2,))
        step_size = tuning.step_size * (0.6 + 0.6 * size)  # a smaller one now and then frees a stuck chain
        steps = jnp.ceil(tuning.steps * (0.5 + length)).astype(int)

        def one_leg(number: Array, carry: Any) -> Any:
            state, motion, acceptance, worst = carry
            leg_seed, *other_seeds = variates.seeds_of(legs_seed, number, 8)
            state = between_legs(jnp.stack(other_seeds), problem, state)
            target = self.target(problem, state, tuning)
            motion, log_ratio = hamiltonian.leg(leg_seed, motion, target, step_size, steps)
            acceptance += jnp.exp(jnp.minimum(log_ratio, 0)) / tuning.legs
            return state | motion.values, motion, acceptance, jnp.minimum(worst, log_ratio)

        factors = {site: state[site] for site in _prior_means(problem, state)}
        motion = hamiltonian.first_motion(momentum_seed, allowance_seed, factors, _terms(problem, state))
        first = state, motion, jnp.zeros(()), jnp.zeros(())
        state, _, acceptance, worst = jax.lax.fori_loop(0, tuning.legs, one_leg, first)
        return state, {
            "acceptance_rate": acceptance,
            "diverging": worst < -DIVERGENT,
            "step_size": step_size,
            "n_steps": steps * tuning.legs,
        }

    def update_weights(
        self, seeds: Array, problem: Problem, state: State, tuning: Tuning
    ) -> tuple[State, Array]:
        """Move the weights alone, where all bases are held. Also return the rate of acceptance."""
        state, statistics = self.trajectory(seeds[:4], problem, state, tuning, lambda _, __, state: state)
        return state, statistics["acceptance_rate"]

    def updates_shapes_itself(self, problem: Problem) -> bool:
        return True

    def update_factors(
        self, seeds: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        level_seed, smallest_seed, *_ = seeds
        if problem.settings.sparsity.learns_level and not problem.settings.has_spikes:
            state = update_levels(level_seed, problem, state)
        state = state | _with_new_smallest(smallest_seed, problem, state, self.masses(problem, state, tuning))
        return self.trajectory(seeds[2:6], problem, state, tuning, _update_hyperparameters)

    def update_noise(self, seed: Array, problem: Problem, state: State, misfit: Array) -> dict[str, Any]:
        return noise.update(problem.likelihood, seed, problem, state, misfit)
