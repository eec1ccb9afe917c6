"""`nmf`: the multiplicative updates for plain matrices, with checks, a start and a result."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from bgsnmf.solvers.divergences import DIVERGENCES
from bgsnmf.solvers.multiplicative import Factors, descend
from bgsnmf.solvers.penalties import Penalty
from bgsnmf.support import checks
from bgsnmf.support.arrays import AnyArray, quotient, unit_mean
from bgsnmf.support.compiling import entry, is_tracing
from bgsnmf.support.errors import InputError
from bgsnmf.support.pytrees import pytree


@pytree
@dataclass(frozen=True, eq=False)
class Factorisation:
    """X ≈ atoms @ weights. Under a transformation of JAX, every field is a JAX array."""

    atoms: AnyArray
    weights: AnyArray
    # For X at mean 1: at the start, then every `check_every` iterations. Traced, it ends in NaN after a stop.
    objective: AnyArray
    iterations: Any
    converged: Any

    @property
    def stopped(self) -> Any:
        """ "converged" or "iteration limit"."""
        return np.where(self.converged, "converged", "iteration limit").tolist()


def _kind(data: AnyArray) -> Any:
    return np.float32 if isinstance(data, np.ndarray) else data.dtype


def random_atoms(rng: np.random.Generator, data: np.ndarray, count: int) -> np.ndarray:
    """The data's mean column times noise; each atom sums to one."""
    profile = data.mean(axis=1, keepdims=True) + 1e-6
    atoms = profile * rng.uniform(0.1, 1.9, (len(data), count))
    return (atoms / atoms.sum(axis=0)).astype(_kind(data))


def random_weights(rng: np.random.Generator, data: np.ndarray, count: int) -> np.ndarray:
    """Each frame's sum, shared unevenly among the atoms. A frame of zeros gets zeros."""
    shares = rng.uniform(0.5, 1.5, (data.shape[1], count)).T
    return (shares * data.sum(axis=0) / count).astype(_kind(data))


def _free_mask(free: ArrayLike | None, count: int, default: bool) -> np.ndarray:
    if checks.is_traced(free):
        raise InputError("free must be known when the code is traced: make it with NumPy, or as a list")
    mask = np.asarray(default if free is None else free)
    if mask.dtype != bool or mask.shape not in ((), (count,)):
        raise InputError(f"free must be True, False, or one of those for each of the {count} atoms")
    return np.broadcast_to(mask, count)


@entry
def nmf(
    X: ArrayLike,
    atoms: int | ArrayLike,
    *,
    free: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    divergence: str = "kl",
    penalty: Penalty | Sequence[Penalty] = (),
    iterations: int = 200,
    tolerance: float = 1e-5,
    check_every: int = 10,
    exponent: float | None = None,
    seed: int = 0,
) -> Factorisation:
    """Minimise D(X | atoms @ weights) plus penalties, by multiplicative updates.

    It works under `jit`, `vmap` and `grad`, in X, the atoms, the weights and the penalties' numbers. Traced
    values cannot be checked, so a negative one gives NaN.

    Parameters
    ----------
    X : array
        Non-negative (features, frames). Masked cells take no part.
    atoms : int or array
        How many atoms to learn, or a (features, atoms) matrix.
    free : array, optional
        Which atoms may change: one bool, or one each. A matrix of atoms is fixed by default.
    weights : array, optional
        The weights to start from; random by default.
    divergence : str
        "is", "kl" or "euclidean".
    penalty : Penalty or Sequence[Penalty]
        One penalty, or several to add. See `L1`, `GroupSparsity` and `FrameSparsity`.
    iterations : int
        The most iterations to run.
    tolerance : float
        Stop when the objective moves by less than this share between two checks.
    check_every : int
        Iterations between evaluations of the objective.
    exponent : float, optional
        The power of each update: ½ for "is" and 1 for the others by default.
    seed : int
        Seeds the random start.

    Examples
    --------
    >>> nmf(np.ones((6, 20)), 2).weights.shape
    (2, 20)
    """
    penalties = tuple(penalty) if isinstance(penalty, list | tuple) else (penalty,)
    is_traced = is_tracing(X, atoms, weights, penalties, tolerance)
    xp, divided = (jnp, quotient) if is_traced else (np, np.divide)

    def matrix(name: str, value: Any) -> AnyArray:
        checked = checks.traceable_matrix(name, value)
        return jnp.asarray(checked, float) if is_traced else checked

    X, seen = (X, None) if checks.is_traced(X) else checks.gappy_matrix("X", X)
    data, scale = unit_mean(matrix("X", X) if is_traced else X)
    rng = np.random.default_rng(checks.seed(seed))
    learn = isinstance(atoms, numbers.Number)
    if learn:
        given = random_atoms(rng, data, checks.count("atoms", atoms, 1, checks.MAX_ATOMS))
    else:
        given = matrix("atoms", atoms)
    count = checks.count("the number of atoms", given.shape[1], 1, checks.MAX_ATOMS)
    if len(given) != len(data):
        raise InputError(f"X has {len(data)} rows, but the atoms have {len(given)}")
    sums = given.sum(axis=0, dtype=float)
    is_used, sums = sums != 0, xp.where(sums == 0, 1, sums)
    if weights is None:
        start = random_weights(rng, data, count)
    else:
        start = matrix("weights", weights)
        if start.shape != (count, data.shape[1]):
            raise InputError(f"weights must have the shape {(count, data.shape[1])}, not {start.shape}")
        start = start * divided(sums[:, None], scale)
    for each in penalties:
        if not isinstance(each, Penalty):
            raise InputError(f"penalty must be L1, GroupSparsity, FrameSparsity or a list, not {each!r}")
        each.check(count)
    mask = _free_mask(free, count, learn)
    tolerance = checks.traceable_amount("tolerance", tolerance)
    run = descend(
        data,
        Factors(divided(given, sums).astype(data.dtype), (start * is_used[:, None]).astype(data.dtype)),
        mask if mask.any() else None,
        penalties,
        tolerance if checks.is_traced(tolerance) or tolerance else None,
        seen=seen,
        divergence=checks.choice("divergence", divergence, DIVERGENCES),
        iterations=checks.count("iterations", iterations, 1, checks.MAX_SWEEPS),
        exponent=None if exponent is None else checks.amount("exponent", exponent, positive=True),
        every=checks.count("check_every", check_every),
    )
    fitted = (
        xp.where(mask, xp.asarray(run.factors.atoms) * sums, given),
        xp.asarray(run.factors.weights) * divided(scale, sums[:, None]),
    )
    if is_traced:
        return Factorisation(*fitted, run.objective, run.iterations, run.converged)
    done = int(run.iterations)
    objective = np.asarray(run.objective)[: -(-done // check_every) + 1]
    return Factorisation(*fitted, objective, done, bool(run.converged))
