"""The size of a sample, which scales the prior of its weights."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


def cell_sums(values: Any, axis: int, units: Any = 1.0, power: int = 1) -> np.ndarray:
    """Σ |cell / unit| ** power over the cells that are not missing. The table is dense or CSR."""
    if not scipy.sparse.issparse(values):
        return np.nansum(np.abs(values / units) ** power, axis=axis)
    cells = np.nan_to_num(np.abs(values.data), copy=False)
    cells **= power
    table = scipy.sparse.csr_array((cells, values.indices, values.indptr), values.shape)
    scale = np.broadcast_to(units**-power, values.shape[1]).astype(cells.dtype)  # so that nothing is copied
    return (table @ scale if axis else table.sum(axis=0) * scale).astype(float)


def missing_cells(values: Any) -> Any:
    """True where a cell is NaN. It is dense or CSR, as the table is."""
    if not scipy.sparse.issparse(values):
        return np.isnan(values)
    places = np.flatnonzero(np.isnan(values.data))
    rows = np.searchsorted(values.indptr, places, "right") - 1
    return scipy.sparse.csr_array((np.ones(len(places), bool), (rows, values.indices[places])), values.shape)


def mean_sizes(values: Any, axis: int, units: Any = 1.0) -> np.ndarray:
    """The mean size of the cells along an axis. A line without any gets the mean of the others."""
    counts = values.shape[axis] - missing_cells(values).sum(axis=axis)
    means = cell_sums(values, axis, units) / np.maximum(counts, 1)
    return np.where(counts > 0, means, means.sum() / max(np.count_nonzero(counts), 1))


class SizeRule(NamedTuple):
    """What the size of any sample takes from the fitted table."""

    feature_levels: np.ndarray  # their mean is one
    usual: float  # the median of the samples' mean cells, which one huge sample cannot move
    units: Any

    @classmethod
    def of(cls, values: Any, units: Any = 1.0) -> "SizeRule":
        levels, means = mean_sizes(values, 0, units), mean_sizes(values, 1, units)
        levels = levels / levels.mean() if levels.any() else np.ones(len(levels))
        return cls(levels, float(np.median(means[means > 0])) if means.any() else 1.0, units)

    def sizes(self, values: Any, used: Any = True) -> np.ndarray:
        """Each sample's mean over all features, as if none were missing. Only the `used` features are read.

        A tenth of a usual cell is added, so that an empty sample has a size. A tiny sample gains no more
        than a tenth.
        """
        levels = self.feature_levels * used
        total = cell_sums(values, 1, np.where(used, self.units, np.inf))
        added = 0.1 * np.where(total > 0, np.minimum(total, self.usual), self.usual)
        return (total + added) / (levels.sum() - missing_cells(values) @ levels + 0.1)
