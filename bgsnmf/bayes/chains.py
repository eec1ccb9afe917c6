"""Run Gibbs chains, keeping running means of everything large."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes import annealing
from bgsnmf.bayes.problem import Problem, size_of
from bgsnmf.bayes.segments import State
from bgsnmf.bayes.settings import Schedule
from bgsnmf.bayes.summaries import Arrays, Measure, describe_factors, describe_parts, identified
from bgsnmf.bayes.sweep import sweep
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.parallel import cores, thread_map


@dataclass(frozen=True, eq=False)
class Chains:
    """The outcome of sampling one problem, in the problem's own scale."""

    means: Arrays  # of `describe_parts`, over all chains
    factor_means: Arrays  # of `describe_factors`, (chain, ...): factors are never mixed across chains
    draws: Arrays  # identified quantities and hyperparameters, (chain, draw, ...)
    factors: Arrays  # thinned draws of the factors, (chain, draw, ...)
    sweeps: int  # of each chain, after the warm-up

    @property
    def share_deviation(self) -> np.ndarray:
        """The posterior standard deviation of the common part's share of each bin."""
        return np.sqrt(np.maximum(self.means["share_squared"] - self.means["share"] ** 2, 0))


def _is_hyperparameter(site: str, shape: tuple[int, ...]) -> bool:
    # A precision for every feature of every segment is as large as a factor. `noise_level` sums it up.
    return not site.endswith(("_bases", "_weights")) and (site != "noise_precision" or shape[1] == 1)


@partial(tuned_jit, donate_argnames="totals")
def _steps(
    key: Array,
    first: int,
    count: int,
    weight: float,
    problem: Problem,
    measure: Measure,
    state: State,
    totals: Any,
) -> tuple[State, Any, State]:
    """Up to STRIDE sweeps, each with a record. The means then move towards the last one by `weight`.

    Warm-up takes the same path with weight zero, so no length needs its own compilation.
    """

    def recorded(state: State, log_likelihood: Array) -> State:
        small = {site: x for site, x in state.items() if _is_hyperparameter(site, x.shape) and x.size}
        return small | identified(problem, state, measure) | {"total_log_likelihood": log_likelihood}

    def one(index: Array, carry: tuple[State, State]) -> tuple[State, State]:
        state, log_likelihood = sweep(jax.random.fold_in(key, first + index), problem, carry[0])
        return state, jax.tree.map(
            lambda rows, x: rows.at[index].set(x), carry[1], recorded(state, log_likelihood)
        )

    layout = jax.eval_shape(recorded, state, jnp.zeros(()))
    records = jax.tree.map(lambda x: jnp.zeros((problem.likelihood.STRIDE, *x.shape), x.dtype), layout)
    state, records = jax.lax.fori_loop(0, count, one, (state, records))
    current = describe_parts(problem, state), describe_factors(problem, state)
    return state, jax.tree.map(lambda mean, value: mean + weight * (value - mean), totals, current), records


class _Chain:
    """Sweeps are numbered from the end of the warm-up."""

    def __init__(
        self, key: Array, problem: Problem, measure: Measure, state: State, schedule: Schedule, anneal: bool
    ) -> None:
        self.key, self.problem, self.measure, self.state, self.schedule = (
            key,
            problem,
            measure,
            state,
            schedule,
        )
        layout = (
            jax.eval_shape(describe_parts, problem, state),
            jax.eval_shape(describe_factors, problem, state),
        )
        self.totals = jax.device_put(
            jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), layout), key.sharding
        )
        self.ceilings = annealing.ceilings(state, schedule.warmup) if anneal else []
        self.done, self.records = -schedule.warmup, list[Arrays]()
        self.factors: dict[int, Arrays] = {}

    def advance(self, step: int, on_sweeps: Callable[[int], None], stop: Event) -> None:
        """Go on until every `step`-th sweep gives the schedule's draws."""
        goal, kept, warmup = (
            step * self.schedule.draws,
            step * self.schedule.keep_factors,
            self.schedule.warmup,
        )
        self.factors = {sweep: each for sweep, each in self.factors.items() if sweep % kept == 0}
        while self.done < goal and not stop.is_set():
            done = self.done
            count = min(self.problem.likelihood.STRIDE, -done if done < 0 else goal - done)
            count = min(count, -done % kept + 1) if kept and done >= 0 else count
            state = annealing.adjust(self.problem, self.state, self.ceilings, done + warmup)
            weight = count / (done + count) if done >= 0 else 0.0
            self.state, self.totals, stored = _steps(
                self.key, done + warmup, count, weight, self.problem, self.measure, state, self.totals
            )
            records, self.done = (
                {name: np.asarray(rows)[:count] for name, rows in stored.items()},
                done + count,
            )
            if done >= 0:
                self.records.append(records)
            if done >= 0 and kept and (self.done - 1) % kept == 0:
                self.factors[self.done - 1] = {
                    s: np.asarray(x) for s, x in self.state.items() if s not in records and x.size
                }
            on_sweeps(count)

    def draws(self, step: int) -> Arrays:
        return {
            name: np.concatenate([each[name] for each in self.records])[::step] for name in self.records[0]
        }


def _stacked(each: list[Arrays]) -> Arrays:
    return {name: np.stack([arrays[name] for arrays in each]) for name in each[0]} if each else {}


def sample(
    key: Array,
    problem: Problem,
    start: Callable[[Array], State],
    schedule: Schedule,
    measure: Measure | None = None,
    progress: Callable[[float], None] = lambda done: None,
    enough: Callable[[Arrays], bool] = lambda draws: False,
    anneal: bool = False,
) -> Chains:
    """Run each chain from its own start. Chains take turns on the devices, or on one CPU's cores.

    Where the schedule allows, they go on, more and more thinned, until their draws are `enough`.
    """
    shapes = problem.site_shapes()
    small = size_of({site: shape for site, shape in shapes.items() if _is_hyperparameter(site, shape)})
    schedule.check_storage(small + 3 * len(problem.data) + 3, size_of(shapes) - small)
    measure = measure or Measure(problem.valid, jnp.ones(problem.data.shape[2]))
    devices, stop, done = jax.local_devices(), Event(), 0
    each = partial(thread_map, workers=max(cores(), len(devices)), on_failure=stop.set)

    def begin(number: int) -> _Chain:
        start_key, chain_key = jax.random.split(jax.random.fold_in(key, number))
        placed = jax.device_put(
            (chain_key, problem, measure, start(start_key)), devices[number % len(devices)]
        )
        return _Chain(*placed, schedule, anneal)  # type: ignore[call-arg]

    def on_sweeps(count: int) -> None:
        nonlocal done
        done += count
        progress(min(done / (schedule.chains * (schedule.warmup + schedule.draws * schedule.steps[-1])), 1))

    chains = each(begin, range(schedule.chains))
    for step in schedule.steps:
        each(partial(_Chain.advance, step=step, on_sweeps=on_sweeps, stop=stop), chains)
        draws = _stacked([chain.draws(step) for chain in chains])
        if step == schedule.steps[-1] or enough(draws):
            break
    means, factor_means = map(
        _stacked, map(list, zip(*(jax.device_get(chain.totals) for chain in chains), strict=True))
    )
    factors = _stacked([_stacked([*chain.factors.values()]) for chain in chains])
    return Chains(
        {name: x.mean(axis=0) for name, x in means.items()},
        factor_means,
        draws,
        factors,
        step * schedule.draws,
    )
