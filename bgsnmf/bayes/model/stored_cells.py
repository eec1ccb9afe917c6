"""A large table as the variational method reads it: its stored cells, by rows and by columns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from bgsnmf.bayes.model.sample_sizes import missing_cells
from bgsnmf.support.arrays import AnyArray, bucket, einsum, matmul
from bgsnmf.support.devices import platform
from bgsnmf.support.pytrees import STATIC, pytree

# Cells at once. What is gathered for them stays in a CPU's cache, and an accelerator needs more to be busy.
CPU_BLOCK, ACCELERATOR_BLOCK = 2**15, 2**20
WIDTHS = 4, 64  # of a piece of a row
CellFunction = Callable[[Array, Array], Array]  # of the values of some cells, and of their fit
FEW_COMPONENTS = 15  # up to here, a CPU runs a sum that is written out faster than many tiny products


def _fit(gathered: Array, own: Array) -> Array:
    """(piece, cell), from (piece, cell, component) and (piece, component)."""
    if own.shape[1] > FEW_COMPONENTS:
        return einsum("pck,pk->pc", gathered, own)
    return jnp.asarray(sum(gathered[..., k] * own[:, None, k] for k in range(own.shape[1])))


@pytree
@dataclass(frozen=True)
class SparseRows:
    """Each row is cut into pieces of one width, which are padded with zeros. So one shape serves all rows."""

    columns: AnyArray  # (block, piece, cell)
    values: AnyArray
    rows: AnyArray  # (block, piece)
    count: int = field(metadata=STATIC)  # of the rows

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> "SparseRows":
        lengths = np.diff(matrix.indptr)
        width = int(np.clip(2 ** np.round(np.log2(lengths.mean() / 4 + 1e-9)), *WIDTHS))
        pieces = -(-lengths // width)
        block = CPU_BLOCK if platform() == "cpu" else ACCELERATOR_BLOCK
        per_block = min(block // width, bucket(int(pieces.sum())))
        shape = max(-(-int(pieces.sum()) // per_block), 1), per_block, width
        columns = np.zeros(np.prod(shape), np.int32)
        values = np.zeros(np.prod(shape), np.float32)
        # Each row's cells are followed by its padding.
        runs = np.stack([lengths, pieces * width - lengths], axis=1).ravel()
        is_cell = np.repeat(np.tile([True, False], len(lengths)), runs)
        columns[: len(is_cell)][is_cell], values[: len(is_cell)][is_cell] = matrix.indices, matrix.data
        rows = np.full(shape[0] * shape[1], len(lengths) - 1, np.int32)
        rows[: pieces.sum()] = np.repeat(np.arange(len(lengths)), pieces)
        cells = jnp.asarray(columns.reshape(shape)), jnp.asarray(values.reshape(shape))
        return cls(*cells, jnp.asarray(rows.reshape(shape[:2])), len(lengths))

    def _by_piece(self, own: Array, other: Array, reduce: Callable[[Array, Array, Array], Array]) -> Array:
        def block(arrays: tuple[Array, Array, Array]) -> Array:
            columns, values, rows = arrays
            gathered = other.at[columns].get(mode="promise_in_bounds")
            return reduce(values, _fit(gathered, own[rows]), gathered)

        found = jax.lax.map(block, (self.columns, self.values, self.rows))
        flat = found.reshape(self.rows.size, *found.shape[2:])
        return jax.ops.segment_sum(flat, self.rows.ravel(), self.count, indices_are_sorted=True)

    def products(self, own: Array, other: Array, weight: CellFunction, column: Any = None) -> Array:
        """For each row, Σ weight(value, own · other) · other over its cells. A weight must be zero at zero.

        With `column`, that component of `other` multiplies the weights.
        """

        def reduce(values: Array, fit: Array, gathered: Array) -> Array:
            weights = weight(values, fit) * (1 if column is None else gathered[..., column])
            return jnp.asarray(sum(weights[:, c, None] * gathered[:, c] for c in range(weights.shape[1])))

        return self._by_piece(own, other, reduce)

    def totals(self, own: Array, other: Array, term: CellFunction) -> Array:
        """For each row, Σ term(value, own · other) over its cells."""
        return self._by_piece(
            own, other, lambda values, fit, _: matmul(term(values, fit), jnp.ones(fit.shape[1]))
        )

    def times(self, own: Array, other: Array) -> Array:
        """The matrix times `other`."""
        return self.products(own, other, lambda values, fit: values)


@pytree
@dataclass(frozen=True)
class DenseRows:
    """A dense table, which Gaussian noise only needs to multiply."""

    values: AnyArray
    transposed: bool = field(metadata=STATIC)

    def times(self, own: Array, other: Array) -> Array:
        return matmul(other.T, self.values).T if self.transposed else matmul(self.values, other)


class Side(NamedTuple):
    """The table by its samples, or by its features."""

    cells: Any  # SparseRows or DenseRows, with zero where a cell is missing
    missing: SparseRows | None  # one where a cell is missing


def _sparse_rows(matrix: Any) -> list[SparseRows]:
    return [SparseRows.of(matrix), SparseRows.of(matrix.T.tocsr())]


def sides_of(values: Any, units: np.ndarray, keep_dense: bool) -> list[Side]:
    """By samples, and by features. `values` is dense or CSR, with NaN where missing."""
    gaps = scipy.sparse.csr_array(missing_cells(values))
    cells: list[Any]
    if keep_dense and not scipy.sparse.issparse(values):
        table = jnp.asarray(np.nan_to_num(values / units), float)
        cells = [DenseRows(table, False), DenseRows(table, True)]
    else:
        stored = scipy.sparse.csr_array(values, dtype=np.float32)
        if gaps.nnz or (units != 1).any():
            scaled = np.nan_to_num(stored.data) / units.astype(np.float32)[stored.indices]
            stored = scipy.sparse.csr_array((scaled, stored.indices, stored.indptr), stored.shape)
        cells = _sparse_rows(stored)
    return list(map(Side, cells, _sparse_rows(gaps) if gaps.nnz else [None, None]))
