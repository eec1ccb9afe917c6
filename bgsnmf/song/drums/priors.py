"""What the song model believes about drums, notes and the rest, before it is fitted to a recording."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.model.likelihoods.shaped import Shape
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.song.grid import KNOTS, LEAD, PARTIALS, Grid, frame_mean, running_mean
from bgsnmf.song.parameters import Parameters, under
from bgsnmf.support.arrays import matmul


def _frames(problem: Problem) -> Array:
    """(frame, band), with the last real frame repeated over the padding: the end is no event."""
    X = problem.data.reshape(problem.valid.size, -1)
    frames = jnp.arange(len(X))
    last = jnp.where(problem.valid.ravel() > 0, frames, 0).max()
    return jnp.where(frames[:, None] <= last, X, X[last])


def cues(problem: Problem, phases: State) -> State:
    """What each bin of a magnitude spectrogram of mean one looks like."""
    X = _frames(problem)
    steady = running_mean(X, 5, 0)
    level = running_mean(steady, 9, 1)
    slow = jnp.log(running_mean(running_mean(steady, 7, 0), 11, 0))
    earlier = jnp.pad(steady, ((5, 0), (0, 0)), "edge")[:-5]
    later = jnp.pad(steady, ((0, 6), (0, 0)), "edge")[6:]
    peak = jnp.log(steady / level)
    usual = frame_mean(problem.data, problem.valid)
    found = {
        "peak": peak,  # over the neighbouring bands
        "high_peak": jnp.maximum(peak, 0),
        "level": jnp.log(level + 0.01) / 4,
        "burst": (jnp.log(running_mean(X, 3, 1)) - running_mean(slow, 3, 1))
        / 2,  # over the half second around
        "rise": jnp.tanh(jnp.log(steady / earlier) / 2),
        "fall": jnp.tanh(jnp.log(steady / later) / 2),
        "loudness": jnp.log(steady / usual + 0.1) / 2,  # over the band's mean
    }
    found |= {name: x.reshape(X.shape) for name, x in phases.items()}
    for name, frames, bands in (("steady", 5, 3), ("glide", 3, 3), ("click", 1, 7)):
        near, weight = (running_mean(running_mean(x, frames, 0), bands, 1) for x in (found[name] * X, X))
        found[f"{name}_near"] = 2 * near / weight
    return {name: x.reshape(problem.data.shape) for name, x in found.items()} | {"bias": jnp.ones(())}


def _onsets(p: Parameters, X: Array, valid: Array, grid: Grid) -> Array:
    """(segment, drum, frame): how sharply the level rises where each drum sounds, with mean one."""
    levels = grid.bump_means(X)
    logs = jnp.pad(jnp.log(levels + 0.1 * frame_mean(levels, valid) + 1e-6), ((1, 1), (0, 0)), "edge")
    strength = jnp.exp(matmul(grid.at_bumps, p["kit.onset"].T))
    rise = matmul(jnp.maximum(logs[2:] - logs[:-2], 0), strength).reshape(*valid.shape, -1) * valid[..., None]
    return (rise / (frame_mean(rise, valid) + 1e-3)).mT


def _kit(p: Parameters, X: Array, valid: Array, grid: Grid) -> Array:
    """The prior mean of each drum follows a power of the recording's mean rise in each band."""
    rise = grid.bump_means(frame_mean(jnp.maximum(jnp.diff(X, axis=0, prepend=X[:1]), 0), valid))
    spectra = matmul(p["kit.spectrum"], grid.at_bumps.T)
    spectra += matmul(p["kit.follows_rise"], grid.at_bumps.T) * jnp.log(4 * rise + 1e-5) / 4
    ages = np.linspace(0, 1, len(grid.lags), dtype=np.float32)[:, None]
    decay = p["kit.envelope"][..., None] - ages * matmul(p["kit.damping"], grid.at_bumps.T)[:, None]
    return jnp.exp(spectra[:, None] + decay) / 8


def _combs(p: Parameters, grid: Grid) -> Array:
    """(note, 1, band): one timbre at every pitch. Each sums to one."""
    partials = (grid.pitches[:, None] * np.arange(1, PARTIALS + 1, dtype=np.float32))[..., None]
    squared = jnp.exp(2 * p["note.width"]) + (grid.widths**2 + (0.06 * partials) ** 2) / 12
    heights = jnp.exp(
        p["note.partials"]
        - matmul(grid.at_pitches, p["note.damping"])[:, None]
        * np.log(np.arange(1, PARTIALS + 1, dtype=np.float32))
    )
    bells = jnp.exp(-((grid.frequencies - partials) ** 2) / (2 * squared))
    combs = (heights[..., None] * bells / jnp.sqrt(squared)).sum(axis=1)
    floor = jnp.exp(p["note.floor"]) / (1 + (grid.frequencies / 300) ** 2)
    combs = combs / combs.sum(axis=1, keepdims=True) + floor
    return (combs / combs.sum(axis=1, keepdims=True))[:, None]


def song_shape(p: Parameters, problem: Problem, grid: Grid, seen: State) -> Shape:
    """Its `precision` weights a KL divergence. `seen` holds the `cues`."""
    X, valid = _frames(problem), problem.valid
    importance = jnp.exp(grid.weighted(under(p, "importance"), seen))
    importance /= frame_mean(importance * problem.data, valid).mean()
    onsets = _onsets(p, X, valid, grid) + jnp.exp(p["kit.onset_floor"])[:, None]
    rate = onsets ** -p["kit.onset_power"][:, None]
    return Shape(
        bumps=jnp.asarray(grid.bumps),
        lags=jnp.asarray(grid.lags),
        knots={space: grid.knot_matrix(space, p[f"{space}.envelope"]) for space in KNOTS},
        precision=importance,
        cost={
            space: importance * 2 * jax.nn.sigmoid(grid.weighted(under(p, f"cost.{space}"), seen))
            for space in problem.subspaces
        },
        price=dict.fromkeys(problem.subspaces, jnp.ones(())),
        basis_scale={"common": _kit(p, X, valid, grid), "note": _combs(p, grid)},
        weight_rate={"common": rate},
        lead=LEAD,
        reach=tuple((space, reach) for space, (_, reach) in KNOTS.items()),
    )
