"""The warm-up of a table's chains. Each starts from the best of its own point fits, and searches alone.

It is made a few sweeps at a time, so that it can be stopped and can go on.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bgsnmf.bayes.kernels.choice import kernel_for
from bgsnmf.bayes.kernels.table_kernel import legs_for
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.reading.components import Reader
from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.bayes.running.component_moves import (
    Mixture,
    factors_of,
    mixture_of,
    regrouped,
    regrouped_factors,
)
from bgsnmf.bayes.running.component_search import ComponentSearch
from bgsnmf.bayes.running.driver import Driver, stacked
from bgsnmf.bayes.running.monitors import ComponentMonitor
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.bayes.running.start import random_start, state_around
from bgsnmf.bayes.running.table_chain import Phase, TableChain
from bgsnmf.support.compiling import entry

SWEEPS_PER_START = 50  # a chain makes one random point fit for so many sweeps of the warm-up
MOST_STARTS = 32
SWEEPS_PER_TRIAL = 3  # and its search makes up to one trial for so many
LEAST_SHARE = 0.002  # the search takes a component as on from this share, though it may be too weak to report
LAST = 10  # sweeps whose records are kept


def starts_for(warmup: int) -> int:
    return min(-(-warmup // SWEEPS_PER_START), MOST_STARTS)


class _Keys(NamedTuple):
    start: Array
    exploring: Array
    settling: Array
    resettling: Array


class TableWarmUp:
    def __init__(self, driver: Driver, reader: Reader, key: Array) -> None:
        self.driver, self.reader, self.problem, self.key = driver, reader, driver.problem, key
        self.sweeps = driver.schedule.warmup
        # Weights alone have one mode, and need only a part of the sweeps.
        self.quarter = -(-self.sweeps // (4 if self.problem.has_free_bases else 15))
        self.short_legs_end = self.quarter + self.quarter // 2

    def _keys(self, number: int) -> _Keys:
        first, settling, resettling = jax.random.split(jax.random.fold_in(self.key, number), 3)
        start, exploring = jax.random.split(first)
        return _Keys(start, exploring, settling, resettling)

    def _begun(self, number: int, phase: Phase, key: Array, state: State, last: list[Arrays]) -> TableChain:
        return TableChain(number, phase, self.driver.begin(number, key, state), last)

    def independent(self, number: int) -> TableChain:
        """A new chain that knows nothing of the others."""
        keys, problem = self._keys(number), self.problem
        if not problem.has_free_bases:
            return self._begun(number, Phase.SETTLING, keys.settling, random_start(keys.start, problem), [])
        state = random_start(keys.start, problem, starts_for(self.sweeps))
        return self._begun(number, Phase.EXPLORING, keys.exploring, state, [])

    def _search_from(self, number: int, record: Arrays) -> tuple[ComponentSearch, Mixture]:
        problem = self.problem
        draw = self.reader.posterior(stacked([stacked([record])]), align=False)
        on = np.concatenate([each.on[0, 0] | (each.shares[0, 0] > LEAST_SHARE) for each in draw.sets])
        mixture = mixture_of(problem, record)
        noise: Any = {site: record[site] for site in problem.likelihood.noise_shapes(problem)}
        of_noise = (len(self.reader.real) ** 0.5 + self.reader.features**0.5) ** 2
        rng = np.random.default_rng(np.asarray(jax.random.key_data(self._keys(number).start)))
        return ComponentSearch(problem, noise, of_noise, rng), mixture._replace(on=on | ~mixture.is_free)

    def near(self, number: int, record: Arrays) -> TableChain:
        """A new chain for the mode of a recorded draw. It starts well away from the draw itself."""
        search, mixture = self._search_from(number, record)
        state = state_around(self.problem, factors_of(self.problem, search.shaken(mixture)))
        return self._begun(number, Phase.RESETTLING, self._keys(number).resettling, state, [])

    def without_noise(self, warm: TableChain) -> TableChain:
        """A chain that warmed up under a negative binomial goes on as Poisson's."""
        state = {site: x for site, x in warm.chain.state.items() if site != "noise_precision"}
        last = [{name: x for name, x in each.items() if name != "noise_precision"} for each in warm.last]
        return self._begun(warm.number, Phase.RESETTLING, jax.random.split(warm.chain.key)[0], state, last)

    def _searched(self, explored: TableChain) -> TableChain:
        """A chain from a better point fit near the last draw."""
        number = explored.number
        search, mixture = self._search_from(number, explored.last[-1])
        mixture = search.run(mixture, self.sweeps // SWEEPS_PER_TRIAL)
        state = state_around(self.problem, factors_of(self.problem, regrouped(mixture) or mixture))
        return self._begun(number, Phase.SETTLING, self._keys(number).settling, state, explored.last)

    def _regrouped(self, settled: TableChain) -> TableChain:
        """A point fit spreads a component over the groups, so that only now it may show to be one group's."""
        problem, number = self.problem, settled.number
        factors = regrouped_factors(
            problem, problem.likelihood.effective_factors(problem, settled.chain.state)
        )
        if factors is None:
            return replace(settled, phase=Phase.WARM)
        state = state_around(problem, factors)
        return self._begun(number, Phase.RESETTLING, self._keys(number).resettling, state, settled.last)

    def _lengthen_trajectories(self, now: TableChain) -> None:
        """In whole trajectories, a component that only fits noise dies out."""
        record, chain = now.last[-1], now.chain
        chi_square = record["common_chi_square"].sum() + record["individual_chi_square"].sum()
        legs = np.int32(legs_for(chi_square / len(self.reader.real)))
        chain.tuning = chain.tuning._replace(legs=jax.device_put(legs, chain.key.sharding))

    def sweeps_left(self, now: TableChain) -> int:
        whole = {Phase.EXPLORING: 4 * self.quarter, Phase.WARM: 0}.get(now.phase, 3 * self.quarter)
        return max(whole - now.chain.sweeps, 0)

    def _after_stage(self, now: TableChain) -> TableChain:
        if now.phase == Phase.EXPLORING:
            return self._searched(now)
        if now.chain.sweeps == self.short_legs_end:
            self._lengthen_trajectories(now)
        if self.sweeps_left(now):
            return now
        return self._regrouped(now) if now.phase == Phase.SETTLING else replace(now, phase=Phase.WARM)

    def advanced(self, now: TableChain, most: int) -> TableChain:
        """After up to so many more sweeps of the warm-up. The tuning moves less in each stage."""
        stages = (self.quarter, 0.1), (self.short_legs_end, 0.05), (3 * self.quarter, 0.02)
        while most and now.phase != Phase.WARM:
            chain = now.chain.copy()
            end, gain = next(stage for stage in stages if stage[0] > chain.sweeps)
            count = min(most, end - chain.sweeps)
            last = now.last + self.driver.warm(chain, count, gain)
            now = replace(now, chain=chain, last=last[-LAST:])
            most -= count
            if chain.sweeps == end:
                now = self._after_stage(now)
        return now


@entry
def searched_start(key: Array, problem: Problem, warmup: int) -> State:
    """Where one chain stands after its search, for a sampler that makes the rest of the warm-up itself."""
    problem = jax.tree.map(lambda x: np.asarray(x, np.float32), problem)
    problem = replace(problem, likelihood=replace(problem.likelihood, seen=problem.likelihood.seen > 0))
    driver = Driver(problem, kernel_for(problem), ComponentMonitor(), Schedule(1, 1, warmup))
    warm_up = TableWarmUp(driver, Reader(problem, problem.data.shape[2]), key)
    return warm_up.advanced(warm_up.independent(0), warm_up.quarter).chain.state
