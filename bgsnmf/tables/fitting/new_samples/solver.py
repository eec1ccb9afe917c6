"""The one solver for the weights of samples on given components. Each sample is solved alone, to a tolerance.

It finds the mode of the weights' logarithms, which lies near their mean, by a primal-dual interior-point
method: under a gamma prior, the density of a logarithm has a barrier at zero.
"""

from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.model.sample_likelihood import SampleLikelihood
from bgsnmf.bayes.model.weights_prior import weights_prior
from bgsnmf.support.parallel import stop_if_cancelled

TOLERANCE = 1e-9  # of the rise in the log density that a Newton step promises
MOST_STEPS = 200
MOST_HALVINGS = 12  # of a step that does not raise the density. After those, rounding hides any rise.
TO_THE_EDGE = 0.95  # the share of the way to zero that a step may go


class Mode(NamedTuple):
    weights: np.ndarray  # (sample, component)
    covariance: np.ndarray  # (sample, component, component), from the curvature there

    @property
    def variance(self) -> np.ndarray:
        return self.covariance.diagonal(axis1=1, axis2=2)


class _Objective:
    """The log density of the logarithms, as a function of s: each weight over its prior mean."""

    def __init__(self, likelihood: SampleLikelihood, means: np.ndarray, shape: np.ndarray) -> None:
        self.likelihood, self.means, self.shape = likelihood, means, shape
        self.prior = weights_prior(shape, 1.0)

    def part(self, rows: np.ndarray) -> "_Objective":
        return self if rows.all() else _Objective(self.likelihood.part(rows), self.means[rows], self.shape)

    def value(self, s: np.ndarray) -> np.ndarray:
        of_prior = self.prior.shape * np.log(s) - self.prior.rate * s
        return self.likelihood.log_kernel(s * self.means) + of_prior.sum(axis=1)

    def slope(self, s: np.ndarray) -> np.ndarray:
        return self.likelihood.slope(s * self.means) * self.means + self.prior.shape / s - self.prior.rate

    def curvature(self, s: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """The dual stands for shape / s, and equals it at the answer."""
        identity = np.eye(s.shape[1])
        curvature = self.likelihood.curvature(s * self.means) * self.means[:, :, None] * self.means[:, None]
        return curvature * (1 + 1e-12 * identity) + (dual / s)[..., None] * identity


def _inside(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The step, shortened so that the values stay above zero."""
    return step / np.maximum(1, (-step / values).max(axis=1, keepdims=True) / TO_THE_EDGE)


def _uphill(
    objective: _Objective, s: np.ndarray, value: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve each sample's step until its density rises. If that never happens, the sample stays."""
    s, value, trying = s.copy(), value.copy(), np.ones(len(s), bool)
    for halvings in range(MOST_HALVINGS):
        rows = np.flatnonzero(trying)
        trial = s[rows] + step[rows] / 2**halvings
        new = objective.part(trying).value(trial)
        has_risen = new > value[rows]
        s[rows[has_risen]], value[rows[has_risen]] = trial[has_risen], new[has_risen]
        trying[rows[has_risen]] = False
        if not trying.any():
            break
    return s, value


def solve(
    likelihood: SampleLikelihood, means: np.ndarray, shape: np.ndarray, steps: int = MOST_STEPS
) -> Mode:
    """`means` (sample, component) are those of the prior, and `shape` (component,) is its shape.

    Where a mean is zero, so is the weight.
    """
    objective = _Objective(likelihood, means, shape)
    answer = np.ones(means.shape)
    covariance = np.empty((*means.shape, means.shape[1]))
    rows = np.arange(len(means))  # those that are not finished, of which the other arrays are
    s, dual = answer.copy(), answer * shape
    value = objective.value(s)
    for _ in range(steps):
        stop_if_cancelled()
        slope = objective.slope(s)
        covariance[rows] = np.linalg.inv(objective.curvature(s, dual))
        step = (covariance[rows] @ slope[..., None])[..., 0]
        dual = dual + _inside(dual, (shape - dual * step) / s - dual)
        is_open = (slope * step).sum(axis=1) > TOLERANCE
        if not is_open.any():
            break
        objective = objective.part(is_open)
        rows, s, dual, value, step = (x[is_open] for x in (rows, s, dual, value, step))
        s, new_value = _uphill(objective, s, value, _inside(s, step))
        answer[rows], has_risen = s, new_value > value
        if not has_risen.any():
            break
        objective = objective.part(has_risen)
        rows, s, dual, value = (x[has_risen] for x in (rows, s, dual, new_value))
    return Mode(answer * means, covariance * means[:, :, None] * means[:, None])
