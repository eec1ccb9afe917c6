"""The method `gis`: the best of several starts, at the (a, λ) whose fit looks most like the model's noise."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from bgsnmf.solvers import group_is
from bgsnmf.solvers.factorisation import random_atoms, random_weights
from bgsnmf.solvers.multiplicative import Factors, improved
from bgsnmf.solvers.penalties import FrameSparsity
from bgsnmf.spectral.wiener import wiener_masks
from bgsnmf.tasks.blind.learner import Heard, Learner, padded

# λ and a, per band: a frame's divergence and its weights both grow with the bands.
STRENGTHS, OFFSETS = (0.01, 0.03, 0.1, 0.3), (0.001, 0.1)
GROUPING_OFFSET = 0.01
PLAIN_ITERATIONS, ITERATIONS, LAST_ITERATIONS = 80, 40, 10
# Of each source, in a warm start. With more, each is one note, and single notes do not sound together
# often enough to show which source they belong to.
FIRST_ATOMS = 3


class Gis(Learner):
    power = 2

    def __init__(self, job: Any, heard: Heard, starts: int, rng: np.random.Generator) -> None:
        self.job, self.rng, warm = job, rng, job.start == "warm"
        self.groups = np.repeat(np.arange(job.sources), min(job.atoms, FIRST_ATOMS) if warm else job.atoms)
        data, size = padded(heard.power), len(self.groups)
        atoms = np.stack([random_atoms(rng, data, size) for _ in range(starts)])
        first = Factors(atoms, np.stack([random_weights(rng, data, size) for _ in range(starts)]))
        settings = itertools.product(
            [len(data) * each for each in STRENGTHS] if job.sparsity is None else [job.sparsity],
            [len(data) * each for each in OFFSETS] if job.offset is None else [job.offset],
        )
        if warm:
            grouping = FrameSparsity(self.groups, 0, GROUPING_OFFSET * len(data))
            first = group_is.warm_starts(data, first, grouping, PLAIN_ITERATIONS, job.exponent)
        best = group_is.choose(
            data,
            first,
            [FrameSparsity(self.groups, *each) for each in settings],
            ITERATIONS if warm else ITERATIONS + PLAIN_ITERATIONS,
            job.exponent,
            lambda fit: heard.ks_statistic((fit.atoms @ fit.weights).T),
            rounds=1 if warm else group_is.ROUNDS,
        )[0]
        (self.atoms, weights), self.penalty = best.factors, best.penalty
        if size < job.sources * job.atoms:
            self.atoms, weights = self._split(data, best.factors)
        self.weights = weights[:, : len(heard.power)]
        self.levels = self.parts(Factors(self.atoms, self.weights))

    def _split(self, data: np.ndarray, fit: Factors) -> Factors:
        """Give each source all its atoms, as noisy copies of its first ones, and go on."""
        job = self.job
        copied = (np.arange(job.atoms) % FIRST_ATOMS + FIRST_ATOMS * np.arange(job.sources)[:, None]).ravel()
        W, H = (
            x * self.rng.uniform(0.8, 1.2, x.shape).astype(np.float32)
            for x in (fit.atoms[:, copied], fit.weights[copied])
        )
        self.groups = self.groups[copied]
        self.penalty = replace(self.penalty, groups=self.groups)
        copies = np.bincount(copied)[copied, None].astype(np.float32)
        return self._improved(data, Factors(W / W.sum(axis=0), H / copies), LAST_ITERATIONS, free=True)

    def _improved(self, data: np.ndarray, start: Factors, iterations: int, free: bool = False) -> Factors:
        return improved(
            data, start, "is", iterations, free=free, penalties=(self.penalty,), exponent=self.job.exponent
        )

    def fit(self, power: np.ndarray | None) -> tuple[np.ndarray, Factors]:
        if power is None:
            return wiener_masks(self.levels), Factors(self.atoms, self.weights)
        data = padded(power)
        first = Factors(self.atoms, random_weights(self.rng, data, len(self.groups)))
        fit = Factors(self.atoms, self._improved(data, first, ITERATIONS).weights[:, : len(power)])
        return wiener_masks(self.parts(fit)), fit
