"""The warm-up of a table's chains. Each starts from the best of its own point fits, and searches alone."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.reading.components import Posterior, Reader
from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.bayes.running.component_moves import factors_of, mixture_of, regrouped, regrouped_factors
from bgsnmf.bayes.running.component_search import ComponentSearch
from bgsnmf.bayes.running.driver import WARMING_UP, Chain, Driver, stacked
from bgsnmf.bayes.running.start import random_start, state_around

# Along the directions that only the priors hold, the posterior is wider than across them by about the
# fourth root of a sample's χ². A trajectory has this many legs for each unit of that, within limits. Early in
# the warm-up it has only the kernel's first few.
LEGS_PER_WIDTH, LEGS = 1.6, (4, 16)
SWEEPS_PER_START = 50  # a chain makes one random point fit for so many sweeps of the warm-up
SWEEPS_PER_TRIAL = 3  # and its search makes up to one trial for so many
LEAST_SHARE = 0.002  # the search takes a component as on from this share, though it may be too weak to report


class Warmed(NamedTuple):
    chain: Chain
    last: Posterior  # of its last few sweeps


class TableWarmUp:
    def __init__(self, driver: Driver, reader: Reader) -> None:
        self.driver, self.reader, self.problem = driver, reader, driver.problem
        self.sweeps = driver.schedule.warmup
        # Weights alone have one mode, and need only a part of the sweeps.
        self.quarter = -(-self.sweeps // (4 if self.problem.has_free_bases else 15))

    def _searched(self, record: Arrays, rng: np.random.Generator) -> Arrays:
        """The factors of a better point fit near a recorded draw."""
        problem = self.problem
        draw = self.reader.posterior(stacked([stacked([record])]), align=False)
        on = np.concatenate([each.on[0, 0] | (each.shares[0, 0] > LEAST_SHARE) for each in draw.sets])
        mixture = mixture_of(problem, record)
        noise: Any = {site: record[site] for site in problem.likelihood.noise_shapes(problem)}
        of_noise = (len(self.reader.real) ** 0.5 + self.reader.features**0.5) ** 2
        search = ComponentSearch(problem, noise, of_noise, rng)
        mixture = search.run(mixture._replace(on=on | ~mixture.is_free), self.sweeps // SWEEPS_PER_TRIAL)
        return factors_of(problem, regrouped(mixture) or mixture)

    def settled(self, number: int, key: Array, state: State) -> Warmed:
        """The warm-up after the search. It tunes the kernel for the mode that the state lies in.

        The last stage has the whole trajectories, in which a component that only fits noise dies out.
        """
        driver = self.driver
        chain = driver.begin(number, key, state)
        record = driver.warm(chain, self.quarter, 0.1)[-1]
        driver.warm(chain, self.quarter // 2, 0.05)
        chi_square = record["common_chi_square"].sum() + record["individual_chi_square"].sum()
        width = np.nan_to_num(chi_square / len(self.reader.real)) ** 0.25
        legs = np.int32(np.clip(np.round(LEGS_PER_WIDTH * width), *LEGS))
        chain.tuning = chain.tuning._replace(legs=jax.device_put(legs, chain.key.sharding))
        records = driver.warm(chain, 2 * self.quarter - self.quarter // 2, 0.02)
        return Warmed(chain, self.reader.posterior(stacked([stacked(records)])))

    def _first_state(self, number: int, key: Array) -> State:
        problem = self.problem
        start_key, chain_key = jax.random.split(key)
        if not problem.has_free_bases:
            return random_start(start_key, problem)
        state = random_start(start_key, problem, -(-self.sweeps // SWEEPS_PER_START))
        record = self.driver.warm(self.driver.begin(number, chain_key, state), self.quarter, 0.1)[-1]
        rng = np.random.default_rng(np.asarray(jax.random.key_data(start_key)))
        return state_around(problem, self._searched(record, rng))

    def _one(self, number: int, key: Array) -> Warmed:
        problem = self.problem
        first_key, settling_key, regrouped_key = jax.random.split(jax.random.fold_in(key, number), 3)
        warmed = self.settled(number, settling_key, self._first_state(number, first_key))
        # A point fit spreads a component over the groups, so that only now it may show to be one group's.
        factors = regrouped_factors(
            problem, problem.likelihood.effective_factors(problem, warmed.chain.state)
        )
        return (
            warmed if factors is None else self.settled(number, regrouped_key, state_around(problem, factors))
        )

    def run(self, key: Array) -> list[Warmed]:
        sweeps = self.quarter * (4 if self.problem.has_free_bases else 3)
        return self.driver.each(
            WARMING_UP, partial(self._one, key=key), range(self.driver.schedule.chains), sweeps
        )
