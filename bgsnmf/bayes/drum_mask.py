"""From the default model's two parts to the mask of the rhythmic stem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.arrays import matmul
from bgsnmf.bayes.drum_priors import Grid, frame_mean
from bgsnmf.bayes.problem import Problem


class MaskRule(NamedTuple):
    """The terms of the mask's log odds, tuned like the priors. Profiles are over `drum_priors.ANCHORS`.

    With an exponent alone this is a Wiener mask.
    """

    exponent: float  # on the ratio of the parts
    bias: tuple[float, ...]
    unexplained: tuple[float, ...]  # on data over model: what neither part fits, such as a glide, is no drum
    # Where little else plays the doubtful bins are drums too, and where there are hardly any drums
    # they are not. These act on the ratio of the parts' energies, and on the drums' share of the bands.
    dominance: float
    coverage: float


POINT_RULE = MaskRule(1.15, (0.49, 0.94, -0.05, -0.06, 0.78, 2.97), (0.0, -0.71, -1.23, -0.5, -0.84, -1.85), 0.38, 0.8)
POSTERIOR_RULE = POINT_RULE


@jax.jit
def drum_mask(problem: Problem, grid: Grid, common: Array, individual: Array, rule: MaskRule) -> Array:
    """(segment, frame, band), from 0 to 1."""
    R, H, valid = common + 1e-6, individual + 1e-6, problem.valid
    energies = [matmul(frame_mean(part**2, valid), grid.sizes) for part in (R, H)]
    coverage = grid.bump_means(frame_mean(R, valid) / frame_mean(R + H, valid)).mean()
    overall = rule.dominance * jnp.log(energies[0] / energies[1]) + rule.coverage * coverage
    excess = jnp.log((problem.data + 1e-3) / (R + H + 1e-3))
    local = rule.exponent * jnp.log(R / H) + grid.profile(rule.unexplained) * excess
    return jax.nn.sigmoid(local + grid.profile(rule.bias) + overall)
