"""What every method of `separate` shares: its analysis, and what it returns for one block."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from bgsnmf.arrays import pad_to, unit_mean
from bgsnmf.bayes.chains import Chains, Measure
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.settings import ModelSettings, Schedule
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram

DATA_FLOOR = 1e-4  # added to magnitudes of mean one, so that digital silence has a level


class Sampling(NamedTuple):
    """How to sample one block."""

    schedule: Schedule
    measure: Measure
    on_sweep: Callable[[], None]


@dataclass(frozen=True, eq=False)
class BlockFit:
    """The rhythmic mask (segment, frame, band), and the chains if there were any."""

    mask: np.ndarray
    exponent: float = 2.0  # of the ratio of the parts in the mask's odds
    chains: Chains | None = None

    @property
    def deviation(self) -> np.ndarray:
        """The mask's posterior standard deviation, to first order in the common part's share."""
        assert self.chains is not None
        share = self.chains.means["share"]
        slope = self.exponent * self.mask * (1 - self.mask) / np.maximum(share * (1 - share), 1e-9)
        return np.minimum(slope * self.chains.share_deviation, np.sqrt(self.mask * (1 - self.mask)))


class Method:
    """A way to fit blocks of `segments` segments. One object serves one recording, block by block."""

    stft: STFT
    bands: Bands
    segments: int
    segment_frames: int
    settings: ModelSettings

    @property
    def block_samples(self) -> int:
        return (self.segments * self.segment_frames - 1) * self.stft.hop + 1

    def segments_for(self, frames: int) -> int:
        return -(-frames // self.segment_frames)

    def cut(self, values: np.ndarray) -> np.ndarray:
        """(frames, ...) as (segment, frame, ...), padded with zeros."""
        padded = pad_to(values.astype(np.float32), self.segments_for(len(values)) * self.segment_frames)
        return padded.reshape(-1, self.segment_frames, *values.shape[1:])

    def problem(self, spectrogram: Spectrogram) -> tuple[Problem, float]:
        """The magnitudes at mean one, and the factor that restores their level."""
        magnitudes, scale = unit_mean(np.sqrt(spectrogram.power))
        data, valid = self.cut(magnitudes) + np.float32(DATA_FLOOR), self.cut(np.ones(len(magnitudes)))
        return Problem(data, valid, self.settings), scale * spectrogram.peak * bool(magnitudes.any())

    def sampled_problem(self, key: Array, problem: Problem) -> Problem:
        """The problem that the chains sample."""
        return problem

    def fit(self, key: Array, problem: Problem, sampling: Sampling | None) -> BlockFit:
        raise NotImplementedError

    def stems(self, spectrogram: Spectrogram, mask: np.ndarray) -> np.ndarray:
        """(rhythmic, harmonic), from the rhythmic mask (frames, bands)."""
        return spectrogram.stems(np.stack([mask, 1 - mask]))
