"""Take one source out by its level, which a mark or a short clip shows.

A few atoms from a short stretch say little, but the stretch also says how loud the source is in each bin.
The mask is a logistic function of cues: how far the mixture rises above that level, over several spans of
time and frequency, and what the atoms' fit says. The steadier the source, the more its level counts.
`training/levels.py` fits the weights.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter, uniform_filter1d
from scipy.special import expit

from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.tasks.extract.sources import Clip

FILE = Path(__file__).with_name("levels.json")
WINDOW_MS = 48
SHORT_CLIP_SECONDS = 1.5
SPANS = (1, 1), (3, 1), (9, 1), (3, 3), (3, 11), (9, 41), (25, 5)  # frames and bins
CUES = 11 + 2 * len(SPANS)
NEARBY_FRAMES = 101  # over which the source's level is followed
SILENCE = 1e-4  # of the usual power. Dither lies below this.
DC_BINS = 2
SAME_GAIN = 4.0  # a clip whose power is within this factor of the recording's floor has the recording's gain


class Level(NamedTuple):
    power: np.ndarray  # (bin,): the source's mean
    unsteadiness: float  # from 0 for steady noise or hum, up to 1


def spectrogram_of(audio: np.ndarray, rate: int) -> Spectrogram:
    stft = STFT.of(rate, WINDOW_MS)
    return Spectrogram(audio, stft, Bands.of(stft))


def sounding(power: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Which frames touch no silence, such as a dropout. That says nothing of a level. `usual` is by bin."""
    totals = power[:, DC_BINS:].sum(axis=1)
    is_sounding = minimum_filter1d(totals, 5) > SILENCE * usual[DC_BINS:].sum()
    return is_sounding if is_sounding.any() else np.ones(len(power), bool)


def level_of(clips: list[Clip], rate: int, channel: int, channels: int) -> Level | None:
    """In one channel of a recording, or None if the source is silent there.

    A clip with another number of channels counts with all of them.
    """
    parts = [part for clip in clips for part in clip.excerpts(rate)]
    spectrograms = [spectrogram_of(x[:, [channel]] if x.shape[1] == channels else x, rate) for x in parts]
    powers = [each.power * np.float64(each.peak) ** 2 for each in spectrograms]
    power = np.concatenate([each[2:-2] if len(each) > 6 else each for each in powers])  # whole windows
    if not power.any():
        return None
    power = power[sounding(power, power.mean(axis=0))]
    mean = power.mean(axis=0) + 1e-9 * power.mean()
    swings = np.log(uniform_filter(power / mean, (5, 5)) + 0.01).std(axis=0)
    return Level(mean, float(np.clip(np.average(swings, weights=np.sqrt(mean)) - 0.4, 0, 1)))


def at_gain_of(level: Level, spectrogram: Spectrogram) -> Level:
    """A clip may have been recorded at another gain. The quiet moments of the recording show it."""
    least_level = SILENCE * spectrogram.power.mean(axis=0)  # the true one is not known yet
    is_sounding = sounding(spectrogram.power, least_level)
    power = uniform_filter1d(spectrogram.power[is_sounding], 9, axis=0)
    floor = np.maximum(np.quantile(power, 0.3, axis=0), 0) * np.float64(spectrogram.peak) ** 2
    gain = np.exp(np.average(np.log(floor / level.power + 1e-12), weights=level.power))
    return level if 1 / SAME_GAIN < gain < SAME_GAIN else level._replace(power=level.power * gain)


def _decision_directed(ratio: np.ndarray) -> np.ndarray:
    """Ephraim and Malah's estimate of the other sources' power over this one's."""
    found, last = np.empty_like(ratio), np.zeros_like(ratio[0])
    for frame, now in enumerate(ratio):
        found[frame] = 0.95 * last + 0.05 * np.maximum(now - 1, 0)
        last = (found[frame] / (1 + found[frame])) ** 2 * now
    return found


def cues(spectrogram: Spectrogram, level: Level, fitted_mask: np.ndarray) -> Iterator[np.ndarray]:
    """Each broadcasts to (frame, bin). `fitted_mask` is the source's, from the fit of the atoms."""
    ratio = np.minimum(spectrogram.power / (level.power / spectrogram.peak**2), 1e8).astype(np.float32)
    smooth = uniform_filter(ratio, (5, 3))
    is_sounding = sounding(spectrogram.power, level.power / spectrogram.peak**2)
    # Where nothing else seems to sound.
    alone = (is_sounding[:, None] / (1 + (np.minimum(smooth, 1e3) / 3) ** 4)).astype(np.float32)
    overall = ((alone * ratio).mean(axis=0) + 0.03) / (alone.mean(axis=0) + 0.03)
    nearby = uniform_filter1d(alone * ratio, NEARBY_FRAMES, 0) + 0.1 * overall
    nearby /= uniform_filter1d(alone, NEARBY_FRAMES, 0) + 0.1
    floor = np.quantile(smooth[is_sounding], 0.25, axis=0) + 0.1
    ratio /= np.maximum(nearby, 1e-3)
    odds = np.log((fitted_mask + 0.01) / (1.01 - fitted_mask))
    yield from (
        np.ones((1, 1), np.float32),
        np.log(overall),
        np.log(np.maximum(nearby, 1e-3)),
        np.log(floor),
        odds,
    )
    yield np.log(ratio[is_sounding].mean(axis=0) + 0.1)
    frame_ratios = spectrogram.power.sum(axis=1) * spectrogram.peak**2 / level.power.sum()
    yield np.log(frame_ratios[:, None] + 0.1, dtype=np.float32)
    forwards = _decision_directed(ratio)
    backwards = _decision_directed(ratio[::-1])[::-1]
    for rise in (*(uniform_filter(ratio, span) for span in SPANS), forwards, backwards):
        rise = np.log(np.maximum(rise, 0) + np.float32(0.1))
        yield from (rise, np.minimum(rise, 2))


def mask(weights: np.ndarray, spectrogram: Spectrogram, level: Level, fitted_mask: np.ndarray) -> np.ndarray:
    """The source's share of each bin. `weights` is (2, cue): for a steady source, and for an unsteady one."""
    blend = np.array([1 - level.unsteadiness, level.unsteadiness], np.float32) @ weights
    return expit(
        sum(weight * cue for weight, cue in zip(blend, cues(spectrogram, level, fitted_mask), strict=True))
    )
