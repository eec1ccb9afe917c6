"""The drums as templates over frequency and time, each convolved with sparse activations (NMFD).

The templates have gamma priors, so they adapt to a recording and yet keep their roles. Every update can be
differentiated, and `training/kit.py` fits the constants through them.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.song.parameters import Parameters
from bgsnmf.spectral.bands import triangles
from bgsnmf.spectral.stft import STFT
from bgsnmf.support.arrays import AnyArray, einsum, matmul, pad_to, shift

FILE = Path(__file__).with_name("parameters.json")
PIECES = ("kick", "snare", "toms", "hihat", "cymbals")
# The piece of each template: a kick, two snares, a low and a high tom, a closed and an open hi-hat, a ride
# and a crash.
MEMBERS = np.eye(len(PIECES), dtype=np.float32)[[0, 1, 1, 2, 2, 3, 3, 4, 4]].T
WINDOW_MS, HOP_SECONDS = 46.4, 512 / 44_100
CENTRES = np.concatenate([21.5 * np.arange(1, 13), np.geomspace(285, 17_000, 32)])  # of the bands, in Hz
LEAD = 2  # frames of a template before its hit
LAGS = triangles(np.arange(34), np.array([0, 1, 2, 3, 4, 6, 9, 14, 22, 34])).T[:-1]  # (knot, lag)
PROFILE = triangles(np.arange(len(CENTRES)), np.linspace(0, len(CENTRES) - 1, 12)).T  # (knot, band)
ITERATIONS = 10


class Heard(NamedTuple):
    """A block as the model sees it."""

    magnitudes: AnyArray  # (frame, band), in units of the block's level
    frames: AnyArray  # one for a frame that is neither padding nor left out
    bands: AnyArray  # one for a band that the recording has


class KitFit(NamedTuple):
    activations: Array  # (piece, frame): the mass of the sound that starts in each frame
    parts: Array  # (piece, frame, band)
    masks: Array


def band_matrix(stft: STFT) -> np.ndarray:
    """(bin, band): it spreads the bands over the bins, and its transpose pools them."""
    return triangles(stft.frequencies, CENTRES)


def hear(power: np.ndarray, stft: STFT, frames: int, used: Any = True) -> tuple[Heard, float]:
    """From the `used` frames of the power (frame, bin), padded to so many frames. Also return the level."""
    used = np.broadcast_to(used, len(power))
    magnitudes = np.sqrt(power @ band_matrix(stft)) * used[:, None] / np.float32(stft.size)
    loudness = magnitudes.sum(axis=1)
    level = float(np.sum(loudness**2, dtype=float) / (loudness.sum(dtype=float) + 1e-30) / len(CENTRES))
    # A lossy coder cuts the top off, and that must not look like a dull cymbal.
    usual = magnitudes.mean(axis=0) / (level + 1e-30)
    is_filled = usual > 0.03 * np.maximum.accumulate(usual * (CENTRES > 2000))
    bands = (0.47 * stft.rate > CENTRES) & ((CENTRES < 3000) | is_filled)
    arrays = pad_to(magnitudes / (level + 1e-30), frames), pad_to(used, frames), bands
    return Heard(*(each.astype(np.float32) for each in arrays)), level


def _by_lag_knot(activations: Array) -> Array:
    """(template, frame) as (template, knot, frame)."""
    delayed = jnp.stack([shift(activations, LEAD - lag) for lag in range(LAGS.shape[1])], axis=1)
    return einsum("ql,klt->kqt", LAGS, delayed)


def _model(templates: Array, activations: Array) -> Array:
    return einsum("kqt,kqb->tb", _by_lag_knot(activations), templates)


def fit_kit(p: Parameters, heard: Heard) -> KitFit:
    """Multiplicative updates on a weighted KL divergence. The activations start where the bands rise."""
    data, count = heard.magnitudes + 1e-4, heard.frames.sum() + 1e-3
    usual = matmul(heard.frames, data) / count + 3e-3
    weights = (
        heard.frames[:, None]
        * heard.bands
        * jnp.exp(matmul(p["band_weights"], PROFILE))
        * usual ** -p["evenness"]
    )
    prior = jnp.exp(p["templates"])
    prior /= prior.sum(axis=(1, 2), keepdims=True)
    strength = count / 512 * jnp.exp(matmul(p["strength"], PROFILE)[:, None] + p["lag_strength"][..., None])
    rise = jnp.maximum(shift(data, 1, 0) - shift(data, -2, 0), 0) * heard.bands
    least = jnp.exp(p["least_start"])[:, None] * data.mean(axis=1)
    first = matmul(jnp.exp(matmul(p["start"], PROFILE)), rise.T) + least
    floor = jnp.exp(matmul(p["floor"], PROFILE)) * usual  # room and noise, which no piece needs to explain

    def step(carry: tuple[Array, Array], ripe: Array) -> tuple[tuple[Array, Array], None]:
        templates, activations = carry
        model, back = jax.vjp(lambda each: _model(templates, each), activations)
        pull = back(weights * data / (model + floor))[0]
        push = back(weights)[0]
        # A weak activation pays more than a strong one, which keeps bleed from looking like a hit.
        typical = (activations**2).sum(axis=1, keepdims=True) / activations.sum(axis=1, keepdims=True)
        surcharge = ripe * jnp.exp(p["sparsity"])[:, None] / (0.1 + activations / typical)
        price = jnp.exp(p["price"])[:, None] + surcharge
        activations = activations * (pull / (push * (1 + price) + 1e-6) + 1e-6) ** jnp.exp(p["step"]) + 1e-6
        model, back = jax.vjp(lambda each: _model(each, activations), templates)
        pull = back(weights * data / (model + floor))[0]
        push = back(weights)[0]
        resistance = strength * weights.sum(axis=0) / count * 100
        templates = (templates * pull + resistance * prior) / (push + resistance + 1e-9) + 1e-3 * prior
        return (templates / templates.sum(axis=(1, 2), keepdims=True), activations), None

    templates, activations = jax.lax.scan(step, (prior, first + 1e-6), jnp.linspace(0, 1, ITERATIONS))[0]
    parts = einsum("pk,ktb->ptb", MEMBERS, einsum("kqt,kqb->ktb", _by_lag_knot(activations), templates))
    odds = (
        matmul(p["mask_exponent"], PROFILE) * jnp.log(parts + 1e-5) + matmul(p["mask_bias"], PROFILE)[:, None]
    )
    return KitFit(matmul(MEMBERS, activations), parts, jax.nn.softmax(odds, axis=0))
