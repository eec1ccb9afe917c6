"""The stage that fits the bass's first mask and its pitch, on what the fitted mask of the drums leaves.

Of the second mask it has only the cues that need no waveform. `lines.py` adds the others.
"""

from functools import cache

import jax
import jax.numpy as jnp
import masks
from descent import Stage
from masks import GRID
from start import FIRST_PASS_OF_THE_BASS

from bgsnmf.song.lines import line
from bgsnmf.song.lines.evidence import of_the_model
from bgsnmf.song.lines.stems import followed
from bgsnmf.support.compiling import tuned_jit

BANDS = line.BASS.bands
FLOOR = 1e-3  # of the mixture's energy: an error below it hardly counts


@tuned_jit
def _prepared(p, key, found):
    problem, fit, drums = masks.fitted(p, key, found)
    data = found["data"].reshape(problem.valid.size, -1)
    return of_the_model(problem, fit, drums), {
        "product": found["bass"].reshape(data.shape)[:, :BANDS],
        "valid": problem.valid,
        "energy": found["energies"][1],
        "whole": (data**2 @ GRID.sizes).sum(),
    }


def cases(data, work, folds, values):
    """A function that draws a case."""

    @cache
    def case(fold, number):
        return _prepared(
            values, jax.random.key(number), masks.without_example(masks.case(data, work, fold, number))
        )

    return lambda rng: case(rng.choice(folds), rng.integers(masks.CASES))


def bass_loss(p, key, case):
    seen, truth = case
    own = {
        name: x for name, x in p.items() if name in FIRST_PASS_OF_THE_BASS or name.startswith("bass_line.")
    }
    share = followed(own, GRID, seen, truth["valid"], line.BASS)[0][0].mask
    change = (share * seen["masked"][:, :BANDS]) ** 2 - 2 * share * (1 - seen["drums"][:, :BANDS]) * truth[
        "product"
    ]
    error = jnp.maximum(truth["energy"] + (change @ GRID.sizes[:BANDS]).sum(), 0)
    return masks.decibels(error, truth["energy"], truth["whole"], FLOOR)


BASS = Stage("bass", ("bass",), bass_loss, 600, 6, 0.04)
