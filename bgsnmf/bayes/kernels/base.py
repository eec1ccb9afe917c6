"""A kernel moves a state, and leaves the posterior as it is. All kernels share the sweep's outline."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import conditionals, variates
from bgsnmf.bayes.kernels.hyperparameters import draw_gammas, move_along_ridges, update_shapes
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.support.arrays import matmul

Statistics = dict[str, Array]  # what a sweep reports of itself


class Sweeper(ABC):
    """A frozen pytree that the driver runs. It is tuned in the warm-up, and is exact for any tuning."""

    STRIDE: ClassVar[int] = 1  # sweeps in one compiled call

    @abstractmethod
    def sweep(
        self, key: Array, problem: Problem, state: State, tuning: Any = ()
    ) -> tuple[State, Statistics]: ...

    def first_tuning(self, problem: Problem, state: State) -> Any:
        return ()

    def adapted(self, problem: Problem, state: State, tuning: Any, statistics: Statistics, gain: Any) -> Any:
        """The tuning after a sweep. It moves by the share `gain`, which is zero after the warm-up."""
        return tuning


class Kernel(Sweeper):
    """Sweeps over every site of the model. A subclass says how the factors and the noise move."""

    @abstractmethod
    def update_factors(
        self, seed: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        """Move the bases and the weights."""

    @abstractmethod
    def update_noise(
        self, seed: Array, problem: Problem, state: State, misfit: Any
    ) -> State | dict[str, Gamma]:
        """The new noise precision, or its conditional if that is a gamma distribution."""

    def updates_hyperparameters_itself(self, problem: Problem) -> bool:
        """Whether `update_factors` also moves the hierarchy above the factors."""
        return False

    def misfit(self, problem: Problem, state: State) -> Any:
        """The likelihood's misfit. A kernel may know a quicker way to it."""
        return problem.likelihood.misfit(problem, state)

    def energies(self, problem: Problem, state: State, features: Array) -> Array:
        """(segment, frame, 2): the weighted sum of squares of the common part, and of all the others."""
        common, *others = problem.parts(state).values()
        return jnp.stack([matmul(jnp.square(part), features) for part in (common, sum(others))], -1)

    def fitted_at(self, problem: Problem, state: State, cells: Array) -> Array:
        """The fit of the cells at these (segment, frame, feature)."""
        return jnp.asarray(sum(part[*cells] for part in problem.parts(state).values()))

    def sweep(self, key: Array, problem: Problem, state: State, tuning: Any = ()) -> tuple[State, Statistics]:
        """Update every site once."""
        shape_seed, ridge_seed, factor_seed, noise_seed, gamma_seed = variates.seeds_from(key, 5)
        rest: dict[str, Any] = {}
        if not self.updates_hyperparameters_itself(problem):
            state = update_shapes(shape_seed, problem, state)
        state = move_along_ridges(ridge_seed, problem, state)
        state, statistics = self.update_factors(factor_seed, problem, state, tuning)
        misfit = self.misfit(problem, state)
        if not self.updates_hyperparameters_itself(problem):
            rest |= conditionals.sparsities(problem, state)
        rest |= self.update_noise(noise_seed, problem, state, misfit)
        gammas = {site: each for site, each in rest.items() if isinstance(each, Gamma)}
        state = state | rest | draw_gammas(gamma_seed, gammas)
        log_likelihood = problem.likelihood.log_likelihood(problem, state, misfit)
        return state, statistics | {"log_likelihood": log_likelihood}
