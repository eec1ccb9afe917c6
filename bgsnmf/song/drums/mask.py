"""From the three parts to the drums' mask. Its log odds are a sum of cues, each times a fitted profile."""

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.song.grid import Grid, frame_mean, soft_log_ratio
from bgsnmf.song.parameters import Parameters, under
from bgsnmf.support.arrays import matmul, shift


def drum_cues(problem: Problem, grid: Grid, parts: State, seen: State) -> State:
    valid, R = problem.valid, parts["common"] + 1e-6
    H = parts["individual"] + parts["note"] + 1e-6
    drums, rest = (matmul(frame_mean(part**2, valid), grid.sizes) for part in (R, H))
    balance = soft_log_ratio(drums, rest, 1e-3)
    usual, share = frame_mean(R, valid), R / (R + H)
    coverage = usual / frame_mean(R + H, valid)
    low, high = (grid.at_bands[:, anchors].sum(axis=1) for anchors in (slice(4), slice(5, None)))
    kick = seen["kick"] * share

    def at_kicks(cue: Array) -> Array:
        """Its mean over the bins that the kick fills: a false kick is steady, peaked and without a click."""
        weight = kick * R * low
        return (
            seen["kick"]
            * (weight * cue * valid[..., None]).sum()
            / ((weight * valid[..., None]).sum() + 1e-3)
        )

    def in_frame(cue: Array, bands: Array) -> Array:
        """Its mean over some bands of the frame, and over the frames just before."""
        mean = (matmul(cue * problem.data, bands) / (matmul(problem.data, bands) + 1e-6)).ravel()
        fading = sum(shift(mean, -lag) * each for lag, each in enumerate((0.4, 0.3, 0.2, 0.1)))
        return jnp.asarray(fading).reshape(*valid.shape, 1)

    return seen | {
        "kick_share": kick,
        "kicks_steady": 2 * at_kicks(seen["steady_near"]),
        "kicks_glide": 4 * at_kicks(seen["glide_near"]),
        "kicks_peak": 4 * at_kicks(seen["peak"]),
        "low_glide": 2 * in_frame(seen["glide"], low),
        "middle_click": 2 * in_frame(seen["click"], grid.at_bands[:, 4:7].sum(axis=1)),
        "middle_peak": 2 * in_frame(seen["peak"], grid.at_bands[:, 3:6].sum(axis=1)),
        "ratio": soft_log_ratio(R, H, 1e-3),  # alone, this would give a Wiener mask
        "share": 2 * share - 1,
        "notes": parts["note"] / (R + H),
        "unexplained": jnp.log((problem.data + 1e-3) / (R + H + 1e-3)),  # a gliding voice is no drum
        "strength": jnp.log(R / usual + 0.1) / 2,
        "band_share": jnp.log(coverage + 0.02) / 2,
        "low_share": matmul(share, low / low.sum())[..., None] * 2,
        "high_share": matmul(share, high / (high.sum() + 1e-9))[..., None] * 2,
        # Where little else plays the doubtful bins are drums too, and where drums are scarce they are not.
        "balance": balance / 3,
        "dominance": jax.nn.softplus(balance) / 2,
        "high_coverage": jnp.log(matmul(coverage, high / (high.sum() + 1e-9)) + 0.02) / 2 + 0.5,
    }


def drum_odds(
    p: Parameters, problem: Problem, grid: Grid, found: State, example: Array | None = None
) -> Array:
    """(segment, frame, band), from the `drum_cues`. `example` is the mean power of these drums alone."""
    odds = grid.weighted(under(p, "mask"), found)
    if example is None:
        return odds
    ours = frame_mean(jax.nn.sigmoid(odds) * problem.data**2, problem.valid)
    ours, wanted = (each + 1e-6 * each.mean() + 1e-30 for each in (ours, example))
    mismatch = jnp.log(wanted) - jnp.log(ours)
    mismatch -= jnp.average(mismatch, weights=jnp.sqrt(ours))
    return odds + grid.profile(p["example.balance"]) * jnp.tanh(mismatch / 3)
