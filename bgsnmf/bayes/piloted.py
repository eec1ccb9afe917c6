"""Sample a cellwise problem: pilots look for the best mode, and chains start scattered around it."""

from collections.abc import Callable
from threading import Event
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from bgsnmf.bayes.components import Posterior, Reader
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.start import BASES, WEIGHTS
from bgsnmf.bayes.summaries import Arrays
from bgsnmf.bayes.tuned_chain import Chain, advanced, started
from bgsnmf.support.parallel import cores, thread_map

PILOTS = 4
PILOT_STEPS = 48  # leapfrog steps in a sweep, on average
# Along the directions that only the priors hold, the posterior is wider than across them by about the
# fourth root of a frame's χ². A chain takes this many steps for each unit of that, within limits.
STEPS_PER_WIDTH, STEPS = 14, (64, 256)
# The cap on the sweeps goes by their work, and not by the clock, so that a seed decides the result. A step
# costs 1 + components / 16 for each cell, and SEGMENT_WORK for each segment.
CAP_WORK, SEGMENT_WORK, CAP_SWEEPS = 4.5e10, 2e4, (300, 8_000)
SCATTER = 0.5  # of the logarithm of every entry, at a chain's start
FIT_ITERATIONS, REFIT_ITERATIONS = 300, 20
CHUNK = 10  # sweeps between reports of progress
FIRST_CHECK, GROWTH = 250, 1.5  # sweeps, and the factor between checks
CONFINED = 0.8  # a common component with this much of its use in one group belongs to that group
ALIKE = 0.9  # the cosine from which two pilots found the same component


class Plan(NamedTuple):
    chains: int
    warmup: int  # sweeps of each pilot, and half as many of each chain
    sweeps: int | None  # after the warm-up; None runs until there are enough, or up to the cap
    stored: int  # draws of a chain, at most


class Run(NamedTuple):
    posterior: Posterior
    sweeps: int  # of a chain, after the warm-up
    rivals: int  # pilots that fit about as well as the best, with other components


def _hand_over(problem: Problem, factors: Arrays) -> Arrays:
    """Swap each common basis that serves one group with a weaker basis of that group.

    The model allows both, as each group has its own λ, but only the second reads as intended.
    """
    z = {site: np.array(factors[site]) for site in BASES + WEIGHTS}
    member = np.eye(len(problem.data)) if problem.group is None else np.asarray(problem.group)
    common, own = (
        np.einsum("lg,ljm,lm->gj", member, z[site], np.asarray(problem.weight_profile("common"))[:, 0])
        for site in WEIGHTS
    )
    frames = (np.asarray(problem.valid).sum(axis=1) @ member)[:, None]
    common, own = (
        common * z["common_bases"].sum(axis=(1, 2)) / frames,
        own * z["individual_bases"].sum(axis=2) / frames,
    )
    for j in range(problem.held_count("common"), common.shape[1]):
        g = common[:, j].argmax()
        k, inside = own[g].argmin(), member[:, g] > 0
        if common[g, j] > max(CONFINED * common[:, j].sum(), own[g, k]):
            own[g, k] = common[g, j]
            A, B, S, T = (z[site] for site in BASES + WEIGHTS)
            A[j, 0], B[g, k] = B[g, k].copy(), A[j, 0].copy()
            S[inside, j], T[inside, k] = T[inside, k], S[inside, j]
    return z


def _differ(first: Posterior, second: Posterior) -> bool:
    a, b = (each.common.profiles[:, :, each.common.kept].mean(axis=(0, 1)) for each in (first, second))
    cosines = a @ b.T / np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1))
    return len(a) != len(b) or cosines[linear_sum_assignment(cosines, maximize=True)].min(initial=1) < ALIKE


def _score(pilot: Posterior) -> float:
    """Half of minus the DIC: the mean log likelihood, less half a unit for each number that is on."""
    sets = pilot.common, *pilot.individual
    numbers = sum(
        each.on.sum(axis=2).mean() * (each.profiles.shape[3] + each.weights.shape[3]) for each in sets
    )
    return float(np.nan_to_num(pilot.log_likelihood.mean(dtype=float) - numbers / 2, nan=-np.inf))


class Sampler:
    def __init__(
        self, problem: Problem, reader: Reader, plan: Plan, progress: Callable[[str, float], None]
    ) -> None:
        self.reader, self.plan, self.progress = reader, plan, progress
        self.devices, self.stop = jax.local_devices(), Event()
        self.problem, self.copies = problem, [jax.device_put(problem, device) for device in self.devices]
        self.stage, self.done, self.total, self.steps = "", 0, 1, PILOT_STEPS

    def _each(self, stage: str, work: Callable, count: int, sweeps: int) -> list:
        """Chains take turns on the devices, or on one CPU's cores."""
        self.stage, self.done, self.total = stage, 0, max(count * sweeps, 1)
        return thread_map(work, range(count), max(cores(), len(self.devices)), on_failure=self.stop.set)

    def _advance(self, index: int, chain: Chain, sweeps: int, gain: float = 0.0) -> Chain:
        for done in range(0, sweeps, CHUNK):
            if self.stop.is_set():
                raise KeyboardInterrupt
            count = min(CHUNK, sweeps - done)
            chain = jax.block_until_ready(advanced(self.copies[index % len(self.copies)], chain, count, gain))
            self.done += count
            self.progress(self.stage, self.done / self.total)
        return chain

    def _start(self, index: int, key: Array, centre: dict, scatter: float, *iterations: int) -> Chain:
        centre = {site: np.asarray(centre[site], np.float32) for site in BASES + WEIGHTS}
        key = jax.random.wrap_key_data(jnp.array(np.asarray(jax.random.key_data(key))))  # free of its device
        return started(
            key, self.copies[index % len(self.copies)], centre, scatter, np.array(iterations), self.steps
        )

    def _pilot(self, index: int, key: Array) -> tuple[Chain, Posterior]:
        problem, quarter = self.problem, -(-self.plan.warmup // 4)
        centre = {site: np.ones(problem.site_shapes()[site]) for site in BASES + WEIGHTS}
        for site, share in zip(WEIGHTS, (1, 0.1), strict=True):
            centre[site] *= share * problem.likelihood.sizes[:, None] / max(problem.settings.common, 1)  # type: ignore[attr-defined]
        chain = self._start(index, key, centre, 1.0, FIT_ITERATIONS, FIT_ITERATIONS)
        chain = self._advance(index, chain, quarter, 0.1)
        if len(problem.subspaces) == 2 and problem.groups > 1:
            chain = self._start(index, chain.key, _hand_over(problem, chain.state), 0.0, 0, REFIT_ITERATIONS)  # type: ignore[arg-type]
        chain, records = self._advance(index, chain, 2 * quarter, 0.05), []
        for _ in range(10):
            chain = self._advance(index, chain, -(-quarter // 10), 0.05)
            records.append(self.reader.record(chain))
        return chain, self.reader.posterior([records])

    def warmed(self, key: Array) -> tuple[list[Chain], int]:
        """The chains after their warm-up, and the number of rivals."""
        plan, keys = self.plan, jax.random.split(key, PILOTS + self.plan.chains)
        pilots = self._each(
            "Looking for the best fit", lambda k: self._pilot(k, keys[k]), PILOTS, plan.warmup
        )
        best, found = max(pilots, key=lambda pilot: _score(pilot[1]))
        close = _score(found) - 2 * found.log_likelihood.std()
        rivals = sum(_score(other) >= close and _differ(found, other) for _, other in pilots)
        width = (sum(float(each.sum()) for each in best.strength.values()) / len(self.reader.real)) ** 0.25
        self.steps = int(np.clip(np.nan_to_num(STEPS_PER_WIDTH * width), *STEPS))

        def warm(index: int) -> Chain:
            chain = self._start(index, keys[PILOTS + index], best.state, SCATTER, 0, REFIT_ITERATIONS)
            for gain in (0.1, 0.02):
                chain = self._advance(index, chain, plan.warmup // 4, gain)
            return chain

        return self._each("Warming up", warm, plan.chains, plan.warmup // 2), int(rivals)

    def run(self, key: Array, enough: Callable[[Posterior], bool]) -> Run:
        """Unless the plan fixes the sweeps, stop when there are `enough` without their first fifth."""
        plan, (chains, rivals) = self.plan, self.warmed(key)
        records: list[dict[int, Arrays]] = [{} for _ in chains]
        data, sizes = self.problem.data, self.problem.settings
        work = data.size * (1 + (sizes.common + sizes.individual) / 16) + SEGMENT_WORK * len(data)
        cap = plan.sweeps or int(np.clip(CAP_WORK / (work * self.steps), *CAP_SWEEPS))
        done, goal = 0, plan.sweeps or FIRST_CHECK
        while True:
            first = 0 if plan.sweeps else goal // 5
            step = -(-(goal - first) // plan.stored)
            step = (
                step if plan.sweeps else 1 << (step - 1).bit_length()
            )  # earlier draws then stay on the grid
            wanted = range(first // step * step + step, goal + 1, step)

            def extend(index: int, at: int = done, wanted: range = wanted) -> None:
                records[index] = {sweep: records[index][sweep] for sweep in wanted if sweep <= at}
                for sweep in (sweep for sweep in wanted if sweep > at):
                    chains[index], at = self._advance(index, chains[index], sweep - at), sweep
                    records[index][sweep] = self.reader.record(chains[index])

            self._each(f"Sampling to sweep {goal:,}", extend, plan.chains, wanted[-1] - done)
            done, posterior = wanted[-1], self.reader.posterior([list(each.values()) for each in records])
            if goal >= cap or enough(posterior):
                return Run(posterior, done, rivals)
            goal = min(round(goal * GROWTH), cap)
