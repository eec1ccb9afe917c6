"""The warm-up of a table's chains. Each starts from its own random point fit, and searches on its own."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bgsnmf.bayes.model.segments import BASES, WEIGHTS
from bgsnmf.bayes.reading.components import Posterior, Reader
from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.bayes.running.component_moves import factors_of, mixture_of, regrouped, regrouped_factors
from bgsnmf.bayes.running.component_search import ComponentSearch
from bgsnmf.bayes.running.driver import WARMING_UP, Chain, Driver, stacked
from bgsnmf.bayes.running.start import random_start, state_around

# Along the directions that only the priors hold, the posterior is wider than across them by about the
# fourth root of a sample's χ². A trajectory has this many leapfrog steps for each unit of that, within
# limits.
LEGS_PER_WIDTH, LEGS = 1.6, (4, 16)
import os
SEARCH=1
PRICE=1.0
ALLON=0
SWEEPS_PER_TRIAL = 8  # the search makes one trial for so many sweeps of the warm-up
CLEARLY_WORSE = 4  # standard deviations of the log likelihood
TRIES = 8
RESTARTS = 1.5  # for each chain, at most


class Warmed(NamedTuple):
    chain: Chain
    last: Posterior  # of its last few sweeps


def _numbers(last: Posterior) -> float:
    """How many free numbers the components that are on have."""
    sets = last.common, *last.individual
    return sum(each.on.sum(axis=2).mean() * (each.profiles.shape[3] + each.weights.shape[3]) for each in sets)


def _fit(last: Posterior) -> float:
    return float(np.nan_to_num(last.log_likelihood.mean(dtype=float), nan=-np.inf))


def _is_clearly_worse(last: Posterior, best: Posterior) -> bool:
    """A fit with fewer components may lose a unit of log likelihood for each number that it saves."""
    margin = CLEARLY_WORSE * max(best.log_likelihood.std(), 1) + max(_numbers(best) - _numbers(last), 0)
    return _fit(last) < _fit(best) - margin


class TableWarmUp:
    def __init__(self, driver: Driver, reader: Reader) -> None:
        self.driver, self.reader, self.problem = driver, reader, driver.problem
        # Weights alone have one mode, and need only a part of the sweeps.
        self.quarter = -(-driver.schedule.warmup // (4 if self.problem.has_free_bases else 10))

    def _searched(self, record: Arrays, rng: np.random.Generator) -> Arrays:
        problem, draw = self.problem, self.reader.posterior(stacked([stacked([record])]), align=False)
        factors: Any = {site: record[site] for site in BASES + WEIGHTS}
        on, individual_on = draw.common.on[0, 0], np.array([each.on[0, 0] for each in draw.individual])
        precision: Any = {site: record[site] for site in problem.likelihood.noise_shapes(problem)}
        # Half of the χ² that a component reaches when it is fitted to pure noise.
        price = (len(self.reader.real) ** 0.5 + self.reader.features**0.5) ** 2 / 2 * PRICE
        if not SEARCH: return factors
        mixture = mixture_of(problem, factors)
        mixture = mixture._replace(on=np.append(on, individual_on) | ~mixture.is_free | bool(ALLON))
        mixture = ComponentSearch(problem, precision, price, rng).run(
            mixture, self.driver.schedule.warmup // SWEEPS_PER_TRIAL
        )
        return factors_of(problem, regrouped(mixture) or mixture)

    def settled(self, number: int, key: Array, state: dict) -> Warmed:
        """The second half of the warm-up, which tunes the kernel for the mode that the state lies in."""
        driver = self.driver
        chain = driver.begin(number, key, state)
        record = driver.warm(chain, -(-self.quarter // 2), 0.1)[-1]
        chi_square = record["common_chi_square"].sum() + record["individual_chi_square"].sum()
        width = np.nan_to_num(chi_square / len(self.reader.real)) ** 0.25
        legs = np.clip(np.round(LEGS_PER_WIDTH * width), *LEGS)
        driver.warm(chain, self.quarter // 2, 0.05)
        records = driver.warm(chain, self.quarter, 0.02)
        chain.tuning = chain.tuning._replace(legs=jax.device_put(np.int32(legs), chain.key.sharding))
        return Warmed(chain, self.reader.posterior(stacked([stacked(records)])))

    def _one(self, number: int, key: Array) -> Warmed:
        keys, problem = jax.random.split(jax.random.fold_in(key, number), 4), self.problem
        state, rng = (
            random_start(keys[0], problem, TRIES),
            np.random.default_rng(np.asarray(jax.random.key_data(keys[0]))),
        )
        for stage_key in keys[1:3] if problem.has_free_bases else ():
            chain = self.driver.begin(number, stage_key, state)
            record = self.driver.warm(chain, self.quarter, 0.1)[-1]
            state = state_around(problem, self._searched(record, rng))
        warmed = self.settled(number, keys[3], state)
        # A point fit spreads a component over the groups, so that only now it may show to be one group's.
        if factors := regrouped_factors(
            problem, problem.likelihood.effective_factors(problem, warmed.chain.state)
        ):
            return self.settled(number, jax.random.fold_in(keys[3], 1), state_around(problem, factors))
        return warmed

    def run(self, key: Array) -> tuple[list[Warmed], int]:
        """The warmed chains, and how many were started again as they fitted clearly worse."""
        driver, count = self.driver, self.driver.schedule.chains
        sweeps = self.quarter * (4 if self.problem.has_free_bases else 2)
        warmed, started = driver.each(WARMING_UP, lambda n: self._one(n, key), range(count), sweeps), count
        while self.problem.has_free_bases:
            warmed = sorted(warmed, key=lambda each: _numbers(each.last) / 2 - _fit(each.last))[
                :count
            ]  # by the DIC
            worse = sum(_is_clearly_worse(each.last, warmed[0].last) for each in warmed)
            wanted = min(worse, int((1 + RESTARTS) * count) - started)
            if not wanted:
                break
            numbers, started = range(started, started + wanted), started + wanted
            warmed += driver.each("Starting again", lambda n: self._one(n, key), numbers, sweeps)
        return warmed, started - count
