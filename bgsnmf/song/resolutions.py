"""Split a signal anew, with short windows for the drums and long ones for the rest.

No one window suits both a kick and a bass line. Here each stem is a Gaussian signal whose covariance
is diagonal in its own windows, with variances from a first estimate. The drums' conditional mean
C_d (C_d + C_h)⁻¹ x then needs a linear solve, by conjugate gradients.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bgsnmf.parallel import thread_map
from bgsnmf.spectral.stft import STFT

# Window lengths in ms. The middle one only preconditions the solve.
DRUM_WINDOWS, MIDDLE_WINDOW, REST_WINDOWS = (14.5, 58), 91, (181, 544)
EXPONENT = 0.75  # on the first estimate's power
FLOOR = 0.01  # of each bin's mean power
DRUM_BIAS = 1.2
REST_SMOOTHING = 0.7  # frames
STEPS = 4

Operator = Callable[[np.ndarray], np.ndarray]


def _variance(stft: STFT, stem: np.ndarray) -> np.ndarray:
    power = np.mean([np.abs(stft.forward(channel)) ** 2 for channel in stem.T], axis=0) / stft.size
    return (power + FLOOR * power.mean(axis=0) + 1e-6) ** EXPONENT


def _filter(stfts: list[STFT], gains: list[np.ndarray]) -> Operator:
    """The mean of one time-varying filter for each transform."""
    gains = [gain / len(gains) for gain in gains]

    def apply(signal: np.ndarray) -> np.ndarray:
        pairs = zip(stfts, gains, strict=True)
        return reduce(
            np.add, (stft.inverse(gain * stft.forward(signal), len(signal)) for stft, gain in pairs)
        )

    return apply


def _solved(
    signal: np.ndarray, drums: Operator, rest: Operator, precondition: Operator
) -> tuple[np.ndarray, np.ndarray]:
    """The drums after a few steps, and what neither stem has yet taken."""
    found, residual, direction, product = np.zeros_like(signal), signal, np.zeros_like(signal), 1.0
    for _ in range(STEPS):
        guess = precondition(residual)
        earlier, product = product, float(residual @ guess)
        if product <= 0:
            break
        direction = guess + product / earlier * direction
        part = drums(direction)
        both = part + rest(direction)
        step = product / float(direction @ both)
        found, residual = found + step * part, residual - step * both
    return found, residual


def resplit(mixture: np.ndarray, drums: np.ndarray, rate: int) -> np.ndarray:
    """Better drums (samples, channels), from a first estimate. The mixture has a level near one."""
    rest = mixture - drums
    short, long = ([STFT.of(rate, ms) for ms in windows] for windows in (DRUM_WINDOWS, REST_WINDOWS))
    of_drums = _filter(short, [DRUM_BIAS * _variance(stft, drums) for stft in short])
    of_rest = _filter(long, [gaussian_filter1d(_variance(stft, rest), REST_SMOOTHING, 0) for stft in long])
    middle = STFT.of(rate, MIDDLE_WINDOW)
    share = DRUM_BIAS * _variance(middle, drums)
    total = share + _variance(middle, rest)
    precondition, wiener = _filter([middle], [1 / total]), _filter([middle], [share / total])

    def split(channel: np.ndarray) -> np.ndarray:
        found, residual = _solved(channel, of_drums, of_rest, precondition)
        return found + wiener(residual)

    return np.stack(thread_map(split, mixture.T), axis=1)
