"""Run chains, keeping running means of everything large."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.arrays import AnyArray
from bgsnmf.bayes import annealing
from bgsnmf.bayes.problem import Problem, size_of
from bgsnmf.bayes.segments import SUBSPACES, State, is_shared, per_entry
from bgsnmf.bayes.settings import Schedule
from bgsnmf.bayes.start import BASES, WEIGHTS
from bgsnmf.bayes.sweep import sweep
from bgsnmf.compiling import tuned_jit
from bgsnmf.parallel import cores, thread_map

Arrays = dict[str, np.ndarray]


class Measure(NamedTuple):
    """How much each frame and each feature counts towards a source's total energy."""

    frames: AnyArray  # (segment, frame)
    features: AnyArray


@dataclass(frozen=True, eq=False)
class Chains:
    """The outcome of sampling one problem, in the problem's own scale."""

    means: Arrays  # of `describe_parts`, over all chains
    factor_means: Arrays  # of `describe_factors`, (chain, ...): factors are never mixed across chains
    draws: Arrays  # identified quantities and hyperparameters, (chain, draw, ...)
    factors: Arrays  # thinned draws of the four factors, (chain, draw, ...)

    @property
    def share_deviation(self) -> np.ndarray:
        """The posterior standard deviation of the common part's share of each bin."""
        return np.sqrt(np.maximum(self.means["share_squared"] - self.means["share"] ** 2, 0))


def describe_parts(problem: Problem, state: State) -> State:
    common, individual = problem.parts(state).values()
    share = common / (common + individual + 1e-30)
    return {"common": common, "individual": individual, "share": share, "share_squared": share**2}


def describe_factors(problem: Problem, state: State) -> State:
    """The factors with their free scale fixed: each basis sums to one, and its weights carry its mass."""
    described = {}
    for space in SUBSPACES:
        bases, weights = problem.likelihood.expanded(state, space)
        mass = bases.sum(axis=(1, 2) if is_shared(space) else 2)
        described[f"{space}_bases"] = bases / per_entry(mass, bases)
        described[f"{space}_weights"] = weights * mass[..., None] * problem.valid[:, None]
    return described


def identified(problem: Problem, state: State, measure: Measure) -> State:
    """What does not depend on the scale or order of the bases."""
    energy = jnp.stack(
        [(part**2 * measure.features).sum(axis=2) for part in problem.parts(state).values()], -1
    )
    return {
        "source_energy": (energy * measure.frames[..., None]).sum(axis=(0, 1)),
        "segment_energy": (energy * problem.valid[..., None]).sum(axis=1),
        "noise_level": problem.likelihood.noise_level(problem, state),
    }


@partial(tuned_jit, donate_argnames="totals")
def _step(
    key: Array,
    index: int,
    weight: float,
    problem: Problem,
    measure: Measure,
    state: State,
    totals: tuple[State, State],
) -> tuple[State, tuple[State, State], State]:
    """One sweep. Warm-up takes the same path with weight zero, so no length needs its own compilation."""
    state, log_likelihood = sweep(jax.random.fold_in(key, index), problem, state)
    current = describe_parts(problem, state), describe_factors(problem, state)
    totals = jax.tree.map(lambda mean, value: mean + weight * (value - mean), totals, current)
    return state, totals, identified(problem, state, measure) | {"total_log_likelihood": log_likelihood}


def _is_hyperparameter(site: str, problem: Problem) -> bool:
    # A precision for every feature of every segment is as large as a factor. `noise_level` sums it up.
    return site not in BASES + WEIGHTS and (site != "noise_precision" or problem.site_shapes()[site][1] == 1)


def _check_storage(problem: Problem, schedule: Schedule) -> None:
    shapes = problem.site_shapes()
    small = size_of({site: shape for site, shape in shapes.items() if _is_hyperparameter(site, problem)})
    schedule.check_storage(small + 3 * len(problem.data) + 3, size_of(shapes) - small)


def _store(stored: Arrays, values: State, index: int, count: int) -> None:
    for name, value in values.items():
        if value.size:
            if index == 0:
                stored[name] = np.empty((count, *value.shape), value.dtype)
            stored[name][index] = value


def sample(
    key: Array,
    problem: Problem,
    start: Callable[[Array], State],
    schedule: Schedule,
    measure: Measure | None = None,
    on_sweep: Callable[[], None] = lambda: None,
    anneal: bool = False,
) -> Chains:
    """Run each chain from its own start. Chains take turns on the devices, or on one CPU's cores."""
    _check_storage(problem, schedule)
    measure = measure or Measure(problem.valid, jnp.ones(problem.data.shape[2]))
    devices, stop = jax.local_devices(), Event()

    def run(chain: int) -> tuple[Arrays, ...]:
        place = partial(jax.device_put, device=devices[chain % len(devices)])
        start_key, chain_key = jax.random.split(jax.random.fold_in(key, chain))
        here, gauge, chain_key, state = place((problem, measure, chain_key, start(start_key)))
        layout = jax.eval_shape(describe_parts, here, state), jax.eval_shape(describe_factors, here, state)
        totals = place(jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), layout))
        ceilings = annealing.ceilings(state, schedule.warmup) if anneal else []
        draws: Arrays = {}
        factors: Arrays = {}
        for index in range(-schedule.warmup, schedule.draws):
            if stop.is_set():
                break
            state = annealing.adjust(here, state, ceilings, index + schedule.warmup)
            weight = 1 / (index + 1) if index >= 0 else 0.0
            state, totals, record = _step(
                chain_key, index + schedule.warmup, weight, here, gauge, state, totals
            )
            jax.block_until_ready(record)
            small = {site: value for site, value in state.items() if _is_hyperparameter(site, problem)}
            if index >= 0:
                _store(draws, record | small, index, schedule.draws)
            if index >= 0 and schedule.keep_factors and index % schedule.keep_factors == 0:
                large = {site: value for site, value in state.items() if site not in small}
                _store(
                    factors,
                    large,
                    index // schedule.keep_factors,
                    -(-schedule.draws // schedule.keep_factors),
                )
            on_sweep()
        return *jax.device_get(totals), draws, factors

    results = thread_map(run, range(schedule.chains), max(cores(), len(devices)), on_failure=stop.set)
    means, *per_chain = zip(*results, strict=True)
    stacked = ({name: np.stack([each[name] for each in group]) for name in group[0]} for group in per_chain)
    return Chains({name: np.mean([each[name] for each in means], axis=0) for name in means[0]}, *stacked)


def relevance(factor_means: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The share of the fitted mass that each basis carries.

    "common" is (chain, common), as a share of the whole; "individual" is (chain, segment,
    individual), as a share of its segment.
    """
    common, individual = (factor_means[f"{space}_weights"].sum(axis=3, dtype=float) for space in SUBSPACES)
    segments = common.sum(axis=2) + individual.sum(axis=2) + 1e-300
    return {
        "common": common.sum(axis=1) / segments.sum(axis=1)[:, None],
        "individual": individual / segments[..., None],
    }


def in_units(draws: dict[str, np.ndarray], scale: float) -> dict[str, np.ndarray]:
    """Put energies and noise levels in the input's units. All else stays as for data of mean one."""
    powers = {"source_energy": 2, "segment_energy": 2, "noise_level": 1}
    return draws | {name: draws[name].astype(float) * scale**power for name, power in powers.items()}
