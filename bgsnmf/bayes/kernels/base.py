"""A kernel moves a state, and leaves the posterior as it is. All kernels share the sweep's outline."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgsnmf.bayes.kernels import conditionals, variates
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.support.arrays import matmul

Statistics = dict[str, Array]  # what a sweep reports of itself


class Sweeper(ABC):
    """What the driver runs: a frozen pytree. It learns a tuning in the warm-up, and is exact for any tuning."""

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
        self, seeds: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        """Move the bases and the weights."""

    @abstractmethod
    def update_noise(
        self, seed: Array, problem: Problem, state: State, misfit: Any
    ) -> State | dict[str, Gamma]:
        """The new noise precision, or its conditional if that is a gamma distribution."""

    def updates_shapes_itself(self, problem: Problem) -> bool:
        """Whether `update_factors` also moves the shapes of the hierarchy."""
        return False

    def misfit(self, problem: Problem, state: State) -> Any:
        """The likelihood's misfit. A kernel may know a quicker way to it."""
        return problem.likelihood.misfit(problem, state)

    def energies(self, problem: Problem, state: State, features: Array) -> Array:
        """(segment, frame, 2): the weighted sum of squares of the common part, and of all the others."""
        common, *others = problem.parts(state).values()
        return jnp.stack([matmul(jnp.square(part), features) for part in (common, sum(others))], -1)

    def sweep(self, key: Array, problem: Problem, state: State, tuning: Any = ()) -> tuple[State, Statistics]:
        """Update every site once."""
        shape_seeds, (ridge_seed, noise_seed, gamma_seed), factor_seeds = jnp.split(
            variates.seeds_from(key, 19), [5, 8]
        )
        if not self.updates_shapes_itself(problem):
            state = update_shapes(shape_seeds, problem, state)
        state = move_along_ridges(ridge_seed, problem, state)
        state, statistics = self.update_factors(factor_seeds, problem, state, tuning)
        misfit = self.misfit(problem, state)
        rest: dict[str, Any] = conditionals.sparsities(problem, state)
        rest |= self.update_noise(noise_seed, problem, state, misfit)
        gammas = {site: each for site, each in rest.items() if isinstance(each, Gamma)}
        state = state | rest | draw_gammas(gamma_seed, gammas)
        log_likelihood = problem.likelihood.log_likelihood(problem, state, misfit)
        return state, statistics | {"log_likelihood": log_likelihood}


def _joined(by_site: dict[str, Any]) -> tuple[Any, Any]:
    """Lay several sites' conditionals end to end, since one long draw costs less than many short ones."""
    unravel = ravel_pytree({site: each[0] for site, each in by_site.items()})[1]
    ordered = [by_site[site] for site in sorted(by_site)]
    return jax.tree.map(lambda *fields: jnp.concatenate([x.ravel() for x in fields]), *ordered), unravel


def draw_gammas(seed: Array, by_site: dict[str, Gamma]) -> State:
    (shape, rate), unravel = _joined({site: (law.shape, law.rate) for site, law in by_site.items()})
    return unravel(jnp.maximum(variates.gamma(seed, shape) / rate, variates.TINY))


def _update_shapes_and_rates(shape_seed: Array, rate_seed: Array, problem: Problem, state: State) -> State:
    """Draw (α, β) and (γ, δ), each as its shape with the rate integrated out, and then its rate."""
    targets = {space: conditionals.basis_shape(problem, state, space) for space in problem.subspaces}
    for space in problem.subspaces if problem.settings.sparsity.learns_level else ():
        targets[f"{space}_sparsity"] = conditionals.sparsity_shape(problem, state, space)
    target, unravel = _joined(targets)
    current = ravel_pytree({prefix: state[f"{prefix}_shape"] for prefix in targets})[0]
    shapes = unravel(variates.metropolis(shape_seed, current, target.log_density, target.entries**-0.5))
    rates = draw_gammas(rate_seed, {prefix: targets[prefix].rate_given(shapes[prefix]) for prefix in targets})
    state = dict(state)
    for prefix in targets:
        # The step is reversible, so refusing it where δ would pass its cut-off is exact.
        allowed = rates[prefix] >= hierarchy.prior(problem, state, f"{prefix}_rate").lowest
        for site, drawn in ((f"{prefix}_shape", shapes), (f"{prefix}_rate", rates)):
            state[site] = jnp.where(allowed, drawn[prefix], state[site])
    return state


def _update_features(shape_seed: Array, rate_seed: Array, problem: Problem, state: State) -> State:
    """Draw κ with the features' rates ψ integrated out, and then ψ."""
    target = conditionals.feature_shape(problem, state)
    spread = jnp.asarray(2 * target.totals.size**-0.5)
    kappa = variates.metropolis(shape_seed, state["feature_shape"], target.log_density, spread)
    return (
        state | {"feature_shape": kappa} | draw_gammas(rate_seed, {"feature_rate": target.rate_given(kappa)})
    )


def _update_weight_shapes(seed: Array, problem: Problem, state: State) -> State:
    targets = {
        f"{space}_weight_shape": conditionals.weight_shape(problem, state, space)
        for space in problem.subspaces
    }
    target, unravel = _joined(targets)
    current = ravel_pytree({site: state[site] for site in targets})[0]
    spread = (1 + target.totals.count / 2) ** -0.5
    return state | unravel(variates.metropolis(seed, current, target.log_density, spread))


def update_shapes(seeds: Array, problem: Problem, state: State) -> State:
    """Every shape in the hierarchy, with the rate that goes with it."""
    shape_seed, rate_seed, kappa_seed, psi_seed, weight_seed = seeds
    state = _update_shapes_and_rates(shape_seed, rate_seed, problem, state)
    if "feature_shape" in state:
        state = _update_features(kappa_seed, psi_seed, problem, state)
    if "common_weight_shape" in state:
        state = _update_weight_shapes(weight_seed, problem, state)
    return state


def move_along_ridges(seed: Array, problem: Problem, state: State) -> State:
    """Scale each basis up and its weights down. With spikes there is no such ridge."""
    spaces = problem.free_subspaces
    if not spaces or problem.settings.has_spikes:
        return state
    ridge, unravel = _joined({space: conditionals.ridge(problem, state, space) for space in spaces})
    spread = (1 + jnp.abs(ridge.power)) ** -0.5
    scales = unravel(variates.metropolis(seed, jnp.ones_like(spread), ridge.log_density, spread))
    for space, scale in scales.items():
        state = state | conditionals.rescaled(problem, state, space, scale)
    return state
