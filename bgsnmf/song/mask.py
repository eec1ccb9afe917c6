"""From the default model's two parts to the mask of the rhythmic stem."""

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.arrays import matmul
from bgsnmf.bayes.problem import Problem
from bgsnmf.compiling import tuned_jit
from bgsnmf.song.priors import Grid, frame_mean

# The terms of the mask's log odds, tuned like the priors. Profiles are over `priors.ANCHORS`.
EXPONENT = 1.15  # on the ratio of the parts; with this term alone it would be a Wiener mask
BIAS = (-0.06, 0.39, -0.6, -0.61, 0.6, 2.97)
# On data over model: what neither part fits, such as a gliding voice, is no drum.
UNEXPLAINED = (0.0, -0.71, -1.23, -0.5, -0.84, -1.85)
# Where little else plays the doubtful bins are drums too, and where there are hardly any drums they
# are not. These act on the ratio of the parts' energies, and on the drums' mean share of the bands.
DOMINANCE, COVERAGE = 0.38, 0.8
ALONE = 0.5  # added to the first once the drums outweigh the rest, which is rare in a mix
SCARCE, SCARCE_BELOW = 1.0, -2.7  # added to it once they are 12 dB below the rest


@tuned_jit
def drum_mask(problem: Problem, grid: Grid, common: Array, individual: Array) -> Array:
    """(segment, frame, band), from 0 to 1."""
    R, H, valid = common + 1e-6, individual + 1e-6, problem.valid
    energies = [matmul(frame_mean(part**2, valid), grid.sizes) for part in (R, H)]
    coverage = grid.bump_means(frame_mean(R, valid) / frame_mean(R + H, valid)).mean()
    balance = jnp.log(energies[0] / energies[1])
    overall = DOMINANCE * balance + ALONE * jnp.maximum(balance, 0) + COVERAGE * coverage
    overall += SCARCE * jnp.minimum(balance - SCARCE_BELOW, 0)
    excess = jnp.log((problem.data + 1e-3) / (R + H + 1e-3))
    local = EXPONENT * jnp.log(R / H) + grid.profile(UNEXPLAINED) * excess
    return jax.nn.sigmoid(local + grid.profile(BIAS) + overall)
