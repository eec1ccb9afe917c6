"""The default method: the shaped model, with its common bases carried from block to block."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from bgsnmf.audio.recording import Recording
from bgsnmf.audio.resample import resample
from bgsnmf.bayes import chains
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import State
from bgsnmf.bayes.start import with_hyperparameters
from bgsnmf.song import point_fit, priors
from bgsnmf.song.low_band import refined
from bgsnmf.song.mask import EXPONENT, drum_mask
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.tasks.separate.method import BlockFit, Method, Sampling

WINDOW_MS = 93
BAND_WIDTH = 0.012  # of the frequency
TOP_HZ = 22_050  # all above is one band, so that high sample rates get the same model
CARRIED_TRUST = 0.1  # the share of the last block's bases in the next one's prior mean
EXAMPLE_TRUST, EXAMPLE_COUNTS = 0.95, 300.0
EXAMPLE_COST = 5.0  # times the usual cost of the individual part, in a clip that is all drums
BALANCE_PULL, BALANCE_LIMIT = 0.8, 2.0  # log odds per log of the mismatch, and at most


def _balanced(mask: np.ndarray, power: np.ndarray, example: np.ndarray) -> np.ndarray:
    """Shift each band's odds so that the drums' mean spectrum comes nearer to the example's."""
    found, wanted = (each.mean(axis=0) + 1e-6 * each.mean() + 1e-30 for each in (mask * power, example))
    mismatch = np.log(wanted / found)
    mismatch -= np.average(mismatch, weights=np.sqrt(found))
    odds = np.exp(np.clip(BALANCE_PULL * mismatch, -BALANCE_LIMIT, BALANCE_LIMIT))
    return mask * odds / (mask * odds + 1 - mask)


class Shaped(Method):
    segment_frames = 128
    settings = priors.SETTINGS

    def __init__(self, rate: int, segments: int, example: Recording | None = None) -> None:
        self.segments = segments
        self.stft = STFT.of(rate, WINDOW_MS)
        self.bands = Bands.of(self.stft, BAND_WIDTH, TOP_HZ)
        self.grid = priors.Grid.of(
            np.minimum(self.bands.frequencies, TOP_HZ), self.bands.sizes, self.segment_frames
        )
        unknown = np.ones((self.settings.common, len(self.grid.lags), self.grid.bumps.shape[1]), np.float32)
        self.kit = point_fit.Kit(unknown, 0.0, point_fit.PRIOR_COUNTS)
        self.example = None
        if example:
            audio = resample(example.read(), example.rate, rate)[: self.block_samples]
            self.example = Spectrogram(audio, self.stft, self.bands)
            self.kit = point_fit.Kit(self._bases_of(self.example), EXAMPLE_TRUST, EXAMPLE_COUNTS)

    def segments_for(self, frames: int) -> int:
        """Always a whole block: every recording at one sample rate then shares compiled code."""
        return self.segments

    def _bases_of(self, example: Spectrogram) -> np.ndarray:
        problem = self.problem(example)[0]
        problem = point_fit.weighted_problem(problem, self.grid, self.kit)
        assert problem.shape is not None
        shape = replace(problem.shape, individual_cost=problem.shape.individual_cost * EXAMPLE_COST)
        fit = point_fit.point_fit(jax.random.key(0), replace(problem, shape=shape), self.kit.counts)
        return np.asarray(fit.factors["common_bases"])

    def _pilot(self, key: Array, problem: Problem) -> tuple[Problem, point_fit.PointFit]:
        weighted = point_fit.weighted_problem(problem, self.grid, self.kit)
        return weighted, point_fit.point_fit(key, weighted, self.kit.counts)

    def sampled_problem(self, key: Array, problem: Problem) -> Problem:
        return point_fit.gaussian_problem(*self._pilot(key, problem))

    def fit(self, key: Array, problem: Problem, sampling: Sampling | None) -> BlockFit:
        weighted, pilot = self._pilot(key, problem)
        run, common, individual = None, np.asarray(pilot.common), np.asarray(pilot.individual)
        if sampling:
            gaussian = point_fit.gaussian_problem(weighted, pilot)

            def start(key: Array) -> State:
                return with_hyperparameters(
                    gaussian, point_fit.point_fit(key, weighted, self.kit.counts).factors
                )

            run = chains.sample(key, gaussian, start, *sampling)
            # The mean of the KL fit and the posterior separates better than the posterior alone.
            common, individual = (
                np.sqrt(common * run.means["common"]),
                np.sqrt(individual * run.means["individual"]),
            )
        if self.example is None:
            self.kit = self.kit._replace(bases=np.asarray(pilot.factors["common_bases"]), trust=CARRIED_TRUST)
        return BlockFit(np.asarray(drum_mask(problem, self.grid, common, individual)), EXPONENT, run)

    def stems(self, spectrogram: Spectrogram, mask: np.ndarray) -> np.ndarray:
        if self.example:
            mask = _balanced(mask, spectrogram.power, self.example.power)
        stems = super().stems(spectrogram, mask)
        return refined(stems, self.stft.rate, self.example.audio if self.example else None)
