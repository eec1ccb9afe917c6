"""The likelihood of samples as a function of their weights, given the components. It is NumPy, in float64."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR, Cellwise


@dataclass(frozen=True, eq=False)
class SampleLikelihood(ABC):
    """Weights are (sample, component). Each sample's figures depend on its own cells alone."""

    values: Any  # (sample, feature), with NaN where missing
    profiles: np.ndarray  # (component, feature)
    precision: np.ndarray  # of the noise
    cells: Cellwise

    @abstractmethod
    def part(self, rows: Any) -> "SampleLikelihood":
        """That of some of the samples."""

    @abstractmethod
    def log_kernel(self, weights: np.ndarray) -> np.ndarray:
        """(sample,): the part of the log likelihood that depends on the weights."""

    @abstractmethod
    def log_peak(self) -> float:
        """The rest of it, for all samples together."""

    @abstractmethod
    def slope(self, weights: np.ndarray) -> np.ndarray:
        """(sample, component): the gradient."""

    @abstractmethod
    def curvature(self, weights: np.ndarray) -> np.ndarray:
        """(sample, component, component): minus the Hessian, or a matrix near it that is never indefinite."""

    def _gram(self, cell_weights: Any) -> np.ndarray:
        """For each sample, Σ weight · profile profileᵀ over its cells."""
        count = len(self.profiles)
        gram = np.empty((cell_weights.shape[0], count, count))
        for k, profile in enumerate(self.profiles):
            gram[:, k, k:] = gram[:, k:, k] = cell_weights @ (self.profiles[k:] * profile).T
        return gram


class _Dense(SampleLikelihood):
    """The precision is that of each cell."""

    def part(self, rows: Any) -> SampleLikelihood:
        return replace(self, values=self.values[rows], precision=self.precision[rows])

    def _of_seen(self, function: Any, weights: np.ndarray) -> np.ndarray:
        found = function(self.values, weights @ self.profiles + MEAN_FLOOR, self.precision)
        return np.where(np.isnan(self.values), 0, found)

    def log_kernel(self, weights: np.ndarray) -> np.ndarray:
        return self._of_seen(self.cells.log_kernel, weights).sum(axis=1)

    def log_peak(self) -> float:
        seen = ~np.isnan(self.values)
        return float(self.cells.log_peak(self.values[seen], self.precision[seen]).sum())

    def slope(self, weights: np.ndarray) -> np.ndarray:
        return self._of_seen(self.cells.cell_slope, weights) @ self.profiles.T

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        return self._gram(self._of_seen(self.cells.cell_curvature, weights))


class _Sparse(SampleLikelihood):
    """Each figure is that of a sample of zeros, put right at the stored cells.

    The log density of a zero must be quadratic in its mean. The precision is that of each feature.
    """

    def part(self, rows: Any) -> SampleLikelihood:
        return replace(self, values=self.values[rows])

    def _at_zero(self) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the curvature that a sample of zeros has, at weights of zero."""
        zeros = np.zeros(self.values.shape[1])
        slope = self.cells.cell_slope(zeros, zeros + 1e-100, self.precision)
        curvature = self.cells.cell_curvature(zeros, zeros + 1, self.precision)
        return self.profiles @ slope, self.profiles * curvature @ self.profiles.T

    def _corrections(self, function: Any, weights: np.ndarray) -> scipy.sparse.csr_array:
        table = self.values
        own = np.repeat(weights, np.diff(table.indptr), axis=0)
        means = np.einsum("ck,ck->c", own, np.ascontiguousarray(self.profiles.T)[table.indices]) + MEAN_FLOOR
        precision = self.precision[table.indices]
        stored = np.where(np.isnan(table.data), 0, function(table.data, means, precision))
        change = stored - function(np.zeros(()), means, precision)
        return scipy.sparse.csr_array((change, table.indices, table.indptr), table.shape)

    def log_kernel(self, weights: np.ndarray) -> np.ndarray:
        slope, curvature = self._at_zero()
        of_zeros = weights @ slope - (weights @ curvature * weights).sum(axis=1) / 2
        return of_zeros + self._corrections(self.cells.log_kernel, weights).sum(axis=1)

    def log_peak(self) -> float:
        table, seen = self.values, ~np.isnan(self.values.data)
        zeros = table.shape[0] - np.bincount(table.indices, minlength=table.shape[1])
        stored = self.cells.log_peak(table.data[seen], self.precision[table.indices[seen]])
        return float(zeros @ self.cells.log_peak(0.0 * zeros, self.precision) + stored.sum())

    def slope(self, weights: np.ndarray) -> np.ndarray:
        slope, curvature = self._at_zero()
        return (
            slope - weights @ curvature + self._corrections(self.cells.cell_slope, weights) @ self.profiles.T
        )

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        return self._at_zero()[1] + self._gram(self._corrections(self.cells.cell_curvature, weights))


def sample_likelihood(values: Any, profiles: np.ndarray, precision: Any, cells: Cellwise) -> SampleLikelihood:
    """For dense or CSR values. With CSR, all samples must have the same precision."""
    precision = np.broadcast_to(precision, values.shape)
    if scipy.sparse.issparse(values):
        return _Sparse(values, profiles, precision[0], cells)
    return _Dense(values, profiles, precision, cells)
