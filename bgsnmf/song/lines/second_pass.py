"""A second pass for the drums, once the bass and the voice are known: a gain from 0 to 2 in each bin."""

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.segments import State
from bgsnmf.song.grid import Grid, running_mean
from bgsnmf.song.lines.line_cues import LineCues
from bgsnmf.song.parameters import Parameters, under

PREFIX = "drums_again"


def drum_cues(bass: LineCues, voice: LineCues, seen: State, own: State) -> State:
    """`seen` is the evidence of what the drums left, and `own` that of the drums' stem."""

    def widened(values: Array) -> Array:
        return jnp.pad(values, ((0, 0), (0, own["left"].shape[1] - values.shape[1])))

    def against(share: Array) -> Array:
        drums, other = (running_mean(x, 3, 0) for x in (own["left"], widened(share) * seen["left"]))
        return other / (drums + other + 1e-6)

    voice_share = against(voice.mask * (1 - voice["taken"]))
    held = running_mean(own["held_briefly"] * own["left"], 3, 0) / (running_mean(own["left"], 3, 0) + 1e-6)
    return {
        "bias": jnp.ones(()),
        "bass": 2 * against(bass.mask),
        "voice_comb": 2 * widened(voice.comb) * voice_share,
        "held": held,
    }


def drum_gains(p: Parameters, grid: Grid, cues: State) -> Array:
    """A file that has no constants for it gives one everywhere."""
    return 2 * jax.nn.sigmoid(grid.weighted(under(p, PREFIX), cues) + 0 * cues["held"])
