"""Take the lines out of what the drums leave."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.model.segments import State
from bgsnmf.song.grid import Grid
from bgsnmf.song.lines import second_pass
from bgsnmf.song.lines.evidence import of_a_stem
from bgsnmf.song.lines.line import LINES, Line
from bgsnmf.song.lines.line_cues import LineCues
from bgsnmf.song.parameters import Parameters
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.support.compiling import tuned_jit


def followed(
    p: Parameters, grid: Grid, seen: State, valid: Array, last: Line
) -> list[tuple[LineCues, Array]]:
    """The lines up to the `last`, each with its share of all that the drums left."""
    taken, found = jnp.zeros_like(seen["masked"]), []
    for line in LINES[: LINES.index(last) + 1]:
        cues = LineCues(line, p, grid, seen, taken, valid)
        share = jnp.pad(cues.mask, ((0, 0), (0, taken.shape[1] - len(cues.hz)))) * (1 - taken)
        found.append((cues, share))
        taken += share
    return found


@partial(tuned_jit, static_argnames="lines")
def line_masks(
    p: Parameters, grid: Grid, seen: State, of_drums: State | None, valid: Array, lines: tuple[Line, ...]
) -> tuple[Array, Array | None]:
    """(line, frame, band), and the drums' gains if their evidence is given.

    A line that is not asked for is still followed, so that a later one does not take it.
    """
    found = followed(p, grid, seen, valid, lines[-1])
    masks = jnp.stack([share for cues, share in found if cues.line in lines])
    if of_drums is None:
        return masks, None
    return masks, second_pass.drum_gains(
        p, grid, second_pass.drum_cues(found[0][0], found[1][0], seen, of_drums)
    )


def with_lines(
    p: Parameters,
    grid: Grid,
    lines: tuple[Line, ...],
    mixture: Spectrogram,
    stems: np.ndarray,
    seen: State,
    valid: Array,
    scale: float,
) -> np.ndarray:
    """From the drums and the rest, those two and then the lines. With all lines, the drums get a second pass.

    `seen` is the evidence of the model, whose data was divided by `scale`.
    """
    drums, rest = (replace(mixture, audio=stem) for stem in stems)
    of_drums = of_a_stem(drums, scale, valid.size) if lines == LINES else None
    masks, gains = line_masks(p, grid, seen | of_a_stem(rest, scale, valid.size), of_drums, valid, lines)
    if gains is not None:
        returned = drums.split(1 - np.asarray(gains))[0]
        stems, rest = stems + [[[-1]], [[1]]] * returned[None], replace(mixture, audio=stems[1] + returned)
    *taken, other = rest.split(*np.asarray(masks))
    return np.stack([stems[0], other, *taken], dtype=other.dtype)
