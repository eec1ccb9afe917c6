"""What lies beyond a file's ends. Silence there would make the cut of a held note look like a hit."""

import numpy as np

FIT_SECONDS, ORDER_SECONDS = 0.25, 0.016
HIT_SECONDS = 0.05  # an opening this long that is twice as strong as what follows is a real hit


def _burg(signal: np.ndarray, order: int) -> np.ndarray:
    """The linear predictor's polynomial. Burg's method keeps it stable."""
    ahead, behind, polynomial = signal[1:], signal[:-1], np.ones(1)
    for _ in range(order):
        reflection = -2 * (ahead @ behind) / (ahead @ ahead + behind @ behind + 1e-30)
        ahead, behind = (ahead + reflection * behind)[1:], (behind + reflection * ahead)[:-1]
        polynomial = np.append(polynomial, 0) + reflection * np.append(0, polynomial[::-1])
    return polynomial


def continued(audio: np.ndarray, rate: int, samples: int) -> np.ndarray:
    """The next `samples` of (frames, channels), by linear prediction."""
    if not samples:
        return audio[:0]
    known = audio[-round(FIT_SECONDS * rate) :].astype(float)
    result = np.zeros((samples, audio.shape[1]))
    order = min(round(ORDER_SECONDS * min(rate, 48_000)), len(known) // 3)
    peak = np.abs(known).max()
    for channel, signal in enumerate(known.T / peak if order and peak else ()):
        taps = -_burg(signal, order)[:0:-1]
        track = np.append(signal[-order:], np.zeros(samples))
        for n in range(samples):  # importing scipy.signal for its `lfilter` takes far longer than this
            track[order + n] = taps @ track[n : order + n]
        result[:, channel] = track[order:]
    # Rounding can still make a predictor of so high an order grow.
    return result * peak if np.abs(result).max() < 4 else np.zeros_like(result)


def preceding(audio: np.ndarray, rate: int, samples: int) -> np.ndarray:
    """The `samples` before the start. Before an opening that dies away there was silence."""
    opening = audio[: round(FIT_SECONDS * rate)].astype(float)
    first, later = (
        np.square(x).sum() / max(len(x), 1) for x in np.split(opening, [round(HIT_SECONDS * rate)])
    )
    steadiness = np.interp(later / (first + 1e-300), (0.5, 0.7), (0, 1))
    return continued(opening[::-1], rate, samples)[::-1] * steadiness
