"""The method `solo`: learn each source where it plays alone, and decide in each frame who plays.

A penalty on each frame's sources would also favour one of them where all really play. Here a frame is
fitted with each set of sources, and the best path through those sets says which may take part.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import xlogy

from bgsnmf.solvers.factorisation import random_atoms, random_weights
from bgsnmf.solvers.multiplicative import Factors, improved
from bgsnmf.solvers.penalties import FrameSparsity
from bgsnmf.spectral.wiener import wiener_masks
from bgsnmf.support.arrays import pad_to
from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.blind import solos
from bgsnmf.tasks.blind.learner import Heard, Learner, padded

ROUNDS = 2  # of learning from the solos, and finding them anew
ITERATIONS, TRIAL_ITERATIONS = 36, 12
WORST_FRAME = 1.5  # the most that one frame counts against a set, as a log ratio of divergences
OFFSET = 0.01  # a, per band, of a penalty that the user asks for


@dataclass(frozen=True)
class Tuning:
    """As `training/solos.py` chooses them."""

    premium: float = 0.15  # what one source more costs a frame, as a log ratio of divergences
    change: float = 8.0  # what a change of the set costs, in the same unit
    mask_power: float = 1.2  # of the magnitudes
    compression: float = 0.25  # the power of the envelopes in which solos are sought
    tolerance: float = 0.07  # of a solo's purity; the starts take from a third of it to three times as much


def best_path(costs: np.ndarray, change: float) -> np.ndarray:
    """Viterbi's, through (frame, state), where any change of state has one cost."""
    total, origins = costs[0], []
    for row in costs[1:]:
        origins.append(np.where(total.min() + change < total, total.argmin(), np.arange(len(total))))
        total = np.minimum(total, total.min() + change) + row
    path = [total.argmin()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1])


def _sets_of(sources: int) -> np.ndarray:
    """(set, source): who may play together. Of many sources, pairs are not tried."""
    sizes = {1, 2, sources} if sources <= 4 else {1, sources}
    sets = (each for size in sorted(sizes) for each in itertools.combinations(range(sources), size))
    return np.array([np.isin(range(sources), each) for each in sets])


class Solo(Learner):
    power = 1

    def __init__(
        self, job: Any, heard: Heard, starts: int, rng: np.random.Generator, tuning: Tuning = Tuning()
    ) -> None:
        self.job = job
        self.tuning = tuning
        self.sizes = heard.bands.sizes.astype(np.float32)
        count = job.sources
        self.groups = np.repeat(np.arange(job.sources), job.atoms)
        self.sets = _sets_of(count)
        self.penalty = FrameSparsity(self.groups, job.sparsity or 0, job.offset or OFFSET * len(self.sizes))
        self.scale = float(np.sqrt(heard.power * self.sizes).mean()) or 1.0
        self.seed = int(rng.integers(2**31))
        envelopes = [
            solos.envelopes(power * self.sizes, heard.bands.frequencies, heard.hop_seconds)
            for power in heard.powers
        ]
        nearness = solos.purity(np.concatenate(envelopes), count, tuning.compression)
        tolerances = tuning.tolerance * np.geomspace(1 / 3, 3, 2 * starts + 1)[1::2]
        data = self._magnitudes(heard.power)
        learnt = thread_map(
            lambda k: self._learn(data, solos.solo_frames(nearness, tolerances[k]), k), range(starts)
        )
        self.atoms = [atoms for atoms, _ in learnt]
        self.fits = [self._factors(data, atoms, playing) for atoms, playing in learnt]
        magnitudes = np.mean([self.parts(each) for each in self.fits], axis=0) * self.scale
        self.levels = magnitudes**2 / self.sizes

    def _magnitudes(self, power: np.ndarray) -> np.ndarray:
        return padded(np.sqrt(power * self.sizes) / self.scale)

    def _fit(
        self, data: np.ndarray, atoms: np.ndarray, playing: np.ndarray, steps: int, learn: bool = False
    ) -> Factors:
        """Only the sources that are `playing`, (source, frame or 1), get weights."""
        weights = random_weights(np.random.default_rng(self.seed), data, len(self.groups))
        weights *= (playing if playing.shape[1] == 1 else pad_to(playing, data.shape[1], axis=1))[self.groups]
        penalties = (self.penalty,) if self.penalty.strength else ()
        used, start = data * weights.any(axis=0), Factors(atoms, weights)
        return improved(used, start, "kl", steps, free=learn, penalties=penalties, exponent=self.job.exponent)

    def _playing(self, data: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        """(source, frame)"""
        real = data[:, : np.count_nonzero(data.any(axis=0))]
        own = (xlogy(real, real) - real).sum(axis=0)

        def log_divergences(playing: np.ndarray) -> np.ndarray:
            weights = self._fit(data, atoms, playing[:, None], TRIAL_ITERATIONS).weights
            model = atoms @ weights[:, : len(own)] + 1e-6
            divergences = np.maximum(own + (model - real * np.log(model)).sum(axis=0), 0)
            return np.log(divergences + 1e-3 * (1 + real.sum(axis=0)))

        costs = np.array([log_divergences(each) for each in self.sets]).T
        costs = np.minimum(costs - costs.min(axis=1, keepdims=True), WORST_FRAME)
        costs = costs + self.tuning.premium * (self.sets.sum(axis=1) - 1)
        return self.sets[best_path(costs, self.tuning.change)].T

    def _learn(self, data: np.ndarray, purest: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
        atoms = random_atoms(np.random.default_rng([self.seed, start]), data, len(self.groups))
        alone = purest
        for _ in range(ROUNDS):
            atoms = self._fit(data, atoms, alone, ITERATIONS, learn=True).atoms
            playing = self._playing(data, atoms)
            alone = purest | (playing & (playing.sum(axis=0) == 1))
        return atoms, playing

    def _factors(self, data: np.ndarray, atoms: np.ndarray, playing: np.ndarray) -> Factors:
        return Factors(atoms, self._fit(data, atoms, playing, ITERATIONS).weights[:, : playing.shape[1]])

    def fit(self, power: np.ndarray | None) -> tuple[np.ndarray, Factors]:
        fits = self.fits
        if power is not None:
            data = self._magnitudes(power)
            fits = thread_map(
                lambda atoms: self._factors(data, atoms, self._playing(data, atoms)), self.atoms
            )
        masks = np.mean([wiener_masks(self.parts(each), self.tuning.mask_power) for each in fits], axis=0)
        return masks, fits[0]._replace(weights=fits[0].weights * self.scale)
