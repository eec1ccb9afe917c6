"""The kernel for tables: one Hamiltonian trajectory of all factors, tuned in the warm-up.

Where components can be rotated into each other, only the priors hold them, and the hyperparameters must
follow each small turn. So those are drawn anew between the legs of the trajectory, and its momentum goes on.

The masses must follow the scale of each factor, which wanders, but may not depend on the factors. The scale
of the weights is read from their λ. That of a basis is read from an anchor: an auxiliary variable that is
drawn near its mean entry, and then pulls on it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import hamiltonian, noise, variates
from bgsnmf.bayes.kernels.base import Kernel, Statistics
from bgsnmf.bayes.kernels.hyperparameters import update_hyperparameters
from bgsnmf.bayes.kernels.levels import update_levels
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, per_entry
from bgsnmf.support.arrays import matmul
from bgsnmf.support.pytrees import pytree

ACCEPTANCE = 0.8  # what the step size is tuned to
FIRST_STEP_SIZE, LARGEST_STEP_SIZE = 0.05, 1.0
LEG_STEPS, FIRST_LEGS = 24, 2
DIVERGENT = 1000  # an error in the energy above this is a divergence, as in Stan
ANCHOR_SPREAD = 0.12  # of the logarithm of an anchor
Update = Callable[[Array, Problem, State], State]  # of a seed, a problem and a state


class Tuning(NamedTuple):
    usual: State  # the running mean of each factor, over its scale. The mass matrix follows from it.
    step_size: Array
    steps: Any  # leapfrog steps in a leg, on average
    legs: Any  # of a trajectory
    usual_mean: Array | None = None  # the running mean of the fitted data, for the presence kernel


def _mean_entries(bases: Array) -> Array:
    return matmul(bases, jnp.full((bases.shape[-1], 1), 1 / bases.shape[-1]))


def basis_means(problem: Problem, state: State) -> State:
    """The mean entry of each basis, in the subspaces whose bases move."""
    return {f"{space}_bases": _mean_entries(state[f"{space}_bases"]) for space in problem.free_subspaces}


def _weight_scales(problem: Problem, state: State) -> State:
    """The prior mean of each weight, at the usual rate of a sample."""
    usual, scales = hierarchy.usual_sample_rate(problem, state), {}
    for space in problem.subspaces:
        rate = usual * problem.weight_rate(space, state[f"{space}_sparsity"])
        scales[f"{space}_weights"] = jnp.where(hierarchy.counted(problem, state, space), 1 / rate, 1)
    return scales


def _relative(problem: Problem, state: State) -> State:
    """Each factor that moves, over its scale."""
    scales = basis_means(problem, state) | _weight_scales(problem, state)
    return {site: state[site] / scale for site, scale in scales.items()}


def _anchors(seed: Array, problem: Problem, state: State) -> State:
    return {
        site: mean
        * jnp.exp(ANCHOR_SPREAD * variates.normal(variates.seeds_of(seed, number, 1)[0], mean.shape))
        for number, (site, mean) in enumerate(basis_means(problem, state).items())
    }


def _anchor_terms(anchors: State, factors: State) -> list[Array]:
    """The log density of the anchors, given the bases."""
    return [
        -((jnp.log(_mean_entries(factors[site]) / x) / ANCHOR_SPREAD) ** 2) / 2 for site, x in anchors.items()
    ]


def _terms(problem: Problem, state: State, anchors: State) -> list[Array]:
    return [
        problem.likelihood.fit_terms(problem, state, problem.fitted(state)),
        *_anchor_terms(anchors, state),
    ]


def _slope(problem: Problem, state: State, anchors: State, factors: State) -> State:
    """The gradient of the sum of `_terms`."""
    slope = problem.likelihood.slope(problem, state, factors)
    for site, anchor in anchors.items():
        mean = _mean_entries(factors[site])
        slope[site] -= jnp.log(mean / anchor) / (ANCHOR_SPREAD**2 * factors[site].shape[-1] * mean)
    return slope


def _masses(problem: Problem, state: State, anchors: State, tuning: Tuning) -> State:
    """The curvature in the roots, at the usual factors."""
    scales = anchors | _weight_scales(problem, state)
    usual = {site: tuning.usual[site] * scale for site, scale in scales.items()}
    information = problem.likelihood.information(problem, state | usual)
    masses = {}
    for site, values in usual.items():
        space, kind = site.split("_")
        if problem.settings.has_spikes and kind == "bases":  # they count at mean one
            information[site] /= anchors[site] ** 2
        mass = 4 * (values * information[site] + jnp.sqrt(information[site]))
        if kind == "bases":
            mass += 4 / (ANCHOR_SPREAD**2 * values.shape[-1] * anchors[site])
            is_free = jnp.broadcast_to(problem.is_free(space), state[f"{space}_shape"].shape)
            masses[site] = jnp.where(per_entry(is_free, mass), mass, jnp.inf)
        else:
            masses[site] = mass * hierarchy.counted(problem, state, space)
    return masses


def target(problem: Problem, state: State, anchors: State, tuning: Tuning) -> hamiltonian.Target:
    """The factors' conditional, given the anchors too."""
    masses = _masses(problem, state, anchors, tuning)
    priors = {site: hierarchy.prior(problem, state, site) for site in masses}
    return hamiltonian.Target(
        {site: prior.shape for site, prior in priors.items()},
        {site: prior.rate for site, prior in priors.items()},
        masses,
        lambda factors: _slope(problem, state, anchors, factors),
        lambda factors: _terms(problem, state | factors, anchors),
    )


def trajectory(
    seed: Array, problem: Problem, state: State, tuning: Tuning, between_legs: Update
) -> tuple[State, Statistics]:
    """Move all factors that are not held. Before each leg, `between_legs` may move other sites."""
    anchor_seed, momentum_seed, allowance_seed, jitter_seed, legs_seed = variates.seeds_of(seed, 0, 5)
    anchors = _anchors(anchor_seed, problem, state)
    length, size = variates.uniform(jitter_seed, (2,))
    step_size = tuning.step_size * (0.6 + 0.6 * size)  # a smaller one now and then frees a stuck chain
    steps = jnp.ceil(tuning.steps * (0.5 + length)).astype(int)

    def one_leg(number: Array, carry: Any) -> Any:
        state, motion, acceptance, worst = carry
        update_seed, leg_seed = variates.seeds_of(legs_seed, number, 2)
        state = between_legs(update_seed, problem, state)
        conditional = target(problem, state, anchors, tuning)
        motion, log_ratio = hamiltonian.leg(leg_seed, motion, conditional, step_size, steps)
        acceptance += jnp.exp(jnp.minimum(log_ratio, 0)) / tuning.legs
        return state | motion.values, motion, acceptance, jnp.minimum(worst, log_ratio)

    factors = {site: state[site] for site in _relative(problem, state)}
    motion = hamiltonian.first_motion(momentum_seed, allowance_seed, factors)
    first = state, motion, jnp.zeros(()), jnp.zeros(())
    state, _, acceptance, worst = jax.lax.fori_loop(0, tuning.legs, one_leg, first)
    return state, {
        "acceptance_rate": acceptance,
        "diverging": worst < -DIVERGENT,
        "step_size": step_size,
        "n_steps": steps * tuning.legs,
    }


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

    def update_weights(
        self, seed: Array, problem: Problem, state: State, tuning: Tuning
    ) -> tuple[State, Array]:
        """Move the weights alone, where all bases are held. Also return the rate of acceptance."""
        state, statistics = trajectory(seed, problem, state, tuning, lambda seed, problem, state: state)
        return state, statistics["acceptance_rate"]

    def updates_hyperparameters_itself(self, problem: Problem) -> bool:
        return True

    def update_factors(
        self, seed: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        level_seed, trajectory_seed = variates.seeds_of(seed, 0, 2)
        if problem.settings.sparsity.learns_level and not problem.settings.has_spikes:
            state = update_levels(level_seed, problem, state)
        return trajectory(trajectory_seed, problem, state, tuning, update_hyperparameters)

    def update_noise(self, seed: Array, problem: Problem, state: State, misfit: Array) -> dict[str, Any]:
        return noise.update(problem.likelihood, seed, problem, state, misfit)
