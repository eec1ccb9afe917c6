"""Refine the stems below 2 kHz, where four fifths of a mask's error lies, from their waveforms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import uniform_filter1d

from bgsnmf.audio.resample import resample
from bgsnmf.song.drums.hits import RATE
from bgsnmf.song.drums.repeats import averaged_hits, like_hits
from bgsnmf.song.drums.resolutions import resplit
from bgsnmf.song.parameters import Parameters
from bgsnmf.support.arrays import pad_to
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.parallel import thread_map

SHORTEST_SECONDS = 0.5
LEAST_LEVEL = 1e-4  # of the peak; a low band below it holds nothing worth moving
FADE_SECONDS = 0.01  # into a silence


def low_band(signal: np.ndarray, peak: float, rate: int) -> np.ndarray:
    """(channel, sample) at RATE."""
    channels = np.divide(signal.T, signal.dtype.type(peak), order="C")  # NumPy is slow across a short axis
    channels -= channels.mean(axis=1, keepdims=True)
    return np.stack([resample(each.astype(np.float32, copy=False), rate, RATE) for each in channels])


def _sounding(stems: np.ndarray, rate: int) -> np.ndarray:
    """One where a channel has sound, fading to zero in its silences. Long windows would spill into those."""
    sounds = stems[0] != -stems[1]
    if np.count_nonzero(~sounds) < FADE_SECONDS * rate * sounds.shape[1] / 8:
        return np.ones(1, np.float32)
    width = 2 * round(FADE_SECONDS * rate) + 1
    return np.clip(2 * uniform_filter1d(sounds.astype(np.float32), width, axis=0), 0, 1)


@tuned_jit
def trusted_change(p: Parameters, drums: Array, better: Array) -> Array:
    """A synthesiser's notes repeat in phase too. If the drums grow by much, it is those that were found."""
    growth = jnp.log((jnp.square(better).mean() + 1e-9) / (jnp.square(drums).mean() + 1e-9))
    return (better - drums) * jax.nn.sigmoid(p["low_band.slope"] * (p["low_band.doubtful_growth"] - growth))


def refined(
    p: Parameters, stems: np.ndarray, rate: int, longest: int, example: np.ndarray | None = None
) -> np.ndarray:
    """Move sound between (rhythmic, harmonic), in place. Their sum does not change.

    They are padded to `longest` samples, to share compiled code. `example` is a drums-only clip.
    """
    peak = max(float(stems.max()), -float(stems.min()))
    samples, channels = stems.shape[1:]
    if peak == 0 or samples < SHORTEST_SECONDS * rate:
        return stems
    drums, rest = thread_map(lambda stem: low_band(stem, peak, rate), stems)
    level = (drums + rest).std()
    if level < LEAST_LEVEL:
        return stems
    drums, mixture = (pad_to(x / level, longest * RATE // rate + 2, axis=1) for x in (drums, drums + rest))
    if example is not None and example.shape[1] in (1, channels):
        example = low_band(example, float(np.abs(example).max()), rate) * np.ones((channels, 1), np.float32)
    else:
        example = None
    better = np.asarray(resplit(p, mixture, drums))
    if likes := like_hits(mixture, better, example):
        better = np.asarray(averaged_hits(p, mixture, better, likes))
    change = np.asarray(trusted_change(p, drums, better), np.float32).T[: samples * RATE // rate + 2] * level
    change = resample(change, RATE, rate)[:samples] * stems.dtype.type(peak) * _sounding(stems, rate)
    stems[0] += change
    stems[1] -= change
    return stems
