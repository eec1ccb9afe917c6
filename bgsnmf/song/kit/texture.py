"""Whether a stretch of sound is drums at all, or notes, speech or a test tone. No fit is needed for that."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from bgsnmf.song.kit.model import CENTRES, HOP_SECONDS, band_matrix
from bgsnmf.spectral.stft import STFT

TONAL_HZ = 150, 3000
HELD_FRAMES = 13
HIGH_HZ = 1500
ROLL_LAGS, ROLL_FRAMES = range(4, 12), 48  # frames between two strokes, and those that are compared
STRETCH_FRAMES = round(1.5 / HOP_SECONDS)


class Texture(NamedTuple):
    """Each array has a value for each frame. The four after the first are shares of the frame's loudness."""

    loudness: np.ndarray
    held: np.ndarray  # what sounds on through the frames around
    tonal: np.ndarray  # what stands out in narrow peaks, as a note does
    rising: np.ndarray
    rising_high: np.ndarray  # the same above HIGH_HZ, where a stroke shows even within a roll
    pulsing: np.ndarray  # from 0 to 1: how regularly the level rises, at the pace of a roll

    def _weighted(self) -> np.ndarray:
        return self.loudness[:, None] * np.column_stack([np.ones(len(self.held)), *self[1:]])

    def cues(self, frames: np.ndarray) -> np.ndarray:
        """One, and the mean of each other array over the chosen frames."""
        totals = self._weighted()[frames].sum(axis=0)
        return totals / (totals[0] + 1e-30)

    def stretch_cues(self) -> np.ndarray:
        """(stretch, cue): the same for the stretch that starts at each frame."""
        size = min(STRETCH_FRAMES, len(self.held))
        totals = np.lib.stride_tricks.sliding_window_view(self._weighted(), size, axis=0).sum(axis=2)
        return totals / (totals[:, :1] + 1e-30)

    def drum_frames(self, odds: np.ndarray) -> np.ndarray:
        """Which frames lie in any stretch that sounds like drums."""
        is_drums = self.stretch_cues() @ odds >= 0
        return np.convolve(is_drums, np.ones(len(self.held) - len(is_drums) + 1)) > 0


def _tonal(power: np.ndarray, hz: np.ndarray) -> np.ndarray:
    magnitudes = np.sqrt(power[:, (hz > TONAL_HZ[0]) & (hz < TONAL_HZ[1])])
    magnitudes = uniform_filter1d(magnitudes, 5, axis=0) + 1e-4 * magnitudes.max(initial=0) + 1e-30
    logs = np.log(magnitudes)
    contrast = np.abs(logs - uniform_filter1d(logs, 9, axis=1))
    return (magnitudes * contrast).sum(axis=1) / (magnitudes.sum(axis=1) + 1e-30)


def _pulsing(level: np.ndarray) -> np.ndarray:
    """The square of the best correlation of the level's changes with themselves, one stroke earlier."""
    changes = np.gradient(np.pad(level, 1, "edge"))[1:-1]
    floor = 1e-4 * uniform_filter1d(level**2, ROLL_FRAMES)
    energy = uniform_filter1d(changes**2, ROLL_FRAMES).clip(0) + floor
    products = [uniform_filter1d(changes * np.roll(changes, lag), ROLL_FRAMES) for lag in ROLL_LAGS]
    return np.clip(np.max(products, axis=0) / (energy.clip(0) + 1e-30), 0, 1) ** 2


def texture_of(power: np.ndarray, stft: STFT) -> Texture:
    """From the power (frame, bin)."""
    bands = np.sqrt(power @ band_matrix(stft), dtype=float)
    loudness = bands.sum(axis=1)
    high = bands[:, CENTRES > HIGH_HZ].sum(axis=1)
    held = minimum_filter1d(bands, HELD_FRAMES, axis=0).sum(axis=1)
    rises = np.maximum(bands - np.vstack([bands[:1], bands[:1], bands])[: len(bands)], 0).sum(axis=1)
    high_rises = np.maximum(high - np.r_[high[:1], high[:1], high][: len(high)], 0)
    held, rising, rising_high = np.array([held, rises, high_rises]) / (loudness + 1e-30)
    return Texture(loudness, held, _tonal(power, stft.frequencies), rising, rising_high, _pulsing(high))
