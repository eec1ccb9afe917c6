"""The bass's share of what the drums leave: a first mask from levels, and a second that knows its line."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.song.drums.point_fit import PointFit
from bgsnmf.song.grid import Grid, running_mean, soft_log_ratio
from bgsnmf.song.lines.bass_line import line_cues
from bgsnmf.song.parameters import Parameters, under
from bgsnmf.support.arrays import matmul

BANDS = 120  # up to about 2 kHz; the stem has nothing above
# A profile's anchors in Hz, by the number of its values.
ANCHORS = {3: (60, 170, 500), 4: (45, 100, 200, 500), 6: (35, 60, 100, 170, 300, 800)}


def evidence(problem: Problem, fit: PointFit, drums: Array) -> State:
    """All that the bass's mask takes from a block with the mask `drums`, as (frame, band)."""
    notes = fit.parts["note"] / (fit.parts["note"] + fit.parts["individual"] + 1e-6)
    found = {name: fit.cues[name] for name in ("peak", "level", "burst", "loudness", "centred")}
    found |= {"rest": (1 - drums) * problem.data, "drums": drums, "notes": notes}
    return {name: x.reshape(problem.valid.size, -1)[:, :BANDS] for name, x in found.items()}


def _level_cues(power: Array, depth: Array, centred: Array, valid: Array) -> State:
    """`depth` weights the bands that make up the bass's level."""

    def mean(values: Array) -> Array:
        return matmul(valid, values) / valid.sum()

    below = jnp.cumsum(power, axis=1)
    usual = mean(power)
    now = matmul(power, depth)[:, None]
    own = jnp.sqrt(running_mean(power, 3, 1)) - jnp.sqrt(usual)
    line = jnp.sqrt(now) - mean(jnp.sqrt(now))
    return {
        "bias": jnp.ones(()),
        "lowest": power / (below - 0.7 * power + 1e-6) / 3,  # nothing sounds beneath a bass
        "over_bass": soft_log_ratio(power, now, 1e-3) / 4,
        "band_over_bass": soft_log_ratio(usual, mean(now), 1e-3) / 4,
        "bass_now": soft_log_ratio(now, below[:, -1:], 1e-3) / 3,
        "bass_ever": soft_log_ratio(mean(now), usual.sum(), 1e-4) / 3,
        "with_bass": mean(own * line) / jnp.sqrt(mean(own**2) * mean(line**2) + 1e-12),
        "centred": jnp.log(1.01 - centred) / 3,
        "band_centred": jnp.log(1.01 - mean(centred * power) / usual) / 3,
    }


def bass_mask(p: Parameters, grid: Grid, seen: State, valid: Array) -> Array:
    """(frame, band), from the `evidence`."""
    hz, valid = grid.frequencies[:BANDS], valid.ravel()

    def profile(values: Array) -> Array:
        return jnp.interp(jnp.log1p(hz), np.log(ANCHORS[len(values)]), values)

    def odds(prefix: str, cues: State) -> Array:
        return jnp.asarray(sum(profile(values) * cues[name] for name, values in under(p, prefix).items()))

    power = running_mean(seen["rest"] ** 2, 5, 0) + 1e-6
    depth = jnp.exp(profile(p["bass_line.depth"])) * grid.at_bands[:BANDS, :4].sum(axis=1)
    cues = seen | _level_cues(power * grid.sizes[:BANDS], depth, seen["centred"], valid)
    first, rest = odds("bass", cues), jnp.sqrt(power)
    cues |= line_cues(p, hz, grid.widths[:BANDS], rest, jax.nn.sigmoid(first) * rest, valid)
    cues |= {"first": first / 3, "comb_peak": cues["comb"] * cues["peak"]}
    mask = jax.nn.sigmoid(first + odds("bass_again", cues))
    return jnp.pad(mask, ((0, 0), (0, len(grid.sizes) - len(hz))))
