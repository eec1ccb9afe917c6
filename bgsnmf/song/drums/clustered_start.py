"""The paper's start: a Gaussian mixture labels the frames, and k-means turns each label into bases."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import WEIGHTS, State
from bgsnmf.bayes.running.point_fit import movable, refitted
from bgsnmf.solvers.clustering import gaussian_mixture, kmeans
from bgsnmf.support.compiling import tuned_jit

WEIGHT_ITERATIONS = 20


def rhythmic_frames(frames: np.ndarray) -> np.ndarray:
    """Which frames (frame, feature) are rhythmic: those of the flatter, more suddenly rising class."""
    frames = frames + 1e-4
    rise = np.maximum(np.diff(frames, axis=0, prepend=frames[:1]), 0).sum(axis=1) / frames.sum(axis=1)
    flatness = np.log(frames).mean(axis=1) - np.log(frames.mean(axis=1))
    features = np.stack([rise, flatness], axis=1)
    features = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-9)
    score = features.sum(axis=1)
    labels = gaussian_mixture(features, (score > np.median(score)).astype(int), 2) == 1
    return labels if score @ labels >= 0 else ~labels


@tuned_jit
def _fit_weights(problem: Problem, bases: State) -> State:
    shapes = problem.site_shapes()
    weights = {site: jnp.full(shapes[site], 0.05) for site in WEIGHTS}
    moving = movable(problem) | dict.fromkeys(bases, jnp.zeros(()))
    return refitted(problem, bases | weights, {}, moving, WEIGHT_ITERATIONS).factors


def clustered_factors(
    key: jax.Array, problem: Problem, solos: Sequence[np.ndarray | None] = (None, None)
) -> State:
    """Common bases from all rhythmic frames, and each segment's from its harmonic ones.

    `solos` are frames in which only the one or the other plays, which then take their place.
    """
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    data = np.asarray(problem.data)
    valid = np.asarray(problem.valid) > 0
    rhythmic = np.zeros_like(valid)
    rhythmic[valid] = rhythmic_frames(data[valid])

    def centres(frames: np.ndarray, count: int) -> np.ndarray:
        return kmeans(frames if len(frames) else data[valid], count, rng)[0] + 1e-4

    harmonic = valid & ~rhythmic
    bases = {
        "common_bases": centres(data[rhythmic] if solos[0] is None else solos[0], problem.settings.common)[
            :, None
        ],
        "individual_bases": np.stack(
            [
                centres(x[on] if solos[1] is None else solos[1], problem.settings.individual)
                for x, on in zip(data, harmonic, strict=True)
            ]
        ),
    }
    return _fit_weights(problem, bases)
