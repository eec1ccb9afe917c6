"""The weights of new samples on given components. Each sample is solved alone, without random numbers."""

import numpy as np

from bgsnmf.bayes.likelihoods.cellwise import MEAN_FLOOR, Cellwise

NEWTON_STEPS = 40
BATCH = 2**22  # values at once


def weights_of(
    values: np.ndarray, components: np.ndarray, means: np.ndarray, precision: np.ndarray, kind: Cellwise
) -> np.ndarray:
    """The mode of the logarithms of each sample's weights, which lies near their posterior mean.

    `means` (sample, component) are those of the exponential priors. With z = 1 / s at the answer, the
    steps are those of a primal-dual interior-point method on Σ log s − s / means + the log likelihood.
    """
    step, found = max(1, BATCH // max(components.size, 1)), np.empty(means.shape)
    precision = np.broadcast_to(precision, values.shape)
    for rows in (slice(start, start + step) for start in range(0, len(values), step)):
        x, seen, unit = np.nan_to_num(values[rows]), ~np.isnan(values[rows]), means[rows]
        s, z = np.ones((2, *unit.shape))  # in units of the prior means
        for _ in range(NEWTON_STEPS):
            mean = (s * unit) @ components + MEAN_FLOOR
            information = seen / kind.variance(mean, precision[rows])
            slope = (information * (x - mean)) @ components.T * unit
            if kind.counts:
                information *= np.maximum(x / mean, 0.5)  # nearer the true curvature, where a count is high
            curvature = (components * information[:, None]) @ components.T * unit[:, None] * unit[..., None]
            curvature = curvature * (1 + 1e-12 * np.eye(len(components))) + (z / s)[..., None] * np.eye(
                len(components)
            )
            ds = np.linalg.solve(curvature, (slope - 1 + 1 / s)[..., None])[..., 0]
            dz = (1 - z * ds) / s - z
            s, z = (
                a + d / np.maximum(1, (-d / a).max(axis=1, keepdims=True, initial=0) / 0.95)
                for a, d in ((s, ds), (z, dz))
            )
        found[rows] = s * unit
    return found
