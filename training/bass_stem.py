"""The stage that fits the bass's mask, on what the fitted mask of the drums leaves."""

from functools import cache

import jax
import jax.numpy as jnp
import masks
from descent import Stage
from masks import GRID

from bgsnmf.song.lines.bass import BANDS, bass_mask, evidence
from bgsnmf.support.compiling import tuned_jit

FLOOR = 1e-3  # of the mixture's energy: an error below it hardly counts


@tuned_jit
def _prepared(p, key, found):
    problem, fit, drums = masks.fitted(p, key, found)
    data = found["data"].reshape(problem.valid.size, -1)
    return evidence(problem, fit, drums), {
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
    share = bass_mask(p, GRID, seen, truth["valid"])[:, :BANDS]
    change = (share * seen["rest"]) ** 2 - 2 * share * (1 - seen["drums"]) * truth["product"]
    error = jnp.maximum(truth["energy"] + (change @ GRID.sizes[:BANDS]).sum(), 0)
    return masks.decibels(error, truth["energy"], truth["whole"], FLOOR)


BASS = Stage("bass", ("bass",), bass_loss, 600, 6, 0.04)
