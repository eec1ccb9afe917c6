"""Refine the stems below 2 kHz, where four fifths of a mask's error lies, from their waveforms."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from bgsnmf.audio.resample import resample
from bgsnmf.parallel import thread_map
from bgsnmf.song.hits import RATE
from bgsnmf.song.repeats import averaged_hits
from bgsnmf.song.resolutions import resplit

SHORTEST_SECONDS = 0.5
LEAST_LEVEL = 1e-4  # of the peak; a low band below it holds nothing worth moving
# Notes of a synthesiser repeat in phase too. Where the drums' energy would grow by more than real
# drums do, it is those that were found, and over this range the change fades out.
DOUBTFUL_GROWTH = (1.9, 2.7)
FADE_SECONDS = 0.01  # into a silence


def _low(signal: np.ndarray, peak: float, rate: int) -> np.ndarray:
    centred = (signal - signal.mean(axis=0, dtype=float).astype(signal.dtype)) / signal.dtype.type(peak)
    return resample(centred.astype(np.float32, copy=False), rate, RATE)


def _sounding(stems: np.ndarray, rate: int) -> np.ndarray:
    """One where a channel has sound, fading to zero in its silences. Long windows would spill into those."""
    sounds = (stems[0] != -stems[1]).astype(np.float32)
    return np.clip(2 * uniform_filter1d(sounds, 2 * round(FADE_SECONDS * rate) + 1, axis=0), 0, 1)


def refined(stems: np.ndarray, rate: int, example: np.ndarray | None = None) -> np.ndarray:
    """Move sound between (rhythmic, harmonic), in place. Their sum does not change.

    `example` is a drums-only clip at the same rate.
    """
    peak, (samples, channels) = float(np.abs(stems).max()), stems.shape[1:]
    if peak == 0 or samples < SHORTEST_SECONDS * rate:
        return stems
    drums, rest = thread_map(lambda stem: _low(stem, peak, rate), stems)
    level = (drums + rest).std()
    if level < LEAST_LEVEL:
        return stems
    drums, mixture = drums / level, (drums + rest) / level
    if example is not None and example.shape[1] in (1, channels):
        example = _low(example, float(np.abs(example).max()), rate) * np.ones(channels, np.float32)
    else:
        example = None
    better = averaged_hits(mixture, resplit(mixture, drums, RATE), example)
    growth = np.square(better).sum() / (np.square(drums).sum() + 1e-12)
    change = (better - drums) * level * float(np.interp(growth, DOUBTFUL_GROWTH, (1, 0)))
    change = resample(np.pad(change, ((0, 2), (0, 0))), RATE, rate)[:samples] * stems.dtype.type(peak)
    change *= _sounding(stems, rate)
    stems[0] += change
    stems[1] -= change
    return stems
