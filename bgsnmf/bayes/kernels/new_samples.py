"""The kernel for samples that a fit did not see. Their weights move, while the components follow its draws.

Each sample is a problem of its own, and all get the same random numbers. So a sample's draws do not depend on
which others are beside it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.kernels.base import Statistics, Sweeper
from bgsnmf.bayes.kernels.table_kernel import HamiltonianKernel, Tuning
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.support.arrays import AnyArray
from bgsnmf.support.pytrees import pytree

FIRST_STEP_SIZE, STEPS = 0.3, 16.0
MOVING = ("common_weights", "common_present")


class NewSamplesTuning(NamedTuple):
    of_samples: Tuning  # each array starts with the axis of the samples
    place: Array  # among the fit's draws: that of the next sweep


@pytree
@dataclass(frozen=True)
class NewSamplesKernel(Sweeper):
    """The problem and the state have a first axis for the samples. The site "first_draw" is a chain's own."""

    inner: HamiltonianKernel  # the fit's own kernel, or a subclass
    # (draw, ...): the bases and the noise precision of the fit's chains, end to end.
    draws: dict[str, AnyArray]
    chain_length: AnyArray  # of each of those chains. A chain here goes round one of them.
    steps: AnyArray  # of the inner kernel, for each draw. The weights follow the components in these.

    STRIDE = 20

    def _given(self, problem: Problem, state: State, place: Array) -> tuple[Problem, State]:
        """One sample's problem and state, at a draw of the fit."""
        number = state["first_draw"] + place % self.chain_length
        drawn = {site: x[number] for site, x in self.draws.items() if site in state}
        return replace(problem, held={"common": drawn["common_bases"]}), state | drawn

    def _each_sample(self, function: Any, problem: Problem, state: State, *more: Any) -> Any:
        axes = {site: None if site in (*self.draws, "first_draw") else 0 for site in state}
        return jax.vmap(function, (0, axes, *[0] * len(more)))(problem, state, *more)

    def first_tuning(self, problem: Problem, state: State) -> NewSamplesTuning:
        def of_sample(problem: Problem, state: State) -> Tuning:
            tuning = self.inner.first_tuning(*self._given(problem, state, jnp.zeros((), int)))
            return tuning._replace(step_size=jnp.full((), FIRST_STEP_SIZE), steps=None, legs=None)

        return NewSamplesTuning(self._each_sample(of_sample, problem, state), jnp.zeros((), int))

    def sweep(self, key: Array, problem: Problem, state: State, tuning: Any = ()) -> tuple[State, Statistics]:
        """Go to the fit's next draw, and move the weights there."""

        def of_sample(problem: Problem, state: State, own: Tuning) -> tuple[State, Statistics]:
            problem, state = self._given(problem, state, tuning.place)

            def step(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
                (seed,) = variates.seeds_from(jax.random.fold_in(key, number), 1)
                new, accepted = self.inner.update_weights(
                    seed, problem, state | carry[0], own._replace(steps=STEPS, legs=1)
                )
                return {site: new[site] for site in carry[0]}, carry[1] + accepted / self.steps

            first = {site: state[site] for site in MOVING if site in state}
            moved, accepted = jax.lax.fori_loop(0, self.steps, step, (first, jnp.zeros(())))
            weights = problem.likelihood.effective_factors(problem, state | moved)["common_weights"]
            return moved, {"acceptance_rate": accepted, "weights": weights[0, :, 0]}

        moved, statistics = self._each_sample(of_sample, problem, state, tuning.of_samples)
        return state | moved, statistics

    def adapted(self, problem: Problem, state: State, tuning: Any, statistics: Statistics, gain: Any) -> Any:
        def of_sample(problem: Problem, state: State, own: Tuning, statistics: Statistics) -> Tuning:
            return self.inner.adapted(*self._given(problem, state, tuning.place), own, statistics, gain)

        return NewSamplesTuning(
            self._each_sample(of_sample, problem, state, tuning.of_samples, statistics), tuning.place + 1
        )
