"""Find where each source plays alone.

Averaged over a second or so, a mixture's spectral envelope lies between those of its sources. The solos
are therefore the corners of the cloud of envelopes.
"""

import numpy as np

ENVELOPE_SECONDS = 1.4
ENVELOPE_BAND = 0.25  # of the frequency
QUIET = 0.03  # of the mean power; quieter stretches are no one's solo
# Of the frames, over all sources: those that stand for the corners, and the least and most that are solos.
PUREST, SOLO_SHARES = 0.1, (0.18, 0.6)


def envelopes(power: np.ndarray, hz: np.ndarray, hop_seconds: float) -> np.ndarray:
    """(frames, wide bands): the power (frames, bands), averaged in time and summed in frequency."""
    band = np.floor(np.log1p(hz / 40) / np.log1p(ENVELOPE_BAND))
    wide = np.add.reduceat(power, np.flatnonzero(np.diff(band, prepend=-1)), axis=1).astype(float)
    half = max(1, min(round(ENVELOPE_SECONDS / hop_seconds), len(wide) // 8) // 2)
    padded = np.pad(wide, ((half, half), (0, 0)), "symmetric")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * half + 1, axis=0).mean(axis=2)


def purity(envelope: np.ndarray, sources: int, compression: float) -> np.ndarray:
    """(sources, frames): how near each frame is to each corner; −inf where it is quiet."""
    level = envelope.sum(axis=1)
    loud = level >= QUIET * level.mean()
    shapes = (envelope / (level[:, None] + 1e-300)) ** compression
    shapes = shapes / (np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300)
    shapes = shapes - shapes[loud].mean(axis=0)
    points = shapes @ np.linalg.svd(shapes[loud], full_matrices=False)[2][: sources - 1].T
    # With a constant appended, corners are found by projecting out the longest point again and again.
    points = np.column_stack([points, np.full(len(points), np.abs(points).max() + 1e-9)])
    rest, corners = points[loud], []
    for _ in range(sources):
        longest = np.linalg.norm(rest, axis=1).argmax()
        corners.append(points[loud][longest])
        rest = rest - np.outer(rest @ rest[longest], rest[longest]) / (rest[longest] @ rest[longest] + 1e-300)
    return np.where(loud, np.linalg.pinv(np.array(corners)).T @ points.T, -np.inf)


def solo_frames(nearness: np.ndarray, tolerance: float) -> np.ndarray:
    """(sources, frames): those within `tolerance` of a source's purest, as a share of its range.

    A long solo is then taken whole, and a short one without the overlap beside it.
    """
    shares = np.array([PUREST, *SOLO_SHARES]) / len(nearness)
    top, highest, lowest, bottom = np.quantile(
        nearness[:, np.isfinite(nearness[0])], [*(1 - shares), 0.1], axis=1, keepdims=True
    )
    return nearness >= np.clip(top - tolerance * (top - bottom), lowest, highest)
