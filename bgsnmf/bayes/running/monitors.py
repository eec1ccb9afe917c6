"""What the driver keeps of a chain: a record of each sweep, and running means of the large things."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, logsumexp

from bgsnmf.bayes.kernels.base import Kernel, Statistics
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import SUBSPACES, State
from bgsnmf.bayes.model.weights_prior import widened_shape
from bgsnmf.bayes.reading.summaries import describe_factors, describe_parts
from bgsnmf.support.arrays import AnyArray
from bgsnmf.support.pytrees import pytree


class Monitor(ABC):
    """A frozen pytree. Its methods run inside compiled code."""

    @abstractmethod
    def record(self, problem: Problem, kernel: Any, state: State, statistics: Statistics) -> State: ...

    def averaged(self, problem: Problem, state: State) -> dict[str, State]:
        return {}


def is_hyperparameter(site: str, shape: tuple[int, ...]) -> bool:
    """A precision for every feature of every segment is as large as a factor, so it counts as one."""
    return not site.endswith(("_bases", "_weights")) and (site != "noise_precision" or shape[1] == 1)


@pytree
@dataclass(frozen=True)
class SourceMonitor(Monitor):
    """Watches the common part and the rest, which do not depend on the scale or the order of the bases."""

    frames: AnyArray  # (segment, frame): how much each frame counts towards a source's total energy
    features: AnyArray  # and each feature
    cells: AnyArray = None  # (3, cell): the segment, frame and feature of some cells whose fit is recorded

    def record(self, problem: Problem, kernel: Kernel, state: State, statistics: Statistics) -> State:
        energy = kernel.energies(problem, state, self.features)
        found = {site: x for site, x in state.items() if is_hyperparameter(site, x.shape) and x.size}
        if self.cells is not None:
            held = [f"{space}_{kind}" for space in problem.held for kind in ("bases", "shape", "rate")]
            precision = jnp.broadcast_to(problem.likelihood.precision(problem, state), problem.data.shape)
            found |= {
                "lp": statistics["log_likelihood"] + hierarchy.log_prior(problem, state, without=held),
                "cell_value": problem.data[*self.cells],
                "cell_mean": kernel.fitted_at(problem, state, self.cells),
                "cell_deviation": precision[*self.cells] ** -0.5,
            }
        return found | {
            "total_log_likelihood": statistics["log_likelihood"],
            "source_energy": (energy * self.frames[..., None]).sum(axis=(0, 1)),
            "segment_energy": (energy * problem.valid[..., None]).sum(axis=1),
            "noise_level": problem.likelihood.noise_level(problem, state),
        }

    def averaged(self, problem: Problem, state: State) -> dict[str, State]:
        return {"parts": describe_parts(problem, state), "factors": describe_factors(problem, state)}


def chi_squares(problem: Problem, state: State) -> State:
    """(group, component) for each subspace: how far a component's weights stand out of the noise."""
    cells = problem.likelihood
    factors, information = cells.effective_factors(problem, state), cells.information(problem, state)
    terms = {space: factors[f"{space}_weights"] ** 2 * information[f"{space}_weights"] for space in SUBSPACES}
    return {f"{space}_chi_square": problem.per_group(x.sum(axis=2)) for space, x in terms.items()}


def _effects(problem: Problem, state: State) -> Array:
    """(component, covariate), on the expected share. With spikes, that also counts how often it is present.

    Presence is compared between a covariate's mean low and mean high value, which are a category's levels.
    """
    if not problem.settings.has_spikes:
        return state["common_effects"]
    covariates = jnp.asarray(problem.covariates)
    sizes = problem.per_group(problem.valid.sum(axis=1))
    sides = covariates < 0, covariates > 0
    low, high = ((covariates * side).sum(axis=(0, 1)) / side.sum(axis=(0, 1)) for side in sides)

    def log_presence(at: Array) -> Array:
        log_odds = logit(state["common_prevalence"])[..., None] + at * state["common_presence_effects"]
        return logsumexp(jax.nn.log_sigmoid(log_odds), axis=0, b=sizes[:, None, None])

    return state["common_effects"] + (log_presence(high) - log_presence(low)) / (high - low)


def _of_any_sample(problem: Problem, state: State, rows: State) -> State:
    """The weights' prior for a sample whose covariates are not known. `rows` have it at their mean."""
    common, is_real = problem.settings.common, problem.valid[:, None]
    present = hierarchy.presence_probability(problem, state, "common") if problem.settings.has_spikes else 1.0
    factors = jnp.exp(problem.predictor(state["common_effects"]))
    number, mean, square = (problem.per_group((is_real * present * factors**n).sum(axis=2)) for n in range(3))
    shape = widened_shape(rows["weight_shape"][:, :common], square * number / (mean * mean + 1e-37))
    changed = {
        "sparsity": state["common_sparsity"] * number / mean,
        "weight_shape": rows["weight_shape"][:, :common] if problem.settings.has_spikes else shape,
        "prevalence": number / problem.per_group(is_real.sum(axis=2)),
    }
    return {kind: rows[kind].at[:, :common].set(x) for kind, x in changed.items()}


@pytree
@dataclass(frozen=True)
class ComponentMonitor(Monitor):
    """Records a table's factors, their weights' prior, and each component's χ² against the noise."""

    def record(self, problem: Problem, kernel: Kernel, state: State, statistics: Statistics) -> State:
        cells = problem.likelihood
        found: dict[str, Any] = cells.effective_factors(problem, state)
        found |= chi_squares(problem, state)
        for kind in ("sparsity", "weight_shape", "prevalence"):
            found[kind] = hierarchy.of_all_rows(state, kind)
        if problem.covariates is not None:
            found |= _of_any_sample(problem, state, found) | {"effects": _effects(problem, state)}
        found["lp"] = statistics["log_likelihood"] + hierarchy.log_prior(problem, state)
        found["energy"] = -found["lp"]  # unless the kernel has momenta, and reports its own
        found |= statistics | {site: state[site] for site in cells.noise_shapes(problem)}
        if cells.temperature is not None:  # all samples have the same
            found["log_likelihood"] *= cells.temperature.max()
        return found


@pytree
@dataclass(frozen=True)
class StatisticsMonitor(Monitor):
    """Records what the sweep reports, and no more."""

    def record(self, problem: Problem, kernel: Any, state: State, statistics: Statistics) -> State:
        return statistics
