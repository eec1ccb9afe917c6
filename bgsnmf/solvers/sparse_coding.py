"""`sparse_code`: scale the problem, batch the frames, and retire each as it finishes."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bgsnmf.solvers import dense_coding, newton
from bgsnmf.support import checks
from bgsnmf.support.arrays import bucket, pad_to
from bgsnmf.support.compiling import entry, is_tracing
from bgsnmf.support.errors import InputError, InputWarning
from bgsnmf.support.parallel import thread_map
from bgsnmf.support.pytrees import pytree

METHODS = ("asna", *dense_coding.RULES)
BATCH = 32  # frames in one Newton step: their atoms stay in cache
DENSE_BATCH = 512
ADDITIONS = 16  # atoms tried in one step


@pytree
@dataclass(frozen=True, eq=False)
class SparseCode:
    """The weights (atoms, frames), and for each frame how the solver fared.

    `kkt_residual` is max |min(share, gradient)| over the atoms, where an atom's gradient is divided
    by its cost (its sum + sparsity), and its share is weight · cost over the frame's sum.
    """

    weights: np.ndarray
    kkt_residual: np.ndarray
    active: np.ndarray
    steps: np.ndarray
    converged: np.ndarray


def _active_set(frames: np.ndarray, atoms: Array, tolerance: float, limit: int) -> tuple[np.ndarray, ...]:
    count, additions = len(frames), min(ADDITIONS, len(atoms))
    chosen = np.zeros((count, 1), np.int32)
    weights = (frames.max(axis=1, keepdims=True) > 0).astype(np.float32)
    residual = np.zeros(count, np.float32)
    steps = np.zeros(count, int)
    going = np.flatnonzero(weights[:, 0])
    for rows in _batches(going):
        chosen[rows, 0] = np.asarray(newton.best_single_atom(pad_to(frames[rows], BATCH), atoms))[: len(rows)]

    def advance(rows: np.ndarray) -> np.ndarray:
        slots = bucket(np.count_nonzero(weights[rows], axis=1).max() + additions, ADDITIONS)
        padded = np.resize(rows, BATCH)
        active = newton.ActiveSet(chosen[padded, :slots], weights[padded, :slots])
        moved, before = newton.step(frames[padded], atoms, active, additions)
        residual[rows] = np.asarray(before)[: len(rows)]
        # A finished frame keeps the weights that its residual was measured on.
        more = np.flatnonzero((residual[rows] > tolerance) & (steps[rows] < limit))
        chosen[rows[more], :slots], weights[rows[more], :slots] = (np.asarray(part)[more] for part in moved)
        steps[rows[more]] += 1
        return rows[more]

    while len(going):
        sizes = np.count_nonzero(weights[going], axis=1)
        slots = max(weights.shape[1], bucket(sizes.max() + additions, ADDITIONS))
        chosen, weights = pad_to(chosen, slots, 1), pad_to(weights, slots, 1)
        # Frames with like numbers of atoms share a batch, so that few slots go unused.
        going = np.concatenate(thread_map(advance, _batches(going[np.argsort(-sizes, kind="stable")])))
    dense = np.zeros((count, len(atoms)), np.float32)
    frame, slot = np.nonzero(weights)
    dense[frame, chosen[frame, slot]] = weights[frame, slot]
    return dense, residual, steps


def _batches(rows: np.ndarray, size: int = BATCH) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _dense(
    frames: np.ndarray, atoms: Array, tolerance: float, limit: int, rule: str
) -> tuple[np.ndarray, ...]:
    size = min(DENSE_BATCH, len(frames))
    results: tuple[np.ndarray, ...] = (
        np.empty((len(frames), len(atoms)), np.float32),
        np.empty(len(frames)),
        np.empty(len(frames), int),
    )
    for rows in _batches(np.arange(len(frames)), size):
        parts = dense_coding.solve(pad_to(frames[rows], size), atoms, tolerance, limit, rule)
        for result, part in zip(results, parts, strict=True):
            result[rows] = np.asarray(part)[: len(rows)]
    return results


def _traced(frames: Array, atoms: Array, tolerance: Array, limit: int, method: str) -> tuple[Array, ...]:
    if method != "asna":
        return dense_coding.solve(frames, atoms, tolerance, limit, method)
    size, additions = min(BATCH, len(frames)), min(ADDITIONS, len(atoms))
    batches = jnp.pad(frames, ((0, -len(frames) % size), (0, 0))).reshape(-1, size, frames.shape[1])
    found = jax.lax.map(lambda batch: newton.solve(batch, atoms, tolerance, limit, additions), batches)
    return tuple(each.reshape(-1, *each.shape[2:])[: len(frames)] for each in found)


@entry
def sparse_code(
    X: ArrayLike,
    dictionary: ArrayLike,
    *,
    sparsity: float = 0.0,
    method: str = "asna",
    tolerance: float = 1e-4,
    max_steps: int = 1000,
) -> SparseCode:
    """For each column x of X, minimise KL(x | dictionary @ w) + sparsity · ‖w‖₁ over w ≥ 0.

    It works under `jit` and `vmap`. There it cannot warn, so read `converged`.

    Parameters
    ----------
    X : array
        Non-negative (features, frames). Features that no atom covers are left out.
    dictionary : array
        Non-negative (features, atoms), used at the scale given.
    sparsity : float
        The weight of the ℓ1 penalty.
    method : str
        "asna" (active-set Newton), "multiplicative" or "dna" (diagonalised Newton).
    tolerance : float
        A frame is finished when its KKT residual is at most this.
    max_steps : int
        The most steps for one frame. Frames that it stops cause a warning.

    Examples
    --------
    >>> sparse_code([[2.0], [0.0]], np.eye(2), sparsity=1.0).weights.round(3).tolist()
    [[1.0], [0.0]]
    """
    data, atoms = checks.traceable_matrix("X", X), checks.traceable_matrix("the dictionary", dictionary)
    if len(data) != len(atoms):
        raise InputError(f"X has {len(data)} rows, but the dictionary has {len(atoms)}")
    checks.count("the number of atoms", atoms.shape[1], 1, checks.MAX_ATOMS)
    checks.choice("method", method, METHODS)
    tolerance = checks.traceable_amount("tolerance", tolerance)
    max_steps = checks.count("max_steps", max_steps, 1, checks.MAX_SWEEPS)
    is_traced = is_tracing(data, atoms, sparsity, tolerance)
    xp = jnp if is_traced else np
    cost = atoms.sum(axis=0, dtype=float) + checks.traceable_amount("sparsity", sparsity)
    cost = xp.where(cost == 0, 1, cost)
    data = data.T * atoms.any(axis=1)
    totals = data.sum(axis=1, keepdims=True, dtype=float)
    frames = data / xp.where(totals == 0, 1, totals)
    scaled = atoms.T / cost[:, None]
    if is_traced:
        shares, kkt, taken = _traced(frames.astype(float), scaled.astype(float), tolerance, max_steps, method)
        return SparseCode((shares * totals / cost).T, kkt, (shares > 0).sum(axis=1), taken, kkt <= tolerance)  # type: ignore[arg-type]
    frames = np.ascontiguousarray(frames, np.float32)
    scaled = jnp.asarray(scaled.astype(np.float32, "C"))
    if method == "asna":
        weights, residual, steps = _active_set(frames, scaled, tolerance, max_steps)
    else:
        weights, residual, steps = _dense(frames, scaled, tolerance, max_steps, method)
    weights = weights.astype(data.dtype, copy=False)
    weights *= totals
    weights /= cost
    converged = residual <= tolerance
    if not converged.all():
        warnings.warn(
            f"{np.count_nonzero(~converged)} of {len(frames)} frames reached max_steps={max_steps} with a "
            f"KKT residual of up to {residual.max():.2g}; raise max_steps or tolerance",
            InputWarning,
            stacklevel=3,
        )
    return SparseCode(weights.T, residual, np.count_nonzero(weights, axis=1), steps, converged)
