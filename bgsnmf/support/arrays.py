"""Shapes, scales and products, as every solver and the sampler want them."""

from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray: TypeAlias = Any  # a NumPy array on its way into jitted code, or a JAX array

# GPUs and TPUs round the operands of a product unless told not to.
matmul = partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def namespace(*arrays: AnyArray) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else NumPy, for a formula that serves both."""
    return jnp if any(isinstance(each, Array) for each in arrays) else np


def not_in_place(array: Array, axis: int) -> Array:
    """The array, reversed along an axis whose order does not matter.

    XLA writes an elementwise result over its input where it can, and a CPU then does not vectorise that loop.
    """
    return jnp.flip(array, axis)


@jax.custom_jvp
def quotient(a: Any, b: Any) -> Array:
    """a / b. JAX's own derivative squares b, which overflows float32 for the levels of silence."""
    return a / b


@quotient.defjvp
def _quotient_change(values: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    found = quotient(*values)
    return found, (changes[0] - found * changes[1]) / values[1]


def small_inverses(matrices: Array) -> Array:
    """Of many positive definite matrices (batch, n, n), by Goodnight's sweep operator on all at once."""

    def sweep(k: Array, x: Array) -> Array:
        is_pivot = (jnp.arange(len(x)) == k)[:, None]
        own = jnp.where(is_pivot, -1, x[k])
        others = jnp.where(is_pivot | is_pivot[:, None], 0, x)
        return others - own[:, None] * (own / x[k, k])

    return -jax.lax.fori_loop(0, matrices.shape[1], sweep, matrices.transpose(1, 2, 0)).transpose(2, 0, 1)


def bucket(size: int, smallest: int = 32) -> int:
    """Round up to `smallest` times 1, 2, 3, 4, 6, 8, 12...: similar sizes then share compiled code."""
    power = smallest
    while power < size:
        if power > smallest and size <= power * 3 // 2:
            return power * 3 // 2
        power *= 2
    return power


def pad_to(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Append zeros along `axis` up to `size`."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths)


def unit_mean(array: AnyArray) -> tuple[AnyArray, Any]:
    """Return the array at mean 1 in float32, and the scale taken out. All zeros stay, at scale 1."""
    if isinstance(array, Array):
        mean = jnp.where(array.mean() == 0, 1, array.mean())
        return quotient(array, mean), mean
    scale = float(array.mean(dtype=np.float64)) or 1.0
    return np.divide(array, scale, dtype=np.float64).astype(np.float32), scale


def shift(array: Array, steps: int, axis: int = -1) -> Array:
    """result[k] = array[k + steps], and zero beyond the ends."""
    edges = [(0, 0, 0)] * array.ndim
    edges[axis] = (-steps, steps, 0)
    return jax.lax.pad(array, jnp.zeros((), array.dtype), edges)
