"""A warm-up step: a common basis that only one group uses becomes an individual basis of that group.

The model allows both, as each group has its own λ, but only the second reads as intended.
"""

import numpy as np

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import BASES, WEIGHTS, State
from bgsnmf.bayes.reading.summaries import Arrays

CONFINED = 0.8  # of a common basis's use. With so much in one group, it is not shared.


def regrouped(problem: Problem, factors: State) -> Arrays | None:
    """The factors with each such basis swapped for the group's weakest own one, or None if there is none."""
    if len(problem.subspaces) < 2 or problem.groups < 2:
        return None
    common_bases, own_bases, common_weights, own_weights = (
        np.array(factors[site]) for site in BASES + WEIGHTS
    )
    membership = np.eye(len(problem.data)) if problem.group is None else np.asarray(problem.group)
    frames = np.asarray(problem.valid).sum(axis=1) @ membership
    profile = np.asarray(problem.weight_profile("common"))[:, 0]

    def use(weights: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """(group, basis): how much of a frame each basis explains."""
        return np.einsum("lg,ljm,lm->gj", membership, weights, profile) * masses / frames[:, None]

    common_use, own_use = (
        use(common_weights, common_bases.sum(axis=(1, 2))),
        use(own_weights, own_bases.sum(axis=2)),
    )
    moved = False
    for j in range(problem.held_count("common"), common_use.shape[1]):
        group = common_use[:, j].argmax()
        k, inside = own_use[group].argmin(), membership[:, group] > 0
        if common_use[group, j] > max(
            CONFINED * common_use[:, j].sum(), own_use[group, k], 1e-3 * common_use[group].sum()
        ):
            moved, own_use[group, k] = True, common_use[group, j]
            common_weights[~inside, j] *= 1e-3 * common_bases[j].sum() / own_bases[group, k].sum()
            common_bases[j, 0], own_bases[group, k] = own_bases[group, k].copy(), common_bases[j, 0].copy()
            common_weights[inside, j], own_weights[inside, k] = (
                own_weights[inside, k],
                common_weights[inside, j],
            )
    arrays = common_bases, own_bases, common_weights, own_weights
    return dict(zip(BASES + WEIGHTS, arrays, strict=True)) if moved else None
