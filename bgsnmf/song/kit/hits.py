"""Which peaks of a piece's activation are hits: a logistic regression on what is seen around each."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import expit

from bgsnmf.song.kit.model import CENTRES, PIECES, Heard, KitFit
from bgsnmf.song.kit.texture import Texture
from bgsnmf.song.parameters import Parameters
from bgsnmf.spectral.bands import triangles

APART = 3  # frames. Two hits of a piece lie further apart than this.
WEAKEST = 0.02  # of the piece's strong peaks. A weaker peak is not considered.
GROUPS = triangles(np.log(CENTRES), np.log([50, 110, 220, 500, 1500, 4000, 8000, 13_000]))  # (band, group)


class Peaks(NamedTuple):
    """Of one piece."""

    frames: np.ndarray  # where each lies, to a fraction of a frame
    cues: np.ndarray  # (peak, cue)
    overall: np.ndarray  # the cues of the texture of the whole block


def _around(values: np.ndarray, frames: np.ndarray, first: int, last: int) -> np.ndarray:
    """(peak, offset, ...), with silence beyond the ends."""
    padded = np.pad(values, [(16, 16)] + [(0, 0)] * (values.ndim - 1))
    return padded[16 + frames[:, None] + np.arange(first, last + 1)]


def peaks_of(heard: Heard, fit: KitFit, texture: Texture) -> list[Peaks]:
    tonal, count = texture.tonal, len(texture.tonal)
    is_heard = np.asarray(heard.frames[:count]) > 0
    raw = np.asarray(fit.activations)[:, :count]
    data = heard.magnitudes[:count]
    parts = np.asarray(fit.parts)[:, :count]
    activations = 3 * uniform_filter1d(raw.astype(float), 3, axis=1, mode="constant")
    smooth = activations + raw
    grouped = (data * heard.bands) @ GROUPS
    is_peak = smooth >= maximum_filter1d(smooth, 2 * APART + 1, axis=1)
    is_peak &= is_heard | ~(is_peak & is_heard).any(axis=1, keepdims=True)
    strong = (
        np.array([np.quantile(row[own], 0.95) for row, own in zip(activations, is_peak, strict=True)]) + 1e-9
    )
    top = np.quantile(grouped[is_heard], 0.98, axis=0) + 1e-3
    of_block = texture.cues(is_heard)
    overall = [*of_block[1:], *np.log(strong / strong.max() + 0.01)]
    found = []
    for piece in range(len(PIECES)):
        frames = np.flatnonzero(is_peak[piece] & (activations[piece] > WEAKEST * strong[piece]))
        near = _around(activations.T, frames, -1, 1).max(axis=1)
        before, now, later = (
            _around(grouped, frames, *span).mean(axis=1) + 0.01 * top for span in ((-4, -3), (0, 1), (6, 9))
        )
        own, everything = (
            _around(x, frames, 0, 2).sum(axis=1) + 1e-6 for x in (parts[piece], parts.sum(axis=0))
        )
        level_before = _around(parts[piece], frames, -4, -3).mean(axis=1).sum(axis=1)
        own_rise = (own.sum(axis=1) / 3 + 1e-3) / (level_before + 1e-3)
        neighbours = [_around(activations[piece], frames, *span).max(axis=1) for span in ((-10, -4), (4, 10))]
        sharpness = near[:, piece] / (_around(raw[piece], frames, -5, 5).sum(axis=1) + 1e-9)
        # Within a roll, the strokes before and after hide all but the nearest frames.
        close_sharpness = near[:, piece] / (_around(raw[piece], frames, -2, 2).sum(axis=1) + 1e-9)
        just_before = _around(grouped, frames, -3, -2).min(axis=1) + 0.01 * top
        evenness = np.minimum(np.minimum(*neighbours) / near[:, piece], 1)
        rolling = evenness * np.minimum(near[:, piece] / strong[piece], 1)
        relative = np.log(near / strong + 0.02)
        ratios = [
            own_rise,
            sharpness,
            close_sharpness,
            (own**2 / everything).sum(axis=1) / own.sum(axis=1),
            near[:, piece] / near.sum(axis=1),
        ]
        ratios += [each / near[:, piece] + 0.2 for each in neighbours]
        bends = [np.maximum(relative[:, piece], knee) for knee in (-2, -1)] + [
            np.minimum(np.log(own_rise), 1)
        ]
        columns = [
            np.ones(len(frames)),
            *np.log(np.add(ratios, 1e-3)),
            *bends,
            rolling,
            rolling * close_sharpness,
            rolling * np.log(now / just_before)[:, -4:].mean(axis=1),
            _around(tonal, frames, 3, 7).mean(axis=1),
        ]
        tables = [
            relative,
            np.log(near + 0.3),
            np.log(now / before),
            np.log(now / just_before),
            np.log(later / now),
            np.log(now / top),
            np.tile(overall, (len(frames), 1)),
        ]
        mass = _around(raw[piece].astype(float), frames, -1, 1) + 1e-12
        found.append(
            Peaks(
                frames + mass @ [-1, 0, 1] / mass.sum(axis=1),
                np.column_stack(columns + tables),
                of_block,
            )
        )
    return found


def band_cues(p: Parameters, fit: KitFit, peaks: list[Peaks], stems: np.ndarray) -> list[np.ndarray]:
    """For drums from a song: each peak's odds, and how loud the rest and the voice are in its piece's bands.

    `stems` holds the magnitudes (frame, band) of the drums, the rest and the voice. What leaks from those two
    into the drums looks like a hi-hat.
    """
    found = []
    for own, part, weights in zip(peaks, np.asarray(fit.parts), p["song_hit_odds"], strict=True):
        frames = np.round(own.frames).astype(int)
        spectra = _around(part, frames, 0, 2).sum(axis=1)
        drums, *others = ((_around(x, frames, 0, 2).sum(axis=1) * spectra).sum(axis=1) + 1e-30 for x in stems)
        ratios = [np.log(np.minimum(each / drums, 100) + 0.1) for each in others]
        found.append(np.column_stack([np.ones(len(frames)), np.clip(own.cues @ weights, -6, 6), *ratios]))
    return found


def probabilities(p: Parameters, peaks: list[Peaks]) -> list[np.ndarray]:
    """For drums alone. A block that sounds like notes or speech has no hits."""
    is_drums = peaks[0].overall @ p["drums_odds"] > 0
    return [is_drums * expit(each.cues @ own) for each, own in zip(peaks, p["hit_odds"], strict=True)]
