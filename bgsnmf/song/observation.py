"""What the song model takes from a block of audio: its magnitudes, and three cues from its phases."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.song.grid import SEGMENT_FRAMES, SETTINGS
from bgsnmf.spectral.bands import Bands
from bgsnmf.support.arrays import AnyArray, pad_to, unit_mean

DATA_FLOOR = 1e-4  # added to magnitudes of mean one, so that digital silence has a level
PHASE_HZ = 5000  # above this the phases say little, and take the most time


class Observation(NamedTuple):
    """Arrays are (segment, frame, band)."""

    problem: Problem  # the magnitudes at mean one
    scale: float  # restores their level
    cues: dict[str, AnyArray]


def _power(z: np.ndarray) -> np.ndarray:
    return z.real**2 + z.imag**2


def _bend(z: np.ndarray, axis: int) -> np.ndarray:
    """The second difference of the phase along an axis, as an angle whose length is the power."""
    z = z.swapaxes(0, axis)
    unit = z / (np.abs(z) + np.float32(1e-12))
    bend = np.zeros_like(z)
    bend[1:-1] = unit[2:] * unit[:-2] * z[1:-1].conj() ** 2
    return bend.swapaxes(0, axis)


def observe(spectra: Iterable[np.ndarray], bands: Bands, segments: int) -> Observation:
    """From the STFT (frames, bins) of each channel.

    A held note's phase advances evenly from frame to frame ("steady"), and a kick's falls ("glide").
    A click's advances evenly from bin to bin ("click"). "centred" is the share that all channels have.
    """
    low = Bands(bands.edges[: max(2, np.searchsorted(bands.frequencies, PHASE_HZ) + 1)], bands.bin_hz)
    zero: Any = np.float32(0)
    power, in_time, in_frequency, mid, channels = zero, zero, zero, zero, 0
    for z in spectra:
        bottom, channels = z[:, : low.edges[-1]], channels + 1
        power, mid = power + bands.pool(_power(z)), mid + bottom
        in_time, in_frequency = in_time + _bend(bottom, 0), in_frequency + _bend(bottom, 1).real
    sums = {
        "steady": in_time.real,
        "glide": in_time.imag,
        "click": in_frequency,
        "centred": _power(mid) / channels,
    }
    below = power[:, : len(low.sizes)] + np.float32(1e-20)
    magnitudes, scale = unit_mean(np.sqrt(power / channels))

    def cut(values: np.ndarray) -> np.ndarray:
        return pad_to(values, segments * SEGMENT_FRAMES).reshape(segments, SEGMENT_FRAMES, *values.shape[1:])

    problem = Problem(
        cut(magnitudes) + np.float32(DATA_FLOOR), cut(np.ones(len(power), np.float32)), SETTINGS
    )
    cues = {name: cut(pad_to(low.pool(x) / below, power.shape[1], 1)) for name, x in sums.items()}
    return Observation(problem, scale * bool(magnitudes.any()), cues)
