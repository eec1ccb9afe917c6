"""What the song model takes from a block of audio: its magnitudes, and four cues from its phases."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_opening, minimum_filter1d

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.song.grid import SEGMENT_FRAMES, SETTINGS
from bgsnmf.spectral.bands import Bands
from bgsnmf.support.arrays import AnyArray, pad_to

DATA_FLOOR = 1e-4  # added to magnitudes of mean one, so that digital silence has a level
PHASE_HZ = 5000  # above this the phases say little, and take the most time
SILENT_POWER = 1e-8  # of the loudest frame's
PAUSE_FRAMES = 17  # a silence of about half a second or more is a pause, and no part of the music
BASS_HZ = 35, 200
HELD_FRAMES = 5  # what lasts this long is taken for the bass, and not for the kick


class Observation(NamedTuple):
    """Arrays are (segment, frame, band)."""

    problem: Problem  # the magnitudes at mean one
    scale: float  # restores their level
    cues: dict[str, AnyArray]


def _power(z: Any) -> np.ndarray:
    return z.real**2 + z.imag**2


def _bend(z: np.ndarray, axis: int) -> np.ndarray:
    """The second difference of the phase along an axis, as an angle whose length is the power."""
    z = z.swapaxes(0, axis)
    unit = z / (np.abs(z) + np.float32(1e-12))
    bend = np.zeros_like(z)
    bend[1:-1] = unit[2:] * unit[:-2] * z[1:-1].conj() ** 2
    return bend.swapaxes(0, axis)


def _sounding(power: np.ndarray) -> np.ndarray:
    """Which frames are not in a pause. All count if the whole block is silent."""
    loudness = power.sum(axis=1)
    silent = loudness < SILENT_POWER * loudness.max()
    return ~binary_opening(silent, np.ones(PAUSE_FRAMES))


def _bass_direction(spectra: np.ndarray, bin_hz: float) -> np.ndarray:
    """The unit vector over the channels along which most of the lasting low sound lies.

    `spectra` is (frame, bin, channel). Each round weights the bins that agree with the round before,
    so that the answer settles on one source and not between two.
    """
    z = spectra[:, round(BASS_HZ[0] / bin_hz) : round(BASS_HZ[1] / bin_hz) + 1]
    power = _power(z).sum(axis=2)
    held = minimum_filter1d(power, HELD_FRAMES, axis=0).ravel()
    units = (z / np.sqrt(power + np.float32(1e-20))[..., None]).reshape(-1, z.shape[2])
    agreement = np.ones_like(held)
    for sharpness in (0, 2, 8, 32):
        direction = np.linalg.eigh((units.T * held * agreement**sharpness) @ units.conj())[1][:, -1]
        agreement = _power(units @ direction.conj())
    return direction


def observe(spectra: Iterable[np.ndarray], bands: Bands, segments: int) -> Observation:
    """From the STFT (frames, bins) of each channel.

    A held note's phase advances evenly from frame to frame ("steady"), and a kick's falls ("glide").
    A click's advances evenly from bin to bin ("click"). "centred" is the share of a bin that comes from
    the same place in the stereo image as the bass, wherever that is.
    """
    low = Bands(bands.edges[: max(2, np.searchsorted(bands.frequencies, PHASE_HZ) + 1)], bands.bin_hz)
    zero: Any = np.float32(0)
    power, in_time, in_frequency, bottoms = zero, zero, zero, []
    for z in spectra:
        bottom = z[:, : low.edges[-1]].copy()
        bottoms.append(bottom)
        power = power + bands.pool(_power(z))
        in_time = in_time + _bend(bottom, 0)
        in_frequency = in_frequency + _bend(bottom, 1).real
    by_channel = np.stack(bottoms, axis=2)
    direction = _bass_direction(by_channel, bands.bin_hz)
    sums = {
        "steady": in_time.real,
        "glide": in_time.imag,
        "click": in_frequency,
        "centred": _power(sum(z * weight for z, weight in zip(bottoms, direction.conj(), strict=True))),
    }
    below = power[:, : len(low.sizes)] + np.float32(1e-20)
    magnitudes = np.sqrt(power / len(bottoms))
    sounding = _sounding(power)
    scale = float(magnitudes[sounding].mean(dtype=float))

    def cut(values: np.ndarray) -> np.ndarray:
        padded = pad_to(values.astype(np.float32), segments * SEGMENT_FRAMES)
        return padded.reshape(segments, SEGMENT_FRAMES, *values.shape[1:])

    problem = Problem(cut(magnitudes / (scale or 1.0)) + np.float32(DATA_FLOOR), cut(sounding), SETTINGS)
    cues = {name: cut(pad_to(low.pool(x) / below, power.shape[1], 1)) for name, x in sums.items()}
    return Observation(problem, scale, cues)
