"""The STFT of the low band, padded and scaled so that its inverse is also its transpose.

Conjugate gradients need that of a filter.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.song.drums.hits import RATE
from bgsnmf.spectral.bands import triangles
from bgsnmf.spectral.stft import STFT
from bgsnmf.support.arrays import AnyArray, matmul

LOW_ANCHORS = (40, 80, 160, 400, 1500)  # Hz
SCALE = 1.5**-0.5  # the squares of four overlapping windows then sum to one


def _stft(size: int) -> STFT:
    return STFT(RATE, size, size // 4)


def window(size: int) -> np.ndarray:
    return (_stft(size).window * SCALE).astype(np.float32)


@partial(jax.jit, static_argnames="size")  # each size is then traced once
def forward(signal: Array, size: int) -> Array:
    """(channel, sample) as (channel, frame, bin). Frame k is centred on sample (k − 1) · size / 4."""
    hop = size // 4
    return SCALE * _stft(size).forward(jnp.pad(signal, ((0, 0), (hop, hop + 1 + -signal.shape[1] % hop))))


@partial(jax.jit, static_argnames=("size", "samples"))
def inverse(spectra: Array, size: int, samples: int) -> Array:
    return SCALE * _stft(size).overlap_added(spectra, size // 4 + samples)[:, size // 4 :]


def power(spectra: AnyArray) -> AnyArray:
    """The mean over the channels."""
    return (spectra.real**2 + spectra.imag**2).mean(axis=0)


def profile(values: Array, size: int, bins: int | None = None) -> Array:
    """Values at the LOW_ANCHORS, at each bin."""
    hz = np.fft.rfftfreq(size, 1 / RATE)[:bins]
    return matmul(triangles(np.log1p(hz), np.log(LOW_ANCHORS)), values)
