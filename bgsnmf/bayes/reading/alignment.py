"""Components have no order. Give all draws the same one, before any is averaged or compared."""

import numpy as np
from scipy.optimize import linear_sum_assignment

PASSES = 2


def best_order(overlap: np.ndarray) -> np.ndarray:
    """For each row, its column in the matching that has the most overlap."""
    return linear_sum_assignment(np.nan_to_num(overlap), maximize=True)[1]


def orders(components: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each draw, the order of its components that is nearest to the draws' mean.

    `components` is (draw, component, feature) with rows that sum to one, and `shares` is (draw,
    component, sample). Two components are compared by the Hellinger distance of their products, so
    those that are switched off take the places that are left.
    """
    roots = np.sqrt(components), np.sqrt(shares)
    reference = [each[-1] for each in roots]
    for _ in range(PASSES):
        overlap = np.multiply(
            *(mean @ each.swapaxes(1, 2) for mean, each in zip(reference, roots, strict=True))
        )
        order = np.array(list(map(best_order, overlap)))
        reference = [each[np.arange(len(order))[:, None], order].mean(axis=0) for each in roots]
    return order
