"""A bound on the error of the delivered drum stem in each bin, from how the two stems look there.

The logarithm of the 90 % bound is a sum of cues times fitted profiles, as a mask's log odds are. Other
levels lie a fitted distance from it. It was fitted to real errors, so it covers what the model gets wrong.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.special import logit

from bgsnmf.song.grid import ANCHORS, WINDOW_MS
from bgsnmf.song.parameters import Parameters, under
from bgsnmf.spectral.bands import triangles
from bgsnmf.spectral.stft import STFT
from bgsnmf.support.arrays import AnyArray

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995)
SPAN_FRAMES = 1024  # analysed at once
FLOOR = 1e-18  # of the power, for audio at peak one


def transform(rate: int) -> STFT:
    return STFT.of(rate, WINDOW_MS)


def powers(audio: np.ndarray, stft: STFT, peak: float) -> Iterator[np.ndarray]:
    """Span by span, (frame, bin): the channels' mean power at peak one. A sine of amplitude a has (a/2)²."""
    frames = stft.frames(len(audio))
    for span in np.array_split(np.arange(frames), -(-frames // SPAN_FRAMES)):
        start, stop = span[0] * stft.hop, span[-1] * stft.hop + 1
        before = min(start, stft.size)
        piece = (audio[start - before : stop + stft.size] / (peak * stft.size / 2)).astype(np.float32)
        piece = np.pad(piece, ((0, before + stop - start + stft.size - len(piece)), (0, 0)))
        yield np.mean([np.abs(stft.forward(channel, before, stft.size)) ** 2 for channel in piece.T], axis=0)


def cues(drums: np.ndarray, rest: np.ndarray) -> dict[str, np.ndarray]:
    """From the two stems' powers. "total" is the logarithm of their joint magnitude."""

    def around(frames: int, bins: int) -> tuple[np.ndarray, np.ndarray]:
        D, H = (np.abs(uniform_filter(x, (frames, bins))) + FLOOR for x in (drums, rest))
        return np.log(D + H) / 2, D / (D + H)

    total, share = around(3, 3)
    wide, wide_share = around(9, 13)
    usual, usual_share = around(171, 9)
    overall = (drums.sum() + FLOOR) / (drums.sum() + rest.sum() + 2 * FLOOR)
    shares = {"": share, "wide_": wide_share, "usual_": usual_share, "overall_": overall}
    found = {f"{name}drums": np.log(x + 1e-4) / 3 for name, x in shares.items()}
    found |= {f"{name}rest": np.log(1.0001 - x) / 3 for name, x in shares.items()}
    return found | {
        "total": total,
        "bias": np.ones((), np.float32),
        "share": share,
        "wide": np.tanh((wide - total) / 2) * 2,
        "usual": np.tanh((usual - total) / 2) * 2,
        "own": np.log(drums + rest + FLOOR) / 2 - total,
        "own_drums": np.log((drums + FLOOR) / (drums + rest + 2 * FLOOR) + 1e-4) / 3,
    }


def anchor_weights(frequencies: np.ndarray) -> np.ndarray:
    """(bin, anchor), on every other anchor and the last."""
    return triangles(np.log1p(frequencies), np.log((*ANCHORS[::2], ANCHORS[-1])))


def log_bounds(
    p: Parameters, found: dict[str, AnyArray], weights: AnyArray, xp: Any = np
) -> tuple[AnyArray, ...]:
    """The logarithm of the 90 % bound, its spread, and how many spreads away each of the LEVELS lies.

    NumPy takes any length without compiling. The training passes `jax.numpy`, for its gradients.
    """

    def weighted(prefix: str) -> AnyArray:
        return sum(weights @ profile * found[name] for name, profile in under(p, prefix).items())

    steps = xp.cumsum(xp.concatenate([xp.zeros(1), xp.exp(p["error_levels"])]))
    return (
        found["total"] + weighted("error"),
        xp.exp(weighted("error_spread")),
        steps - steps[LEVELS.index(0.9)],
    )


def error_bound(p: Parameters, drums: np.ndarray, rest: np.ndarray, rate: int, level: float) -> np.ndarray:
    """(frame, bin) of `transform(rate)`, from stems (samples, channels)."""
    from scipy.interpolate import make_interp_spline

    stft = transform(rate)
    peak = float(max(np.abs(drums).max(), np.abs(rest).max()))
    bounds = []
    weights = anchor_weights(stft.frequencies)
    for pair in zip(powers(drums, stft, peak or 1), powers(rest, stft, peak or 1), strict=True):
        centre, spread, steps = log_bounds(p, cues(*pair), weights)
        distance = make_interp_spline(logit(LEVELS), steps, k=1)(logit(level))
        bounds.append(np.exp(centre + spread * np.float32(distance)) * drums.dtype.type(peak))
    return np.concatenate(bounds)
