"""A table's chain at any point of its life: its place in the warm-up, its draws, and how it is stored."""

import itertools
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.bayes.running.driver import Chain, Driver, stacked
from bgsnmf.bayes.running.schedule import thinnings
from bgsnmf.support.storage import unprefixed


class Phase(StrEnum):
    EXPLORING = "exploring"  # before the search for better components
    SETTLING = "settling"
    RESETTLING = "resettling"  # once more, after a late change
    WARM = "warm"


@dataclass(frozen=True)
class TableChain:
    """It is never changed, so a fit that is interrupted still has each chain as it last stood."""

    number: int
    phase: Phase
    chain: Chain
    last: list[Arrays]  # the records of the warm-up's latest sweeps
    thinning: int = 1  # of its stored draws

    @property
    def draws(self) -> list[Arrays]:
        return [self.chain.records[sweep] for sweep in range(0, self.chain.sampled, self.thinning)]

    def sampled_to(self, driver: Driver, goal: int, most_draws: int) -> "TableChain":
        """The chain after that sweep. Its draws are thinned as far as is needed to store at most so many."""
        least = max(goal / most_draws, self.thinning)
        needed = list(itertools.islice((each for each in thinnings() if each >= least), 2))
        chain = self.chain.copy()
        driver.extend(chain, goal, needed)
        return replace(self, chain=chain, thinning=needed[0])


def evenly(each: list[list[Arrays]]) -> Arrays:
    """The records of several chains as (chain, draw, ...). Each gives as many as the one with the fewest."""
    count = min(map(len, each))
    return stacked(stacked(records[n * len(records) // count] for n in range(count)) for records in each)


def _named_leaves(tuning: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): x for path, x in jax.tree_util.tree_flatten_with_path(tuning)[0]}


def as_arrays(stored: TableChain) -> tuple[dict[str, Any], Arrays]:
    """What JSON can hold of the chain, and its arrays."""
    chain = stored.chain
    parts = {
        "state": chain.state,
        "tuning": _named_leaves(chain.tuning),
        "last": stacked(stored.last),
        "records": stacked(chain.records.values()),
    }
    arrays = {f"{part}/{name}": np.asarray(x) for part, each in parts.items() for name, x in each.items()}
    arrays["key"] = np.asarray(jax.random.key_data(chain.key))
    arrays["recorded"] = np.array(list(chain.records), int)
    counts = {"sweeps": chain.sweeps, "sampled": chain.sampled, "thinning": stored.thinning}
    return {"number": stored.number, "phase": stored.phase.value} | counts, arrays


def from_arrays(driver: Driver, fields: dict[str, Any], arrays: Arrays) -> TableChain:
    """Undo `as_arrays`."""

    def rows(prefix: str) -> list[Arrays]:
        columns = unprefixed(prefix, arrays)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    state: Any = unprefixed("state/", arrays)
    chain = driver.begin(fields["number"], jax.random.wrap_key_data(jnp.asarray(arrays["key"])), state)
    leaves = [arrays[f"tuning/{name}"] for name in _named_leaves(chain.tuning)]
    chain.tuning = jax.device_put(
        jax.tree.unflatten(jax.tree.structure(chain.tuning), leaves), chain.key.sharding
    )
    chain.sweeps, chain.sampled = fields["sweeps"], fields["sampled"]
    chain.records = dict(zip(arrays["recorded"].tolist(), rows("records/"), strict=True))
    return TableChain(fields["number"], Phase(fields["phase"]), chain, rows("last/"), fields["thinning"])
