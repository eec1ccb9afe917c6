"""What the driver keeps of a chain: a record of each sweep, and running means of the large things."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from bgsnmf.bayes.kernels.base import Kernel, Statistics
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import SUBSPACES, State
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

    def record(self, problem: Problem, kernel: Kernel, state: State, statistics: Statistics) -> State:
        energy = kernel.energies(problem, state, self.features)
        return {site: x for site, x in state.items() if is_hyperparameter(site, x.shape) and x.size} | {
            "total_log_likelihood": statistics["log_likelihood"],
            "source_energy": (energy * self.frames[..., None]).sum(axis=(0, 1)),
            "segment_energy": (energy * problem.valid[..., None]).sum(axis=1),
            "noise_level": problem.likelihood.noise_level(problem, state),
        }

    def averaged(self, problem: Problem, state: State) -> dict[str, State]:
        return {"parts": describe_parts(problem, state), "factors": describe_factors(problem, state)}


@pytree
@dataclass(frozen=True)
class ComponentMonitor(Monitor):
    """Records a table's factors, their weights' prior, and each component's χ² against the noise."""

    def record(self, problem: Problem, kernel: Kernel, state: State, statistics: Statistics) -> State:
        cells = problem.likelihood
        found: dict[str, Any] = cells.effective_factors(problem, state)
        information = cells.information(problem, state)
        for space in SUBSPACES:
            terms = found[f"{space}_weights"] ** 2 * information[f"{space}_weights"]
            found[f"{space}_chi_square"] = problem.per_group(terms.sum(axis=2))
        for kind in ("sparsity", "weight_shape", "prevalence"):
            found[kind] = hierarchy.of_all_rows(state, kind)
        found["lp"] = statistics["log_likelihood"] + hierarchy.log_prior(problem, state)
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
