"""A kernel moves a state, and leaves the posterior as it is. All kernels share the sweep's outline."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgsnmf.bayes.kernels import conditionals, variates
from bgsnmf.bayes.kernels.conditionals import Gamma
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.support.arrays import matmul

Statistics = dict[str, Array]  # what a sweep reports of itself. "log_likelihood" is always there.


class Kernel(ABC):
    """A frozen pytree. What it learns in the warm-up is its tuning, and it is exact for any tuning."""

    STRIDE: ClassVar[int] = 1  # sweeps in one compiled call

    @abstractmethod
    def update_factors(
        self, seeds: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        """Move the bases and the weights."""

    @abstractmethod
    def update_noise(
        self, seed: Array, problem: Problem, state: State, misfit: Any
    ) -> State | dict[str, Gamma]:
        """The new noise precision, or its conditional if that is a gamma distribution."""

    def misfit(self, problem: Problem, state: State) -> Any:
        """The likelihood's misfit. A kernel may know a quicker way to it."""
        return problem.likelihood.misfit(problem, state)

    def energies(self, problem: Problem, state: State, features: Array) -> Array:
        """(segment, frame, 2): the weighted sum of squares of the common part, and of all the others."""
        common, *others = problem.parts(state).values()
        return jnp.stack([matmul(jnp.square(part), features) for part in (common, sum(others))], -1)

    def first_tuning(self, problem: Problem, state: State) -> Any:
        return ()

    def adapted(self, problem: Problem, state: State, tuning: Any, statistics: Statistics, gain: Any) -> Any:
        """The tuning after a sweep. It moves by the share `gain`, which is zero after the warm-up."""
        return tuning

    def sweep(self, key: Array, problem: Problem, state: State, tuning: Any = ()) -> tuple[State, Statistics]:
        """Update every site once."""
        seeds = variates.seeds_from(key, 18)
        state = update_shapes(seeds[:4], problem, state)
        state = move_along_ridges(seeds[4], problem, state)
        state, statistics = self.update_factors(seeds[7:], problem, state, tuning)
        misfit = self.misfit(problem, state)
        rest: dict[str, Any] = {
            f"{s}_sparsity": conditionals.sparsity(problem, state, s) for s in problem.subspaces
        }
        rest |= self.update_noise(seeds[5], problem, state, misfit)
        gammas = {site: each for site, each in rest.items() if isinstance(each, Gamma)}
        state = state | rest | draw_gammas(seeds[6], gammas)
        return state, statistics | {
            "log_likelihood": problem.likelihood.log_likelihood(problem, state, misfit)
        }


def _joined(by_site: dict[str, Any]) -> tuple[Any, Any]:
    """Lay several sites' conditionals end to end, since one long draw costs less than many short ones."""
    unravel = ravel_pytree({site: each[0] for site, each in by_site.items()})[1]
    ordered = [by_site[site] for site in sorted(by_site)]
    return jax.tree.map(lambda *fields: jnp.concatenate([x.ravel() for x in fields]), *ordered), unravel


def draw_gammas(seed: Array, by_site: dict[str, Gamma]) -> State:
    joined, unravel = _joined(by_site)
    return unravel(jnp.maximum(variates.gamma(seed, joined.shape) / joined.rate, variates.TINY))


def update_shapes(seeds: Array, problem: Problem, state: State) -> State:
    """Draw (α, β), (γ, δ) and (κ, ψ), each as its shape with the rate integrated out, and then its rate."""
    lsm = problem.settings.weights == "lsm"
    targets = {space: conditionals.basis_shape(problem, state, space) for space in problem.subspaces}
    if lsm:
        targets |= {
            f"{s}_sparsity": conditionals.sparsity_shape(problem, state, s) for s in problem.subspaces
        }
    target, unravel = _joined(targets)
    current = ravel_pytree({prefix: state[f"{prefix}_shape"] for prefix in targets})[0]
    shapes = unravel(variates.metropolis(seeds[0], current, target.log_density, target.entries**-0.5))
    rates = draw_gammas(seeds[1], {prefix: targets[prefix].rate_given(shapes[prefix]) for prefix in targets})
    state = dict(state)
    for prefix in targets:
        # The step is reversible, so refusing it where δ would pass its cut-off is exact.
        allowed = rates[prefix] >= (problem.settings.priors.lowest_level if "sparsity" in prefix else 0)
        for site, drawn in ((f"{prefix}_shape", shapes), (f"{prefix}_rate", rates)):
            state[site] = jnp.where(allowed, drawn[prefix], state[site])
    if "feature_shape" in state:
        features = conditionals.feature_shape(problem, state)
        spread = jnp.asarray(2 * features.totals.size**-0.5)
        state["feature_shape"] = variates.metropolis(
            seeds[2], state["feature_shape"], features.log_density, spread
        )
        state |= draw_gammas(seeds[3], {"feature_rate": features.rate_given(state["feature_shape"])})
    return state


def move_along_ridges(seed: Array, problem: Problem, state: State) -> State:
    """Scale each basis up and its weights down. With spikes there is no such ridge."""
    spaces = [s for s in problem.subspaces if problem.held_count(s) < getattr(problem.settings, s)]
    if not spaces or problem.settings.has_spikes:
        return state
    ridge, unravel = _joined({space: conditionals.ridge(problem, state, space) for space in spaces})
    spread = (1 + jnp.abs(ridge.power)) ** -0.5
    scales = unravel(variates.metropolis(seed, jnp.ones_like(spread), ridge.log_density, spread))
    for space, scale in scales.items():
        state = state | conditionals.rescaled(problem, state, space, scale)
    return state
