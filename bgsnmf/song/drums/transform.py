"""A short-time transform of the low band in JAX, so that its constants can be fitted by their gradient."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.song.drums.hits import RATE
from bgsnmf.spectral.bands import triangles
from bgsnmf.support.arrays import AnyArray, matmul

LOW_ANCHORS = (40, 80, 160, 400, 1500)  # Hz


def window(size: int) -> np.ndarray:
    """Hann's, scaled so that `inverse` is the transpose of `forward` and undoes it."""
    return (np.hanning(size + 1)[:-1] / 1.5**0.5).astype(np.float32)


def forward(signal: Array, size: int) -> Array:
    """(channel, sample) as (channel, frame, bin). Frame k starts at sample (k − 3) · size / 4."""
    hop = size // 4
    hops = jnp.pad(signal, ((0, 0), (3 * hop, 3 * hop + -signal.shape[1] % hop))).reshape(
        len(signal), -1, hop
    )
    pieces = jnp.concatenate([hops[:, k : hops.shape[1] - 3 + k] for k in range(4)], axis=2)
    return jnp.fft.rfft(pieces * window(size))


def inverse(spectra: Array, size: int, samples: int) -> Array:
    pieces = (jnp.fft.irfft(spectra, size) * window(size)).reshape(*spectra.shape[:2], 4, -1)
    hops = sum(pieces[:, 3 - k : pieces.shape[1] - k, k] for k in range(4))
    return jnp.reshape(hops, (len(spectra), -1))[:, :samples]


def power(spectra: AnyArray) -> AnyArray:
    """The mean over the channels."""
    return (spectra.real**2 + spectra.imag**2).mean(axis=0)


def profile(values: Array, size: int, bins: int | None = None) -> Array:
    """Values at the LOW_ANCHORS, at each bin."""
    hz = np.fft.rfftfreq(size, 1 / RATE)[:bins]
    return matmul(triangles(np.log1p(hz), np.log(LOW_ANCHORS)), values)
