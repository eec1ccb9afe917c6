"""Clustering of frames: k-means under the KL or the Euclidean distance, and a Gaussian mixture."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.support.arrays import bucket, matmul, pad_to

BATCH = 2048  # points whose distances to all centres are held at once


@partial(jax.jit, static_argnames="kl")
def assign(points: Array, centres: Array, kl: bool) -> Array:
    """Each point's nearest centre. Under KL, a centre is first scaled to the point's sum."""
    if kl:
        shapes = centres / (centres.sum(axis=1, keepdims=True) + 1e-30)
        return matmul(points, jnp.log(shapes + 1e-12).T).argmax(axis=1)
    return (matmul(points, centres.T) - (centres**2).sum(axis=1) / 2).argmax(axis=1)


def kmeans(
    points: np.ndarray, count: int, rng: np.random.Generator, *, kl: bool = False, iterations: int = 20
) -> tuple[np.ndarray, np.ndarray]:
    """Cluster the rows of `points`. Return the centres and each point's label.

    It starts from random points, and a cluster that empties keeps its centre.
    """
    from scipy.sparse import csr_array

    points = points.astype(np.float32, copy=False)
    centres = points[rng.choice(len(points), count, replace=count > len(points))]
    size = min(BATCH, bucket(len(points)))
    labels = np.full(len(points), -1)
    for _ in range(iterations):
        batches = (pad_to(points[start : start + size], size) for start in range(0, len(points), size))
        nearest = np.concatenate([assign(batch, centres, kl) for batch in batches])[: len(points)]
        if (nearest == labels).all():
            break
        labels = nearest
        ones = np.ones(len(points), np.float32)
        members = csr_array((ones, (labels, np.arange(len(points)))), (count, len(points)))
        sizes = (members @ ones)[:, None]
        centres = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres)
    return centres, labels


def fitted_gaussians(points: np.ndarray, belief: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """EM's M step: the share, the means and the variances of each class."""
    sizes = belief.sum(axis=0)[:, None] + 1e-9
    means = belief.T @ points / sizes
    variances = np.maximum(belief.T @ points**2 / sizes - means**2, 0) + 1e-3 * points.var(axis=0) + 1e-12
    return sizes[:, 0] / len(points), means, variances


def memberships(
    points: np.ndarray, shares: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """EM's E step: the probability of each class, for each point."""
    distance = ((points[:, None] - means) ** 2 / variances + np.log(variances)).sum(axis=2)
    score = np.log(shares) - distance / 2
    belief = np.exp(score - score.max(axis=1, keepdims=True))
    return belief / belief.sum(axis=1, keepdims=True)


def gaussian_mixture(points: np.ndarray, labels: np.ndarray, count: int, iterations: int = 30) -> np.ndarray:
    """Refine `labels` by EM on a mixture of `count` Gaussians with diagonal covariance."""
    belief = np.eye(count)[labels]
    for _ in range(iterations):
        belief = memberships(points, *fitted_gaussians(points, belief))
    return belief.argmax(axis=1)
