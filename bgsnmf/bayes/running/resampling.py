"""The bagged posterior (Huggins and Miller): a warm chain goes on through tables of resampled samples.

No shape changes, so it runs the kernel that is already compiled.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.reading.alignment import best_order
from bgsnmf.bayes.reading.answers import orders_like
from bgsnmf.bayes.reading.components import Bagged, Components, Posterior, Reader, cosines
from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.bayes.running.driver import Chain, Driver, stacked

LEGS_PER_RESAMPLE = 32
FEWEST_SWEEPS = 3  # for each resample: the noise and the levels move only once in a sweep
OFF_LEVEL = 2e-18  # δ of a component that is switched off


def sweeps_per_resample(chain: Chain) -> int:
    return max(-(-LEGS_PER_RESAMPLE // int(chain.tuning.legs)), FEWEST_SWEEPS)


def resample(reader: Reader, rng: np.random.Generator) -> np.ndarray:
    """For each of the problem's samples, a random one of its group."""
    return np.concatenate([rng.choice(members, len(members)) for members in reader.members])


def _is_of_samples(site: str) -> bool:
    """Such a site is (segment, component, frame)."""
    return site.endswith(("_weights", "_present"))


def _switched_off(problem: Problem, state: Arrays, spare: dict[str, np.ndarray]) -> Arrays:
    """`spare` is (group, component) for each subspace. A repeated sample would else look like a component."""
    state = dict(state)
    for space, is_spare in spare.items():
        if problem.settings.has_spikes:
            state[f"{space}_present"] = state[f"{space}_present"] * ~is_spare[problem.segment_groups, :, None]
            continue
        level = max(OFF_LEVEL, 2 * problem.settings.priors.lowest_level)
        sparsity = state[f"{space}_sparsity_shape"] / np.float32(level)
        prior_mean = 1 / np.asarray(problem.weight_rate(space, jnp.asarray(sparsity)))
        is_off = is_spare[problem.segment_groups, :, None] & (problem.valid[:, None] > 0)
        state[f"{space}_weights"] = np.where(is_off, prior_mean, state[f"{space}_weights"])
        state[f"{space}_sparsity"] = np.where(is_spare, sparsity, state[f"{space}_sparsity"])
        state[f"{space}_sparsity_rate"] = np.where(is_spare, level, state[f"{space}_sparsity_rate"])
    return state


class ResamplingChain:
    """Each sample of a resampled table comes with the weights that it last had."""

    def __init__(self, driver: Driver, reader: Reader, warm: Chain, answer: Posterior) -> None:
        """`answer` is the posterior that the chain is of."""
        self.driver, self.reader, self.answer, self.problem = driver, reader, answer, driver.problem
        self.chain = replace(warm, records={})
        self.tuning = jax.device_get(warm.tuning)
        self.held = [reader.held] + [0] * len(answer.individual)
        self.means = [each.profiles.mean(axis=(0, 1)) for each in answer.sets]
        draw = reader.posterior(stacked([stacked(driver.warm(self.chain, 1))]), align=False)
        self.orders = orders_like(answer, draw, reader.held)
        self.first = self.state = jax.device_get(self.chain.state)

    def _spare(self) -> dict[str, np.ndarray]:
        common, *individual = (
            ~np.isin(np.arange(len(order)), order[found.kept])
            for order, found in zip(self.orders, self.answer.sets, strict=True)
        )
        if self.problem.settings.has_spikes:  # each sample decides on the known components for itself
            common[: self.reader.held] = False
        return {"common": np.tile(common, (self.problem.groups, 1)), "individual": np.array(individual)}

    def _places(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each (segment, frame), those of the sample that takes its place. Padding stays."""
        places = np.arange(self.problem.valid.size)
        places[self.reader.real] = self.reader.real[samples]
        return np.divmod(places.reshape(self.problem.valid.shape), self.problem.valid.shape[1])

    def _masses(self, state: Arrays, site: str) -> Any:
        """The scale of the bases drifts. A weight times this stays the same amount."""
        if self.problem.settings.has_spikes:
            return np.float32(1)
        if site == "common_weights":
            return state["common_bases"].mean(axis=2)[None]
        return state["individual_bases"].mean(axis=2)[self.problem.segment_groups, :, None]

    def _put_on_device(self, at: tuple[np.ndarray, np.ndarray]) -> Problem:
        """Give the chain the resampled problem, with the state and the tuning of its samples."""

        def of_cells(x: Any) -> Any:
            return None if x is None else np.asarray(x)[at]

        def of_sites(sites: Arrays) -> Arrays:
            return sites | {
                s: x.swapaxes(1, 2)[at].swapaxes(1, 2) for s, x in sites.items() if _is_of_samples(s)
            }

        cells = self.problem.likelihood
        moved = {name: of_cells(getattr(cells, name)) for name in cells.OF_SAMPLES}
        data, covariates = of_cells(self.problem.data), of_cells(self.problem.covariates)
        problem = replace(self.problem, data=data, covariates=covariates, likelihood=replace(cells, **moved))
        tuning = self.tuning._replace(
            usual=of_sites(self.tuning.usual), usual_mean=of_cells(self.tuning.usual_mean)
        )
        state = of_sites(_switched_off(self.problem, self.state, self._spare()))
        chain = self.chain
        chain.given, chain.state, chain.tuning = jax.device_put(
            ((problem, *chain.given[1:]), state, tuning), chain.key.sharding
        )
        return problem

    def _keep_state(self, at: tuple[np.ndarray, np.ndarray]) -> None:
        """Samples that were not drawn keep their amounts."""
        old, new = self.state, jax.device_get(self.chain.state)
        self.state = dict(new)
        for site in filter(_is_of_samples, new):
            self.state[site] = old[site] * (self._masses(old, site) / self._masses(new, site))
            self.state[site].swapaxes(1, 2)[at] = new[site].swapaxes(1, 2)

    def _aligned(self, place: int, drawn: Components) -> Bagged:
        """The reported components may have changed places among themselves."""
        order = self.orders[place].copy()
        kept = self.answer.sets[place].kept
        learnt = kept[kept >= self.held[place]]
        profiles = drawn.profiles[0, 0]
        order[learnt] = order[learnt][best_order(cosines(self.means[place][learnt], profiles[order[learnt]]))]
        return Bagged(profiles[order], drawn.on[0, 0, order])

    def _has_lost_one(self, found: list[Bagged]) -> bool:
        """A chain does not find a component again once it is off, though the next table may hold it."""
        sets = zip(found, self.answer.sets, self.held, strict=True)
        return not all(draw.on[each.kept[each.kept >= held]].all() for draw, each, held in sets)

    def draw(self, samples: np.ndarray) -> list[Bagged]:
        """Of the common components, and of each group's own, in the answer's order.

        `samples` comes from `resample`.
        """
        at = self._places(samples)
        problem = self._put_on_device(at)
        record = self.driver.warm(self.chain, sweeps_per_resample(self.chain))[-1]
        draw = Reader(problem, self.reader.features).posterior(stacked([stacked([record])]), align=False)
        found = [self._aligned(place, each) for place, each in enumerate(draw.sets)]
        self._keep_state(at)
        if self._has_lost_one(found):
            self.state = self.first
        return found


def with_bagged(answer: Posterior, draws: list[list[Bagged]]) -> Posterior:
    """From what `ResamplingChain.draw` returned."""
    by_set = (Bagged(*map(np.array, zip(*each, strict=True))) for each in zip(*draws, strict=True))
    return answer.with_sets(
        found._replace(bagged=each) for found, each in zip(answer.sets, by_set, strict=True)
    )
