"""The sizes of the song model, and its fixed matrices for one sample rate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.song.parameters import Parameters
from bgsnmf.spectral.bands import Bands, triangles
from bgsnmf.spectral.stft import STFT
from bgsnmf.support.arrays import AnyArray, matmul

WINDOW_MS = 93  # frames are a quarter of this apart
BAND_WIDTH = 0.02  # of the frequency
TOP_HZ = 22_050  # all above is one band, so that high sample rates get the same model
SEGMENT_FRAMES = 128
# A profile gives a value at each of these, and is linear between them over log frequency.
ANCHORS = (35, 60, 100, 170, 300, 800, 3000, 10_000)  # Hz
BUMP_HZ, BUMP_SHARE = 18.0, 0.1  # the drums' bumps are spaced by the larger of this many Hz and this share
LAG_KNOTS = (0, 1, 2, 3, 4, 6, 9, 13)  # frames; a hit is linear between them
LEAD = 1  # frames of a hit that come before its weight
# By subspace: the frames between knots, and how many such spacings a knot's envelope lasts.
KNOTS = {"individual": (9, 3), "note": (4, 2)}
PITCHES = np.geomspace(38, 290, 28)  # Hz
PARTIALS = 12

# A shared basis stays near its prior mean only if its gamma shape is large.
# Each row's λ is expected within a factor of two of the level at the point fit. With the broad default,
# every basis could also be off in every segment, and chains pass between those modes too slowly.
PRIORS = Priors(common_shape=(15.0, 1.0), sparsity_shape=(8.0, 1.0), sparsity_rate=(36.0, 4.0))
SETTINGS = ModelSettings(2, 12, priors=PRIORS, further=(("note", len(PITCHES)),))


def _ages(spacing: int, reach: int, advance: float) -> np.ndarray:
    first = 1 - (reach - 0.5) * spacing // 1
    starts = np.arange(first, SEGMENT_FRAMES - 1, spacing) - round(advance * spacing)
    return ((np.arange(SEGMENT_FRAMES)[:, None] - starts + 1) / (reach * spacing + 1)).astype(np.float32)


class Grid(NamedTuple):
    bumps: np.ndarray  # (band, bump)
    lags: np.ndarray  # (lag knot, lag)
    at_bands: np.ndarray  # (band, anchor): interpolates a profile
    at_bumps: np.ndarray
    pitches: np.ndarray
    at_pitches: np.ndarray
    sizes: np.ndarray  # the bins in each band
    frequencies: np.ndarray
    widths: np.ndarray  # of the bands, in Hz
    ages: dict[str, np.ndarray]  # by subspace, (frame, knot): from 0 to 1 over a knot's envelope

    @classmethod
    def of(cls, bands: Bands, advance: float = 0.0) -> "Grid":
        """`advance` moves the knots and the notes' pitches, by a share of their spacing."""
        hz, centres = np.minimum(bands.frequencies, TOP_HZ), [0.0]
        while centres[-1] < hz[-1]:
            centres.append(centres[-1] + max(BUMP_HZ, BUMP_SHARE * centres[-1]))
        pitches = PITCHES * (PITCHES[1] / PITCHES[0]) ** (advance - (advance > 0.5))
        return cls(
            triangles(hz, np.array(centres)),
            triangles(np.arange(LAG_KNOTS[-1] + 1), np.array(LAG_KNOTS)).T,
            triangles(np.log1p(hz), np.log(ANCHORS)),
            triangles(np.log1p(centres), np.log(ANCHORS)),
            pitches.astype(np.float32),
            triangles(np.log(pitches), np.log(ANCHORS[:5])),
            bands.sizes.astype(np.float32),
            hz.astype(np.float32),
            (bands.sizes * bands.bin_hz).astype(np.float32),
            {space: _ages(*each, advance) for space, each in KNOTS.items()},
        )

    def profile(self, values: Array) -> Array:
        """At each band. Fewer values than anchors are spread evenly over them."""
        spread = triangles(np.arange(len(ANCHORS)), np.linspace(0, len(ANCHORS) - 1, len(values)))
        return matmul(self.at_bands, matmul(spread, values))

    def weighted(self, profiles: Parameters, cues: dict[str, AnyArray]) -> Array:
        """The sum of each cue times its profile."""
        return jnp.asarray(sum(self.profile(values) * cues[name] for name, values in profiles.items()))

    def knot_matrix(self, space: str, envelope: Array) -> Array:
        """(frame, knot), from the logarithm of a knot's envelope at even steps. A frame's mean sum is one."""
        heights = jnp.pad(jnp.exp(envelope), 1)
        knots = jnp.interp(self.ages[space], np.linspace(0, 1, len(heights)), heights)
        return knots / knots.sum(axis=1).mean()

    def bump_means(self, values: Array) -> Array:
        return matmul(values, self.bumps / (self.bumps.sum(axis=0) + 1e-9))


def analysis(rate: int) -> tuple[STFT, Bands]:
    stft = STFT.of(rate, WINDOW_MS)
    return stft, Bands.of(stft, BAND_WIDTH, TOP_HZ)


def frame_mean(values: Array, valid: Array) -> Array:
    """The mean of (segment, frame, n) over the real frames."""
    return matmul(valid.ravel(), values.reshape(valid.size, -1)) / valid.sum()


def running_mean(values: Array, width: int, axis: int) -> Array:
    edges = [(width // 2, width // 2) if each == axis else (0, 0) for each in range(values.ndim)]
    padded = jnp.pad(values, edges, "edge").swapaxes(0, axis)
    return (
        jnp.asarray(sum(padded[k : k + values.shape[axis]] for k in range(width))).swapaxes(0, axis) / width
    )


def soft_log_ratio(a: Array, b: Array, floor: float) -> Array:
    """Held softly within ± log(floor)."""
    return jnp.log((a + floor * b + 1e-9) / (b + floor * a + 1e-9))
