"""From the default model's two parts to the mask of the rhythmic stem."""

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.arrays import matmul
from bgsnmf.bayes.drum_priors import Grid, frame_mean
from bgsnmf.bayes.problem import Problem

# Terms of the mask's log odds, tuned with the priors. Profiles are over `drum_priors.ANCHORS`.
EXPONENT = 1.2  # on the ratio of the parts
BIAS = (1.2, 0.58, -0.02, -0.27, 0.31, 2.57)
UNEXPLAINED = (-0.02, -0.57, -0.94, -0.54, -0.99, -0.96)  # on data over model: a glide is not a drum
# On the ratio of the parts' energies, and on the drums' mean share of the bands. Where little else
# plays the doubtful bins are drums too, and where there are hardly any drums they are not.
DOMINANCE, COVERAGE = 0.31, 1.1


@jax.jit
def drum_mask(problem: Problem, grid: Grid, common: Array, individual: Array) -> Array:
    """(segment, frame, band), from 0 to 1."""
    R, H, valid = common + 1e-6, individual + 1e-6, problem.valid
    energies = [matmul(frame_mean(part**2, valid), grid.sizes) for part in (R, H)]
    coverage = grid.bump_means(frame_mean(R, valid) / frame_mean(R + H, valid)).mean()
    overall = DOMINANCE * jnp.log(energies[0] / energies[1]) + COVERAGE * coverage
    excess = jnp.log((problem.data + 1e-3) / (R + H + 1e-3))
    return jax.nn.sigmoid(EXPONENT * jnp.log(R / H) + grid.profile(BIAS) + grid.profile(UNEXPLAINED) * excess + overall)
