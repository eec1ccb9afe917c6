"""`nmf`: the multiplicative updates for plain matrices, with checks, a start and a result."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bgsnmf.solvers.divergences import DIVERGENCES
from bgsnmf.solvers.multiplicative import Factors, descend
from bgsnmf.solvers.penalties import Penalty
from bgsnmf.support import checks
from bgsnmf.support.arrays import unit_mean
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Factorisation:
    """X ≈ atoms @ weights."""

    atoms: np.ndarray
    weights: np.ndarray
    objective: np.ndarray  # for X at mean 1: at the start, then every `check_every` iterations
    iterations: int
    stopped: Literal["converged", "iteration limit"]


def random_atoms(rng: np.random.Generator, data: np.ndarray, count: int) -> np.ndarray:
    """The data's mean column times noise; each atom sums to one."""
    profile = data.mean(axis=1, keepdims=True) + 1e-6
    atoms = profile * rng.uniform(0.1, 1.9, (len(data), count))
    return (atoms / atoms.sum(axis=0)).astype(np.float32)


def random_weights(rng: np.random.Generator, data: np.ndarray, count: int) -> np.ndarray:
    """Each frame's sum, shared unevenly among the atoms. A frame of zeros gets zeros."""
    shares = rng.uniform(0.5, 1.5, (data.shape[1], count)).T
    return (shares * data.sum(axis=0) / count).astype(np.float32)


def _free_mask(free: ArrayLike | None, count: int, default: bool) -> np.ndarray:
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
    matrix, seen = checks.gappy_matrix("X", X)
    data, scale = unit_mean(matrix)
    rng = np.random.default_rng(checks.seed(seed))
    learn = isinstance(atoms, numbers.Number)
    if learn:
        given = random_atoms(rng, data, checks.count("atoms", atoms, 1, checks.MAX_ATOMS))
    else:
        given = checks.matrix("atoms", atoms)
    count = checks.count("the number of atoms", given.shape[1], 1, checks.MAX_ATOMS)
    if len(given) != len(data):
        raise InputError(f"X has {len(data)} rows, but the atoms have {len(given)}")
    sums = given.sum(axis=0, dtype=np.float64)
    sums = np.where(sums > 0, sums, 1)
    if weights is None:
        start = random_weights(rng, data, count)
    else:
        start = checks.matrix("weights", weights)
        if start.shape != (count, data.shape[1]):
            raise InputError(f"weights must have the shape {(count, data.shape[1])}, not {start.shape}")
        start = start * (sums[:, None] / scale)
    penalties = tuple(penalty) if isinstance(penalty, list | tuple) else (penalty,)
    for each in penalties:
        if not isinstance(each, Penalty):
            raise InputError(f"penalty must be L1, GroupSparsity, FrameSparsity or a list, not {each!r}")
        each.check(count)
    mask = _free_mask(free, count, learn)
    run = descend(
        data,
        Factors(
            (given / sums).astype(np.float32), (start * (given.max(axis=0)[:, None] > 0)).astype(np.float32)
        ),
        mask if mask.any() else None,
        penalties,
        checks.amount("tolerance", tolerance),
        seen=seen,
        divergence=checks.choice("divergence", divergence, DIVERGENCES),
        iterations=checks.count("iterations", iterations, 1, checks.MAX_SWEEPS),
        exponent=None if exponent is None else checks.amount("exponent", exponent, positive=True),
        every=checks.count("check_every", check_every),
    )
    done = int(run.iterations)
    return Factorisation(
        atoms=np.where(mask, np.asarray(run.factors.atoms) * sums, given),
        weights=np.asarray(run.factors.weights) * (scale / sums[:, None]),
        objective=np.asarray(run.objective)[: -(-done // check_every) + 1],
        iterations=done,
        stopped="converged" if run.converged else "iteration limit",
    )
