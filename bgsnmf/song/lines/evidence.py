"""What the lines take from a block: cues of the song model, and of the stems that it has made.

Every array is (frame, band).
"""

from typing import Any

import numpy as np
from jax import Array

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.song.drums.point_fit import PointFit
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.support.arrays import pad_to

VOICE_HZ = 200, 4000
SILENT_CHANNEL = 0.02  # of the strongest channel's energy there
ONE_PLACE = 1e-3  # if less of the energy lies elsewhere, the recording is mono, wherever it was panned
TINY = np.float32(1e-20)


def of_the_model(problem: Problem, fit: PointFit, drums: Array) -> State:
    """`drums` is their mask."""
    notes, lasting = fit.parts["note"], fit.parts["individual"]
    found = {name: fit.cues[name] for name in ("peak", "level", "burst", "loudness", "centred")}
    found |= {
        "masked": (1 - drums) * problem.data,
        "drums": drums,
        "notes": notes / (notes + lasting + 1e-6),
    }
    return {name: x.reshape(problem.valid.size, -1) for name, x in found.items()}


def _middle(spectra: list[np.ndarray], bin_hz: float) -> np.ndarray:
    """The gain of each channel in the middle of the image: all that sound are equally loud, of any sign."""
    cells = np.stack(
        [z[::4, round(VOICE_HZ[0] / bin_hz) : round(VOICE_HZ[1] / bin_hz)].ravel() for z in spectra]
    )
    covariance = (cells @ cells.conj().T).real.astype(float)
    energies = covariance.diagonal()
    spreads, directions = np.linalg.eigh(covariance)
    if spreads[:-1].sum() < ONE_PLACE * spreads[-1]:
        return directions[:, -1].astype(np.float32)
    signs = np.where(covariance[energies.argmax()] < 0, -1.0, 1.0)
    gains = signs * (energies >= SILENT_CHANNEL * energies.max())
    return (gains / np.linalg.norm(gains)).astype(np.float32)


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.real * second.real + first.imag * second.imag


def of_a_stem(stem: Spectrogram, scale: float, frames: int) -> dict[str, np.ndarray]:
    """Its magnitudes `left`, over `scale`; each band's share in the `middle`; and how its phase moves.

    `held_briefly` and `held` are near one where the phase advances as it does one and six frames away.
    """
    spectra, bands = list(stem.spectra()), stem.bands
    zero: Any = np.float32(0)
    middle = sum((gain * z for gain, z in zip(_middle(spectra, bands.bin_hz), spectra, strict=True)), zero)
    found = {
        "left": np.sqrt(stem.power) * np.float32(stem.peak / scale if scale else 0),
        "middle": bands.pool(_product(middle, middle)) / (stem.power * np.float32(len(spectra)) + TINY),
    }
    steps = sum((z[1:] * z[:-1].conj() for z in spectra), zero)
    lengths = np.abs(steps)
    for name, apart in (("held_briefly", 1), ("held", 6)):
        sums, weights = np.zeros((2, *middle.shape), np.float32)
        between = slice(1 + apart // 2, len(steps) + 1 - (apart + 1) // 2)
        if len(steps) > apart:
            sums[between] = _product(steps[apart:], steps[:-apart])
            weights[between] = lengths[apart:] * lengths[:-apart]
        found[name] = bands.pool(sums) / (bands.pool(weights) + np.float32(1e-30))
    return {name: pad_to(x, frames) for name, x in found.items()}
