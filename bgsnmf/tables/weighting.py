"""The weights of samples on given components. Each sample is solved alone, without random numbers."""

import numpy as np

from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR, Cellwise

NEWTON_STEPS = 40
BATCH = 2**22  # values at once


def _solved(
    x: np.ndarray, components: np.ndarray, precision: np.ndarray, cells: Cellwise
) -> tuple[np.ndarray, np.ndarray]:
    """Under unit exponential priors. `components` is (sample, component, feature).

    With z = 1 / s at the answer, the steps are those of a primal-dual interior-point method on
    Σ log s − s + the log likelihood.
    """
    seen, x, identity = ~np.isnan(x), np.nan_to_num(x), np.eye(components.shape[1])
    s, z = np.ones((2, *components.shape[:2]))
    for _ in range(NEWTON_STEPS):
        mean = (s[:, None] @ components)[:, 0] + MEAN_FLOOR
        information = seen * cells.residual_weight(x, mean, precision)
        slope = (components @ (information * (x - mean))[..., None])[..., 0]
        if cells.counts:
            information *= np.maximum(x / mean, 0.5)  # nearer the true curvature, where a count is high
        curvature = (components * information[:, None]) @ components.mT * (1 + 1e-12 * identity)
        curvature += (z / s)[..., None] * identity
        ds = np.linalg.solve(curvature, (slope - 1 + 1 / s)[..., None])[..., 0]
        dz = (1 - z * ds) / s - z
        s, z = (
            a + d / np.maximum(1, (-d / a).max(axis=1, keepdims=True) / 0.95) for a, d in ((s, ds), (z, dz))
        )
        if (np.abs(ds) < 1e-9 * s).all():
            break
    return s, np.linalg.inv(curvature).diagonal(axis1=1, axis2=2)


def weights_of(
    values: np.ndarray, components: np.ndarray, means: np.ndarray, precision: np.ndarray, cells: Cellwise
) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the logarithms of each sample's weights, which lies near their mean, and their variance.

    `means` (sample, component) are those of the exponential priors. Where one is zero, so is the weight.
    """
    weights, variances = np.zeros((2, *means.shape))
    width = max((means > 0).sum(axis=1).max(), 1)
    used, step = (
        np.argsort(means == 0, axis=1, kind="stable")[:, :width],
        max(1, BATCH // (width * values.shape[1])),
    )
    for rows in (slice(start, start + step) for start in range(0, len(values), step)):
        unit = np.take_along_axis(means[rows], used[rows], 1)
        found, variance = _solved(
            values[rows], components[used[rows]] * unit[..., None], precision[rows], cells
        )
        np.put_along_axis(weights[rows], used[rows], found * unit, 1)
        np.put_along_axis(variances[rows], used[rows], variance * unit**2, 1)
    return weights, variances
