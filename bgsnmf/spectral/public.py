"""`stft`, `istft` and `wiener`: the jobs' own layer, with checks and in librosa's order of axes.

Each takes NumPy or JAX arrays, and gives back the kind that it got.
"""

from typing import Any

import numpy as np
from jax import Array

from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import wiener_masks
from bgsnmf.support import checks
from bgsnmf.support.arrays import AnyArray, namespace
from bgsnmf.support.errors import InputError


def _array(name: str, value: Any, dimensions: range, kinds: str = "fiu") -> AnyArray:
    array = value if isinstance(value, Array) else np.asarray(value)
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} must hold {'' if 'c' in kinds else 'real '}numbers, not {array.dtype}")
    if array.ndim not in dimensions or not array.size:
        raise InputError(f"{name} cannot have the shape {array.shape}")
    return array.astype(np.float32) if array.dtype.kind in "iu" or array.dtype.itemsize < 4 else array


def _transform(window: int, hop: int | None) -> STFT:
    size = checks.count("window", window, 2, 2**24)
    return STFT(1, size, max(size // 4, 1) if hop is None else checks.count("hop", hop))


def stft(audio: Any, window: int = 2048, hop: int | None = None) -> AnyArray:
    """The spectra (bins, frames) of (samples,), or (channels, bins, frames) of (samples, channels).

    Frames are centred and scaled as librosa's are. There may be one more at the end, so that the last sample
    never lies under a window's tail alone.

    Parameters
    ----------
    audio : array
        NumPy's or JAX's.
    window : int
        The length of the Hann window, in samples.
    hop : int, optional
        Samples from frame to frame. By default a quarter of the window.

    Examples
    --------
    >>> stft(np.zeros(8000), 1024, 256).shape
    (513, 33)
    """
    audio = _array("audio", audio, range(1, 3))
    if audio.ndim == 2 and audio.shape[1] > max(len(audio), checks.MAX_SOURCES):
        raise InputError(f"audio must be (samples, channels), but its shape is {audio.shape}; transpose it")
    return _transform(window, hop).forward(audio.T).swapaxes(-1, -2)


def istft(Z: Any, window: int = 2048, hop: int | None = None, length: int | None = None) -> AnyArray:
    """The audio whose `stft` is nearest to Z: (samples,), or (..., samples, channels).

    Parameters
    ----------
    Z : array
        (bins, frames), or (..., channels, bins, frames).
    window, hop : int
        As they were given to `stft`. The hop must be shorter than the window.
    length : int, optional
        In samples. By default it is (frames − 1) · hop, as in librosa.
    """
    Z = _array("Z", Z, range(2, 9), "fiuc")
    transform = _transform(window, hop)
    bins, frames = Z.shape[-2:]
    if bins != window // 2 + 1:
        raise InputError(f"a window of {window} has {window // 2 + 1} bins, but Z has the shape {Z.shape}")
    if transform.hop >= window:
        raise InputError(
            f"a hop of {hop} leaves samples that no window of {window} holds, so there is no inverse"
        )
    last = (frames - 1) * transform.hop
    samples = last if length is None else checks.count("length", length, 1, last + (window + 1) // 2)
    audio = transform.inverse(Z.swapaxes(-1, -2), samples)
    return audio.swapaxes(-1, -2) if audio.ndim > 1 else audio


def wiener(Z: Any, powers: Any) -> AnyArray:
    """Share Z out among sources by their powers. The parts (sources, *Z.shape) add up to Z.

    Where all powers are zero, the sources share equally.

    Parameters
    ----------
    Z : array
        (bins, frames) or (channels, bins, frames).
    powers : array
        (sources, bins, frames), which serves every channel, or (sources, channels, bins, frames).
    """
    Z = _array("Z", Z, range(2, 4), "fiuc")
    if isinstance(powers, list | tuple) and len(set(map(np.shape, powers))) == 1:
        powers = namespace(*powers).stack(powers)
    powers = _array("powers", powers, range(3, Z.ndim + 2))
    if powers.shape[1:] != Z.shape[1 - powers.ndim :]:
        raise InputError(f"powers must have the shape (sources, {str(Z.shape)[1:]}, not {powers.shape}")
    checked = checks.traceable_matrix("powers", powers, (3, 4))
    masks = wiener_masks(checked if checks.is_traced(powers) else powers)
    return (masks[:, None] if masks.ndim == Z.ndim else masks) * Z
