"""Clean the drums by averaging each hit with the hits that sound like it.

A drum's low waveform repeats from hit to hit, while the bass under it arrives in a new phase each
time. A mask sees no phase and cannot tell them apart; a mean can. In each bin, the like hits are
weighted by their precision, so those count most under which little else plays. Their mean is the
prior mean of this hit, and a Wiener filter shares out what it leaves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from bgsnmf.song.drums.hits import LIKE_HITS, find_hits
from bgsnmf.song.drums.low_spectra import forward, inverse, power, profile, window
from bgsnmf.song.grid import running_mean
from bgsnmf.song.parameters import Parameters, under
from bgsnmf.support.compiling import tuned_jit

SIZE, BINS = 640, 128  # a window of 145 ms, up to 880 Hz
MARGIN = 2400  # samples of silence around each signal
OLDEST = 2000  # samples after an onset; a hit's age stops there


class Likes(NamedTuple):
    """For each frame, the same moment of the hits most like its own. Arrays end in (frame, hit, bin)."""

    mixture: np.ndarray  # by channel, at this hit's level
    drum_power: np.ndarray
    rest_power: np.ndarray
    correlation: np.ndarray  # zero where there is no such hit
    overrun: np.ndarray  # whether another hit has struck after it
    age: np.ndarray  # (frame, 1), as a share of OLDEST


def _joined(signal: np.ndarray, example: np.ndarray | None) -> np.ndarray:
    margin = np.zeros((len(signal), MARGIN), np.float32)
    return np.concatenate([margin, signal, margin] + ([] if example is None else [example, margin]), axis=1)


def like_hits(mixture: np.ndarray, drums: np.ndarray, example: np.ndarray | None = None) -> Likes | None:
    """From signals (channel, sample). The hits of `example`, a drums-only clip, are among those offered."""
    if example is not None:
        example = example * (drums.std() / (example.std() + 1e-12))
    track, whole = _joined(drums, example), _joined(mixture, example)
    hits = find_hits(track[np.abs(track).sum(axis=1).argmax()])
    if hits is None:
        return None
    centres = MARGIN + SIZE // 4 * (np.arange(-(-drums.shape[1] * 4 // SIZE) + 3) - 1)
    hit = np.maximum(np.searchsorted(hits.onsets, centres, "right") - 1, 0)
    age = (centres - hits.onsets[hit])[:, None]
    starts, lengths, gains, correlations = (
        np.pad(x[hit], ((0, 0), (0, LIKE_HITS - x.shape[1]))) for x in hits[1:]
    )

    def spectra(signal: np.ndarray) -> np.ndarray:
        firsts = np.clip(starts + age - SIZE // 2, 0, signal.shape[1] - SIZE)
        pieces = sliding_window_view(signal, SIZE, axis=1)[:, firsts]
        pieces *= window(SIZE)
        return scipy.fft.rfft(pieces, overwrite_x=True, workers=-1)[..., :BINS] * gains[..., None]

    like, like_drums = spectra(whole), spectra(track)
    correlation, overrun = (x[..., None].astype(np.float32) for x in (correlations, age > lengths))
    ages = np.clip(age / OLDEST, 0, 1).astype(np.float32)
    return Likes(like, power(like_drums), power(like - like_drums), correlation, overrun, ages)


def _steadied(values: Array, share: Array) -> Array:
    """Part of the way to the mean over neighbouring frames and bins."""
    smooth = running_mean(running_mean(values, 3, 0), 3, values.ndim - 1)
    return values + jax.nn.sigmoid(share) * (smooth - values)


@tuned_jit
def averaged_hits(p: Parameters, mixture: Array, drums: Array, likes: Likes) -> Array:
    """Better drums (channel, sample), from an estimate. The mixture has a level near one."""
    q = {name: profile(values, SIZE, BINS) for name, values in under(p, "repeats").items()}
    own, whole = (forward(signal, SIZE)[..., :BINS] for signal in (drums, mixture))
    drum_power = power(own) + 1e-6
    rest_power = jnp.exp(q["rest_bias"]) * _steadied(power(whole - own) + 1e-6, q["steadying"])

    # How far a like hit differs from this one, as a share of the drums' power.
    difference = jnp.exp(q["unlike"] + q["unlike_power"] * jnp.log(1.001 - likes.correlation**2))
    difference /= likes.correlation + 1e-6
    difference += jnp.exp(q["overrun"]) * likes.overrun
    noise = _steadied(likes.rest_power + 1e-6, q["like_steadying"])
    weights = (likes.correlation > 0) / (noise + difference * (likes.drum_power + drum_power[:, None]))
    precision = weights.sum(axis=1) + 1e-20
    trust = 1 - 1 / (1 + jnp.exp(q["prior_width"]) * drum_power * precision)
    mean = trust / precision * (weights * likes.mixture).sum(axis=2)

    # A share of the drums' power.
    unknown = 1 - trust * jax.nn.sigmoid(-q["own"] - q["own_growth"] * likes.age)
    total = unknown * drum_power + rest_power
    change = (
        jnp.exp(q["mean_gain"]) * rest_power / total * mean
        + (unknown * (drum_power + rest_power) / total - 1) * own
    )
    return drums + inverse(jnp.exp(q["gain"]) * change, SIZE, drums.shape[1])
