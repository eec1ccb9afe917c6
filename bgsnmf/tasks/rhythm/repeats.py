"""Clean the rhythmic stem by averaging each hit with the hits that sound like it.

Below 2 kHz a drum's waveform repeats from hit to hit, while the bass that leaked through the mask
arrives in a new phase each time. A mask sees no phase and cannot tell them apart; a mean can.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bgsnmf.audio.resample import resample

RATE = 4410  # Hz
# Lengths in samples at that rate.
ENVELOPE = 88  # 20 ms
BEFORE = 88  # a hit starts this long before its steepest rise
APART = 353  # 80 ms between hits, at least
MATCHED = 530  # 120 ms of two hits are compared...
SHIFT = 53  # ...at every shift within 12 ms
LONGEST = 1764  # 400 ms
FADE = 22
WEAKEST_RISE = 0.12  # of the strongest
PRE_EMPHASIS = 0.4
LEAST_CORRELATION = 0.5
HALF_TRUST = 4  # this many like hits get half of the full trust
FULL_TRUST = 0.85
CLEAN_WORTH = 15  # a hit from a drums-only example counts as this many


def _smooth(values: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(values, np.full(width, 1 / width), "same")


def _onsets(signal: np.ndarray) -> np.ndarray:
    level = np.sqrt(_smooth(signal**2, ENVELOPE))
    rise = np.roll(level, -ENVELOPE // 2) - np.roll(level, ENVELOPE // 2)
    peaks = (rise > np.roll(rise, 1)) & (rise >= np.roll(rise, -1))
    strong = np.flatnonzero(peaks & (rise > WEAKEST_RISE * np.quantile(rise, 0.999)))
    around = sliding_window_view(np.pad(rise, APART), 2 * APART + 1)[strong]
    return strong[around.argmax(axis=1) == APART] - BEFORE


def _matches(signal: np.ndarray, onsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair of hits: the best correlation, where the second then starts, and its gain."""
    windows = sliding_window_view(signal - PRE_EMPHASIS * np.roll(signal, 1), MATCHED)
    shifted = windows[onsets[:, None] + np.arange(-SHIFT, SHIFT + 1)]
    norms = np.linalg.norm(shifted, axis=2) + 1e-12
    products = (shifted[:, SHIFT] @ shifted.reshape(-1, MATCHED).T).reshape(len(onsets), *norms.shape)
    correlations = products / norms / norms[:, SHIFT, None, None]
    best = correlations.argmax(axis=2)
    gains = norms[:, SHIFT, None] / norms[np.arange(len(onsets)), best]
    return correlations.max(axis=2) * ~np.eye(len(onsets), dtype=bool), onsets + best - SHIFT, gains


def _change(drums: np.ndarray, clean_from: int) -> np.ndarray:
    loudest = drums[:, np.abs(drums).sum(axis=0).argmax()]
    onsets, change = _onsets(loudest), np.zeros_like(drums)
    if len(onsets) < 3:
        return change
    lengths = np.minimum(np.diff(onsets, append=len(drums)), LONGEST)
    for onset, length, correlations, starts, gains in zip(
        onsets, lengths, *_matches(loudest, onsets), strict=True
    ):
        like = (correlations > LEAST_CORRELATION) & (gains < 2)
        if like.sum() < 2 or onset >= clean_from:
            continue
        time = np.arange(length)
        # A hit says little once the next one has struck, and less the more it must be amplified.
        weights = (correlations[like] - LEAST_CORRELATION) ** 3 / np.maximum(gains[like], 1) ** 2
        worth = np.where(starts[like] >= clean_from, CLEAN_WORTH, 1)[:, None]
        weights = worth * weights[:, None] * np.where(time < lengths[like, None], 1, 0.02)
        weights /= weights.sum(axis=0)
        mean = np.einsum("ht,htc->tc", weights * gains[like, None], drums[starts[like, None] + time])
        own = drums[onset : onset + length]
        trust = (
            FULL_TRUST
            * (correlations[like] @ weights) ** 2
            / (1 + HALF_TRUST * (weights**2 / worth).sum(axis=0))
        )
        # Where this hit is cut short, the others must not fill the silence.
        own_level, mean_level = (_smooth((part**2).sum(axis=1), ENVELOPE) for part in (own, mean))
        trust *= np.minimum(1, 1.5 * np.sqrt(own_level / (mean_level + 1e-20)))
        trust = _smooth(trust * (time >= FADE // 2) * (time < length - FADE // 2), FADE)
        change[onset : onset + length] = trust[:, None] * (mean - own)
    return change


def averaged_hits(stems: np.ndarray, rate: int, example: np.ndarray | None = None) -> np.ndarray:
    """Move sound between (rhythmic, harmonic), in place. Their sum does not change.

    `example` is a drums-only clip at the same rate, whose hits join the means.
    """
    peak, samples = np.abs(stems[0]).max(), stems.shape[1]
    if peak == 0 or samples * RATE < 3 * APART * rate:
        return stems
    low = resample((stems[0] / peak).astype(np.float32), rate, RATE)
    margin = LONGEST + APART
    joined = np.pad(low, ((margin, margin), (0, 0)))
    if example is not None and example.shape[1] in (1, low.shape[1]):
        clean = resample((example / np.abs(example).max()).astype(np.float32), rate, RATE) * np.ones(
            low.shape[1], np.float32
        )
        joined = np.concatenate(
            [joined, np.pad(clean * low.std() / (clean.std() + 1e-12), ((0, margin), (0, 0)))]
        )
    change = _change(joined, len(low) + 2 * margin - 2 * BEFORE - SHIFT)[margin : len(low) + 2 * margin]
    change = resample(change, RATE, rate)[:samples] * peak
    stems[0] += change
    stems[1] -= change
    return stems
