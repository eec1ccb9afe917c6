"""The kernel for tables: one Hamiltonian trajectory of all factors, tuned in the warm-up.

Where components can be rotated into each other, only the priors hold them, and the hyperparameters must
follow each small turn. So those are drawn anew between the legs of the trajectory, and its momentum goes on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import hamiltonian, noise, variates
from bgsnmf.bayes.kernels.base import Kernel, Statistics
from bgsnmf.bayes.kernels.hyperparameters import update_hyperparameters
from bgsnmf.bayes.kernels.levels import FurtherTerm, update_levels
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, per_entry
from bgsnmf.support.pytrees import STATIC, pytree

ACCEPTANCE = 0.8  # what the step size is tuned to
FIRST_STEP_SIZE, LARGEST_STEP_SIZE = 0.05, 1.0
LEG_STEPS, FIRST_LEGS = 24, 2
# Along the directions that only the priors hold, the posterior is wider than across them by about the
# fourth root of a sample's χ². A trajectory has this many legs for each unit of that, within limits. Early in
# the warm-up it has only the first few.
LEGS_PER_WIDTH, LEGS = 1.6, (4, 16)
DIVERGENT = 1000  # an error in the energy above this is a divergence, as in Stan
Update = Callable[[Array, Problem, State], State]  # of a seed, a problem and a state


class Tuning(NamedTuple):
    usual: State  # the running mean of each factor, over its scale. The mass matrix follows from it.
    step_size: Array
    steps: Any  # leapfrog steps in a leg, on average
    legs: Any  # of a trajectory
    usual_mean: Array | None = None  # the running mean of the fitted data, for the presence kernel


def _scales(problem: Problem, state: State) -> State:
    """The prior mean of each factor that moves, apart from what the features' rates add."""
    scales = {}
    for space in problem.free_subspaces:
        level = jnp.where(problem.is_free(space), state[f"{space}_shape"] / state[f"{space}_rate"], 1)
        scales[f"{space}_bases"] = per_entry(level, state[f"{space}_bases"])
    for space in problem.subspaces:
        scales[f"{space}_weights"] = hierarchy.prior(problem, state, f"{space}_weights").mean
    return scales


def _relative(problem: Problem, state: State) -> State:
    return {site: state[site] / scale for site, scale in _scales(problem, state).items()}


def _masses(problem: Problem, state: State, tuning: Tuning) -> State:
    """The likelihood's curvature in the roots. It follows the hyperparameters, but never the factors."""
    usual = {site: tuning.usual[site] * scale for site, scale in _scales(problem, state).items()}
    information = problem.likelihood.information(problem, state | usual)
    masses = {}
    for site, values in usual.items():
        space, kind = site.split("_")
        if problem.settings.has_spikes and kind == "bases":  # they count at mean one
            information[site] /= values.mean(axis=-1, keepdims=True) ** 2
        mass = 4 * (values * information[site] + jnp.sqrt(information[site]))
        if kind == "bases":
            is_free = jnp.broadcast_to(problem.is_free(space), state[f"{space}_shape"].shape)
            masses[site] = jnp.where(per_entry(is_free, mass), mass, jnp.inf)
        else:
            masses[site] = mass * hierarchy.counted(problem, state, space)
    return masses


def legs_for(chi_square: Any) -> Array:
    """Of a whole trajectory, from the χ² of a mean sample's components."""
    return jnp.clip(jnp.round(LEGS_PER_WIDTH * jnp.nan_to_num(chi_square) ** 0.25), *LEGS).astype(int)


def target(
    problem: Problem, state: State, tuning: Tuning, further: FurtherTerm | None = None
) -> hamiltonian.Target:
    """The factors' conditional."""
    cells = problem.likelihood
    masses = _masses(problem, state, tuning)

    def slope(factors: State) -> State:
        found = cells.slope(problem, state, factors)
        if further is None:
            return found
        return jax.tree.map(jnp.add, found, jax.grad(lambda x: further(state | x))(factors))

    def terms(factors: State) -> Array:
        found = cells.fit_terms(problem, state, problem.fitted(state | factors))
        return jnp.append(found, further(state | factors)) if further else found

    priors = {site: hierarchy.prior(problem, state, site) for site in masses}
    return hamiltonian.Target(
        {site: prior.shape for site, prior in priors.items()},
        {site: prior.rate for site, prior in priors.items()},
        masses,
        slope,
        terms,
    )


def trajectory(
    seed: Array,
    problem: Problem,
    state: State,
    tuning: Tuning,
    between_legs: Update,
    further: FurtherTerm | None = None,
) -> tuple[State, Statistics]:
    """Move all factors that are not held. Before each leg, `between_legs` may move other sites."""
    momentum_seed, allowance_seed, jitter_seed, legs_seed = variates.seeds_of(seed, 0, 4)
    length, size = variates.uniform(jitter_seed, (2,))
    step_size = tuning.step_size * (0.6 + 0.6 * size)  # a smaller one now and then frees a stuck chain
    steps = jnp.ceil(tuning.steps * (0.5 + length)).astype(int)

    def one_leg(number: Array, carry: Any) -> Any:
        state, motion, acceptance, worst = carry
        update_seed, leg_seed = variates.seeds_of(legs_seed, number, 2)
        state = between_legs(update_seed, problem, state)
        conditional = target(problem, state, tuning, further)
        motion, log_ratio = hamiltonian.leg(leg_seed, motion, conditional, step_size, steps)
        acceptance += jnp.exp(jnp.minimum(log_ratio, 0)) / tuning.legs
        return state | motion.values, motion, acceptance, jnp.minimum(worst, log_ratio)

    factors = {site: state[site] for site in _scales(problem, state)}
    motion = hamiltonian.first_motion(momentum_seed, allowance_seed, factors)
    first = state, motion, jnp.zeros(()), jnp.zeros(())
    state, motion, acceptance, worst = jax.lax.fori_loop(0, tuning.legs, one_leg, first)
    return state, {
        "acceptance_rate": acceptance,
        "diverging": worst < -DIVERGENT,
        "energy": hamiltonian.energy(motion, target(problem, state, tuning)),
        "step_size": step_size,
        "n_steps": steps * tuning.legs,
    }


@pytree
@dataclass(frozen=True)
class HamiltonianKernel(Kernel):
    further: FurtherTerm | None = field(default=None, metadata=STATIC, kw_only=True)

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
            state = update_levels(level_seed, problem, state, self.further)
        return trajectory(trajectory_seed, problem, state, tuning, update_hyperparameters, self.further)

    def update_noise(self, seed: Array, problem: Problem, state: State, misfit: Array) -> dict[str, Any]:
        return noise.update(problem.likelihood, seed, problem, state, misfit)
