"""Clean the drums by averaging each hit with the hits that sound like it.

A drum's low waveform repeats from hit to hit, while the bass under it arrives in a new phase each
time. A mask sees no phase and cannot tell them apart; a mean can. In each bin, the like hits are
weighted by their precision, so those count most under which little else plays. Their mean is the
prior mean of this hit, and a Wiener filter shares out what it leaves.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter
from scipy.special import expit

from bgsnmf.song.hits import RATE, find_hits
from bgsnmf.spectral.stft import STFT

TRANSFORM = STFT(RATE, 640, 160)
BINS = 160  # up to 1.1 kHz
MARGIN = 2400  # samples of silence around each signal
OLDEST = 2000  # samples after an onset; a hit's age stops there

# The constants below were tuned like the priors. Their exponents are on this scale of frequency.
PITCH = (TRANSFORM.frequencies[:BINS] / 150 + 0.2).astype(np.float32)
# How far a like hit differs from this one, as a share of the drums' power: for its lack of
# correlation, and once another hit has struck after it.
UNLIKE, OVERRUN = 0.41 * PITCH**0.61, 0.07
PRIOR_WIDTH = 5.6 * PITCH**0.47  # the variance of the shared waveform, over the drums' power
# The log odds of the share of a hit that is its own, at its onset and added for each sample of age.
OWN, OWN_GROWTH = -1.9 + 0.69 * np.log(PITCH), 1.66e-3
REST_BIAS = 2.25
OVERSHOOT = 1.1


def _spectra(signal: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(channel, *centres.shape, bin)"""
    size = TRANSFORM.size
    pieces = sliding_window_view(signal, size, axis=1)[
        :, np.clip(centres - size // 2, 0, signal.shape[1] - size)
    ]
    pieces *= TRANSFORM.window
    return scipy.fft.rfft(pieces)[..., :BINS]


def _power(spectra: np.ndarray) -> np.ndarray:
    return (spectra.real**2 + spectra.imag**2).mean(axis=0) + 1e-6


def _steadied(power: np.ndarray) -> np.ndarray:
    """Halfway to the mean over neighbouring frames and bins."""
    return (power + np.abs(uniform_filter(power, 3, axes=(0, -1)))) / 2


def _joined(signal: np.ndarray, example: np.ndarray | None) -> np.ndarray:
    """(channel, sample): the signal and then the example, between margins."""
    margin = np.zeros((MARGIN, signal.shape[1]), np.float32)
    parts = [margin, signal, margin] + ([] if example is None else [example, margin])
    return np.ascontiguousarray(np.concatenate(parts).T)


def averaged_hits(mixture: np.ndarray, drums: np.ndarray, example: np.ndarray | None = None) -> np.ndarray:
    """Better drums (samples, channels), from an estimate. All is at `RATE`, the mixture near level one.

    `example` is a drums-only clip, whose hits join the means.
    """
    if example is not None:
        example = example * (drums.std() / (example.std() + 1e-12))
    track, whole = _joined(drums, example), _joined(mixture, example)
    hits = find_hits(track[np.abs(track).sum(axis=1).argmax()])
    if hits is None:
        return drums
    centres = MARGIN + TRANSFORM.hop * np.arange(TRANSFORM.frames(len(drums)))
    hit = np.maximum(np.searchsorted(hits.onsets, centres, "right") - 1, 0)
    age = (centres - hits.onsets[hit])[:, None]

    own = _spectra(track, centres)
    drum_power, rest_power = _power(own), REST_BIAS * _steadied(_power(_spectra(whole, centres) - own))

    # Arrays (frame, like hit, bin) from here to the mean.
    gains, correlations = (values[hit, :, None] for values in (hits.gains, hits.correlations))
    like_drums, like = (_spectra(signal, hits.starts[hit] + age) * gains for signal in (track, whole))
    difference = UNLIKE * ((1 - correlations**2) ** 2 / correlations + 1e-6)
    difference += np.float32(OVERRUN) * (age > hits.lengths[hit])[..., None]
    weights = 1 / (
        _steadied(_power(like - like_drums)) + difference * (_power(like_drums) + drum_power[:, None])
    )
    precision = weights.sum(axis=1)
    trust = 1 - 1 / (1 + PRIOR_WIDTH * drum_power * precision)
    mean = trust / precision * (weights * like).sum(axis=2)

    unknown = 1 - trust * expit(-OWN - OWN_GROWTH * np.clip(age, 0, OLDEST))  # a share of the drums' power
    total = unknown * drum_power + rest_power
    change = rest_power / total * mean + (unknown * (drum_power + rest_power) / total - 1) * own
    change = [TRANSFORM.inverse(each.astype(np.complex64), len(drums)) for each in change]
    return drums + OVERSHOOT * np.stack(change, axis=1)
