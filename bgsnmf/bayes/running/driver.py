"""The one driver of chains, for songs, matrices and tables. It is given a kernel, and a monitor."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.kernels.base import Sweeper
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.reading.summaries import Arrays, Draws
from bgsnmf.bayes.running.monitors import Monitor
from bgsnmf.bayes.running.schedule import Schedule, may_stop
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.devices import usable_devices
from bgsnmf.support.parallel import cores, stop_if_cancelled, thread_map

T = TypeVar("T")
R = TypeVar("R")
Progress = Callable[[str, float], None]  # of the name of a stage, and the share of it that is done
WARMING_UP = "Warming up"


@dataclass(eq=False)
class Chain:
    """All of a chain lies on one device."""

    key: Array
    given: tuple[Problem, Sweeper, Monitor]
    state: State
    tuning: Any
    means: dict[str, State]
    sweeps: int = 0  # all that it has made, those of the warm-up too
    sampled: int = 0  # sweeps after the warm-up
    records: dict[int, Arrays] = field(default_factory=dict)  # by the sweep after the warm-up
    factors: dict[int, Arrays] = field(default_factory=dict)

    def copy(self) -> "Chain":
        """One that can go on while this one stays. Its monitor must keep no means."""
        return replace(self, records=dict(self.records), factors=dict(self.factors))


@partial(tuned_jit, donate_argnames="means")
def _stride(
    key: Array,
    given: tuple[Problem, Sweeper, Monitor],
    state: State,
    tuning: Any,
    means: dict[str, State],
    first: int,
    count: int,
    gain: float,
    weight: float,
) -> tuple[State, Any, dict[str, State], State]:
    """Make `count` sweeps, up to the kernel's stride, and record each.

    The tuning moves by the share `gain` in each sweep, and the means by the share `weight` after the last.
    The warm-up and the sampling therefore share one compilation.
    """
    problem, kernel, monitor = given

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def sweep(number: Array, state: State, tuning: Any) -> tuple[State, Any, State]:
        state, statistics = kernel.sweep(jax.random.fold_in(key, first + number), problem, state, tuning)
        tuning = kernel.adapted(problem, state, tuning, statistics, gain)
        return state, tuning, monitor.record(problem, kernel, state, statistics)

    def step(number: Array, carry: Any) -> Any:
        state, tuning, record = sweep(number, *carry[:2])
        return state, tuning, jax.tree.map(lambda rows, x: rows.at[number].set(x), carry[2], record)

    stop = jnp.asarray(count, int)  # the loop's counter has its type, so the sweep is not traced again
    layout = sweep.eval_shape(stop, state, tuning)[2]
    records = jax.tree.map(lambda x: jnp.zeros((kernel.STRIDE, *x.shape), x.dtype), layout)
    state, tuning, records = jax.lax.fori_loop(0 * stop, stop, step, (state, tuning, records))
    means = jax.tree.map(lambda mean, x: mean + weight * (x - mean), means, monitor.averaged(problem, state))
    return state, tuning, means, records


@tuned_jit
def _first_tuning(given: tuple[Problem, Sweeper, Monitor], state: State) -> Any:
    return given[1].first_tuning(given[0], state)


def stacked(each: Iterable[Arrays]) -> Arrays:
    """Join dicts of arrays along a new first axis."""
    each = list(each)
    return {name: np.stack([arrays[name] for arrays in each]) for name in each[0]} if each else {}


class Driver:
    """Chains take turns on the devices, or on one CPU's cores."""

    def __init__(
        self,
        problem: Problem,
        kernel: Sweeper,
        monitor: Monitor,
        schedule: Schedule,
        progress: Progress = lambda stage, share: None,
    ) -> None:
        self.problem, self.schedule, self.progress = problem, schedule, progress
        self.devices = usable_devices()[: schedule.chains]
        self.copies = [jax.device_put((problem, kernel, monitor), device) for device in self.devices]
        self.stage, self.done, self.total = "", 0, 1

    def each(self, stage: str, work: Callable[[T], R], items: Iterable[T], sweeps: int) -> list[R]:
        """Do the work for each item, side by side. Each makes about so many sweeps."""
        items = list(items)
        self.stage = stage
        self.done = 0
        self.total = max(len(items) * sweeps, 1)
        return thread_map(work, items, max(cores(), len(self.devices)))

    def begin(self, number: int, key: Array, state: State) -> Chain:
        """A new chain in the given state."""
        place = number % len(self.devices)
        problem, _, monitor = given = self.copies[place]
        layout = jax.eval_shape(monitor.averaged, problem, state)
        means = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), layout)
        key, state, means = jax.device_put((key, state, means), self.devices[place])
        return Chain(
            key, given, state, jax.device_put(_first_tuning(given, state), self.devices[place]), means
        )

    def adopted(self, number: int, chain: Chain) -> Chain:
        """A copy of another driver's chain, whose problem had the same shapes, for this one's problem."""
        given = self.copies[number % len(self.devices)]
        return replace(chain.copy(), given=given, state=given[0].with_held(chain.state))

    def _advance(self, chain: Chain, most: int, gain: float, sampling: bool) -> list[Arrays]:
        """Make up to `most` sweeps in one compiled call, and return their records."""
        stop_if_cancelled()
        count = min(most, chain.given[1].STRIDE)
        weight = count / (chain.sampled + count) if sampling else 0.0
        chain.state, chain.tuning, chain.means, records = _stride(
            chain.key, chain.given, chain.state, chain.tuning, chain.means, chain.sweeps, count, gain, weight
        )
        rows = jax.device_get(records)
        chain.sweeps += count
        self.done += count
        self.progress(self.stage, min(self.done / self.total, 1))
        return [{name: x[number].copy() for name, x in rows.items()} for number in range(count)]

    def warm(self, chain: Chain, sweeps: int, gain: float = 0.0) -> list[Arrays]:
        """Make sweeps that are discarded. Return the records of the last few."""
        goal, records = chain.sweeps + sweeps, list[Arrays]()
        while chain.sweeps < goal:
            records = records[-10:] + self._advance(chain, goal - chain.sweeps, gain, False)
        return records

    def warmed(self, key: Array, start: Callable[[Array], State], warm_up: Any = None) -> list[Chain]:
        """Each chain after the warm-up, from a start of its own. `warm_up` may take the place of `warm`."""

        def prepare(number: int) -> Chain:
            start_key, chain_key = jax.random.split(jax.random.fold_in(key, number))
            chain = self.begin(number, chain_key, start(start_key))
            (warm_up or Driver.warm)(self, chain, self.schedule.warmup)
            return chain

        return self.each(WARMING_UP, prepare, range(self.schedule.chains), self.schedule.warmup)

    def extend(self, chain: Chain, goal: int, thinnings: list[int]) -> None:
        """Sample up to that sweep, and store what any of the thinnings needs."""
        factors_apart = thinnings[0] * self.schedule.keep_factors

        def is_needed(sweep: int) -> bool:
            return any(sweep % each == 0 for each in thinnings)

        chain.records = {sweep: each for sweep, each in chain.records.items() if is_needed(sweep)}
        chain.factors = {sweep: each for sweep, each in chain.factors.items() if sweep % factors_apart == 0}
        while chain.sampled < goal:
            most = goal - chain.sampled
            most = min(most, -chain.sampled % factors_apart + 1) if factors_apart else most
            records = self._advance(chain, most, 0.0, True)
            chain.records |= {n: each for n, each in enumerate(records, chain.sampled) if is_needed(n)}
            chain.sampled += len(records)
            if factors_apart and (chain.sampled - 1) % factors_apart == 0:
                large = {site: x for site, x in chain.state.items() if site not in records[0] and x.size}
                chain.factors[chain.sampled - 1] = jax.device_get(large)

    def sample(self, chains: list[Chain], has_converged: Callable[[Arrays], bool] = lambda _: False) -> Draws:
        """Sample until the stopping rule is met, or for as long as the schedule allows.

        Chains that have been sampled go on from where they stand.
        """
        made = chains[0].sampled
        thinnings = [each for each in self.schedule.thinnings if each * self.schedule.draws >= made]
        for place, thinning in enumerate(thinnings):
            goal = thinning * self.schedule.draws
            extend = partial(self.extend, goal=goal, thinnings=thinnings[place:])
            self.each(f"Sampling to sweep {goal:,}", extend, chains, goal - made)
            made = goal
            records = stacked(stacked(chain.records[n] for n in range(0, goal, thinning)) for chain in chains)
            if thinning == thinnings[-1] or may_stop(records, has_converged):
                break
        means = [jax.device_get(chain.means) for chain in chains]
        parts, factor_means = (stacked(each.get(kind, {}) for each in means) for kind in ("parts", "factors"))
        factors = stacked(stacked(chain.factors.values()) for chain in chains)
        return Draws(
            records, factors, {name: x.mean(axis=0) for name, x in parts.items()}, factor_means, made
        )
