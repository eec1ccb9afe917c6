"""Find the hits in a drum track, and for each the others that sound like it."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

RATE = 4410  # Hz
# Lengths in samples at that rate.
ENVELOPE = 88  # 20 ms
BEFORE = 88  # a hit starts this long before its steepest rise
APART = 353  # 80 ms between hits, at least
MATCHED = 530  # 120 ms of two hits are compared...
SHIFT = 53  # ...at every shift within 12 ms
WEAKEST_RISE = 0.12  # of the strongest
PRE_EMPHASIS = 0.4
LARGEST_GAIN = 2.5
LIKE_HITS = 12


class Hits(NamedTuple):
    """Each hit's onset, and arrays (hit, like hit) that describe the hits most like it."""

    onsets: np.ndarray
    starts: np.ndarray  # where the like hit lines up best
    lengths: np.ndarray  # from there to the next onset
    gains: np.ndarray  # that bring it to this hit's level
    correlations: np.ndarray


def _onsets(signal: np.ndarray) -> np.ndarray:
    level = np.sqrt(np.convolve(signal**2, np.full(ENVELOPE, 1 / ENVELOPE), "same"))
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


def find_hits(signal: np.ndarray) -> Hits | None:
    """The signal is at `RATE`, with `MATCHED` zeros or more at each end. None if under three hits."""
    onsets = _onsets(signal)
    if len(onsets) < 3:
        return None
    correlations, starts, gains = _matches(signal, onsets)
    correlations = np.clip(correlations * (gains < LARGEST_GAIN), 1e-4, 1)
    like = np.argsort(-correlations, axis=1)[:, :LIKE_HITS]
    starts, gains, correlations = (np.take_along_axis(a, like, 1) for a in (starts, gains, correlations))
    lengths = np.diff(onsets, append=len(signal))[like]
    return Hits(onsets, starts, lengths, np.minimum(gains, LARGEST_GAIN, dtype=np.float32), correlations)
