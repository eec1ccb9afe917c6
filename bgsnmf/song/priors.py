"""What the default model believes about drums, before it has seen the recording.

The numbers were tuned together on half of the benchmark's sources (docs/benchmarks.md). A profile
gives a natural logarithm at each of the ANCHORS, and is interpolated over log frequency.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.arrays import matmul
from bgsnmf.bayes.likelihoods.shaped import Shape
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.settings import ModelSettings, Priors
from bgsnmf.spectral.bands import triangles

ANCHORS = (40, 100, 250, 800, 3000, 10_000)  # Hz

# The sizes of the shapes, for frames 23 ms apart.
BUMP_HZ, BUMP_SHARE = 22.0, 0.08  # bumps are spaced by the larger of this many Hz and this share
LAG_KNOTS = (0, 1, 2, 3, 4, 6, 9, 13)  # frames; a hit is linear between them
LEAD = 1  # frames of a hit that come before its weight
KNOTS = 16  # in one segment
KNOT_SHAPE = (0.28, 0.66, 0.39, 0.28, 0.33)  # every half spacing: a quick rise and a slow fade
KNOT_REACH = 3

# The prior mean of each common basis: a kick, and a snare with cymbals.
KIT = ((0.7, 0.86, -0.68, -1.5, -1.27, -1.52), (-0.69, -0.99, 1.01, 0.98, -0.27, 1.68))
DECAY_FRAMES = (4.5, 2.1)
BEFORE_HIT = 0.065  # the level of the leading frame
FLUX_POWER = 0.28  # the mean follows this power of the recording's mean rise in each band
ONSET_PROFILE = (-0.67, 1.27, 0.4, -1.35, -1.5, 0.21)  # how much a rise in each band counts as an onset

# How much each bin counts.
IMPORTANCE = (1.13, 1.15, -0.51, -1.55, -1.06, 0.64)
LEVEL_POWER, PEAK_POWER = -0.195, 1.57

# What a part pays per unit, against a gain of at most 1 for fitting it. Without these, the
# individual bases take the tail of every drum and the wash of the cymbals.
INDIVIDUAL_COST = (-2.67, -3.46, -2.85, -3.26, -3.68, -2.12)
PEAK_DISCOUNT = (0.71, -3.4)  # a logistic in the log height of a narrow peak: partials come cheap
COMMON_COST = (-0.97, 0.71, -0.41, 0.49, 0.74, -0.08)
COMMON_PEAK_POWER = -1.42
COMMON_PRICE = (0.024, 0.015)

# A common basis stays near its prior mean only if its gamma shape is large.
SETTINGS = ModelSettings(common=len(KIT), individual=12, priors=Priors(common_shape=(15.0, 1.0)))


class Grid(NamedTuple):
    """The fixed matrices for one set of bands."""

    bumps: np.ndarray
    lags: np.ndarray
    knots: np.ndarray
    at_bands: np.ndarray  # (band, anchor): interpolates a profile
    at_bumps: np.ndarray
    sizes: np.ndarray  # the bins in each band

    @classmethod
    def of(cls, frequencies: np.ndarray, sizes: np.ndarray, segment_frames: int) -> "Grid":
        centres = [0.0]
        while centres[-1] < frequencies[-1]:
            centres.append(centres[-1] + max(BUMP_HZ, BUMP_SHARE * centres[-1]))
        spacing = (segment_frames - 1) / (KNOTS - 2)
        offsets = np.arange(segment_frames)[:, None] / spacing - np.arange(-1, KNOTS - 1)
        knots = np.interp(offsets, np.linspace(-1, 2, 7), (0, *KNOT_SHAPE, 0))
        knots[knots < 1e-6] = 0
        return cls(
            triangles(frequencies, np.array(centres)),
            triangles(np.arange(LAG_KNOTS[-1] + 1), np.array(LAG_KNOTS)).T,
            knots.astype(np.float32),
            triangles(np.log1p(frequencies), np.log(ANCHORS)),
            triangles(np.log1p(centres), np.log(ANCHORS)),
            sizes.astype(np.float32),
        )

    def profile(self, logs: tuple[float, ...]) -> Array:
        return matmul(self.at_bands, jnp.array(logs))

    def bump_means(self, values: Array) -> Array:
        return matmul(values, self.bumps / (self.bumps.sum(axis=0) + 1e-9))


def frame_mean(values: Array, valid: Array) -> Array:
    """The mean of (segment, frame, n) over the real frames."""
    return matmul(valid.ravel(), values.reshape(valid.size, -1)) / valid.sum()


def _running_mean(values: Array, width: int, axis: int) -> Array:
    edges = [(width // 2, width // 2) if each == axis else (0, 0) for each in range(values.ndim)]
    padded = jnp.pad(values, edges, "edge").swapaxes(0, axis)
    return (
        jnp.asarray(sum(padded[k : k + values.shape[axis]] for k in range(width))).swapaxes(0, axis) / width
    )


def _onsets(X: Array, valid: Array, grid: Grid) -> Array:
    """(segment, frame): how sharply the level rises, with mean one."""
    levels = grid.bump_means(X)
    logs = jnp.pad(jnp.log(levels + 0.1 * frame_mean(levels, valid) + 1e-6), ((1, 1), (0, 0)), "edge")
    strength = jnp.exp(matmul(grid.at_bumps, jnp.array(ONSET_PROFILE)))
    rise = matmul(jnp.maximum(logs[2:] - logs[:-2], 0), strength).reshape(valid.shape) * valid
    return rise / (frame_mean(rise, valid) + 1e-9)


def _kit(X: Array, valid: Array, grid: Grid) -> Array:
    rise = grid.bump_means(frame_mean(jnp.maximum(jnp.diff(X, axis=0, prepend=X[:1]), 0), valid))
    spectra = jnp.exp(matmul(jnp.array(KIT), grid.at_bumps.T)) * (4 * rise + 1e-5) ** FLUX_POWER
    after = np.array(LAG_KNOTS) - LEAD
    decays = np.where(
        after < 0, BEFORE_HIT, (1 + np.maximum(after, 0) / np.array(DECAY_FRAMES)[:, None]) ** -1.5
    )
    return spectra[:, None] * decays[:, :, None] / 8


def drum_shape(problem: Problem, grid: Grid) -> Shape:
    """The shape for a magnitude spectrogram of mean one. Its `precision` weights a KL divergence."""
    valid, size = problem.valid, problem.data.shape
    X = problem.data.reshape(-1, size[2])
    steady = _running_mean(X, 5, 0)
    level = _running_mean(steady, 9, 1)
    peak = jnp.log(steady / level)
    importance = jnp.exp(
        grid.profile(IMPORTANCE) + LEVEL_POWER * jnp.log(level + 0.01) + PEAK_POWER * jnp.maximum(peak, 0)
    )
    importance /= frame_mean(importance * X, valid).mean()
    discount = 2 / (1 + jnp.exp(-PEAK_DISCOUNT[0] - PEAK_DISCOUNT[1] * peak))
    common_cost = matmul(
        importance * jnp.exp(grid.profile(COMMON_COST) + COMMON_PEAK_POWER * peak), grid.bumps
    )
    return Shape(
        bumps=jnp.asarray(grid.bumps),
        lags=jnp.asarray(grid.lags),
        knots=jnp.asarray(grid.knots),
        precision=importance.reshape(size),
        individual_cost=(importance * jnp.exp(grid.profile(INDIVIDUAL_COST)) * discount).reshape(size),
        common_cost=common_cost.reshape(*size[:2], -1),
        common_price=jnp.array(COMMON_PRICE),
        basis_scale=_kit(X, valid, grid),
        weight_rate=1 / (_onsets(X, valid, grid) + 0.1),
        lead=LEAD,
        reach=KNOT_REACH,
    )
