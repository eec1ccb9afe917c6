"""The limits, and the checks that every public entry point makes once, at the edge."""

import math
import numbers
import sys
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgsnmf.support.arraylike import plain
from bgsnmf.support.errors import InputError

MAX_ATOMS = 50_000  # in one fit, over all sources
MAX_BASES = 500  # in one subspace of BGS-NMF
MAX_SOURCES = 64
MAX_CHAINS = 64
MAX_SWEEPS = 1_000_000
MAX_STORED_BYTES = 4 * 2**30  # posterior draws kept in memory


def count(name: str, value: object, low: int = 1, high: int = 2**31 - 1) -> int:
    """Return `value` as an int from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)


def seed(value: object) -> int:
    """Return `value` as a seed that JAX and NumPy both take."""
    return count("seed", value, 0, 2**32 - 1)


def amount(name: str, value: object, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is not negative."""
    value = value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value  # type: ignore[attr-defined]
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or (positive and value == 0):
        bound = "above zero" if positive else "of zero or more"
        raise InputError(f"{name} must be a finite number {bound}, not {value!r}")
    return float(value)


def draws(value: object) -> None:
    """A number of sweeps, or "auto"."""
    if not (isinstance(value, str) and value == "auto"):
        count('draws, unless it is "auto",', value, 1, MAX_SWEEPS)


def level(value: object) -> float:
    """The share that an interval or a bound should cover."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9; not {value!r}")
    return float(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}; not {value!r}")
    return value


def real_array(name: str, value: ArrayLike | None) -> np.ndarray:
    """Return `value` as a non-empty array of finite floats."""
    if value is None:
        raise InputError(f"{name} is missing")
    array = plain(name, value)
    if np.ma.is_masked(array):
        raise InputError(f"{name} has masked cells, but must be complete")
    array = np.asarray(array)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if array.size == 0:
        raise InputError(f"{name} is empty: its shape is {array.shape}")
    if not np.isfinite([array.min(), array.max()]).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)


def matrix(name: str, value: ArrayLike | None, dimensions: Collection[int] = (2,)) -> np.ndarray:
    """Return `value` as a finite, non-negative array."""
    array = real_array(name, value)
    if array.ndim not in dimensions:
        wanted = " or ".join(map(str, dimensions))
        raise InputError(f"{name} must have {wanted} dimensions, but its shape is {array.shape}")
    if array.min() < 0:
        raise InputError(f"{name} holds negative values (the smallest is {array.min():.3g})")
    return array


def is_traced(value: object) -> bool:
    """Whether it is, or holds, an array under one of JAX's transformations."""
    jax = sys.modules.get("jax")
    with suppress(TypeError, ValueError):  # JAX cannot sort a dict whose keys are of several kinds
        return jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return False


def traceable_matrix(name: str, value: Any, dimensions: Collection[int] = (2,)) -> Any:
    """As `matrix`. The values of a traced one are not known yet, so any that are negative become NaN."""
    if not is_traced(value):
        return matrix(name, value, dimensions)
    import jax.numpy as jnp

    array = jnp.asarray(value)
    matrix(name, np.broadcast_to(np.zeros((), array.dtype), array.shape), dimensions)
    return jnp.where(array < 0, jnp.nan, array.astype(float))


def traceable_amount(name: str, value: Any, *, positive: bool = False) -> Any:
    return traceable_matrix(name, value, (0,)) if is_traced(value) else amount(name, value, positive=positive)


def gappy_matrix(
    name: str, value: ArrayLike | None, dimensions: Collection[int] = (2,)
) -> tuple[np.ndarray, np.ndarray | None]:
    """As `matrix`, with the mean of the other cells under any mask. Also return which cells were seen."""
    array = None if value is None else plain(name, value)
    if not np.ma.is_masked(array):
        return matrix(name, array, dimensions), None
    seen = ~np.ma.getmaskarray(array)  # type: ignore[arg-type]
    if not seen.any():
        raise InputError(f"every cell of {name} is masked")
    values = matrix(name, np.ma.filled(array, 0), dimensions)  # type: ignore[arg-type]
    return np.where(seen, values, values[seen].mean()), seen
