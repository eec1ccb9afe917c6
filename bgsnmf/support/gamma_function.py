"""The gamma function's logarithm and its derivative, for positive numbers, by Stirling's series.

JAX's own also serve negative numbers, by a sine that a CPU does not vectorise. They take ten times as long.
`log_factorial_rest` and `digamma_gap` leave out the leading terms, which would cancel in float32.
"""

import jax.numpy as jnp
from jax import Array

from bgsnmf.support.arrays import AnyArray, namespace


def log_factorial_rest(x: AnyArray) -> Array:
    """log x! − (x log x − x). Small x are first moved up by three."""
    xp = namespace(x)
    small = x < 3
    y = xp.where(small, x + 3, x)
    r = 1 / y
    value = xp.log(2 * xp.pi * y) / 2 + r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r / 1680)))
    moved = x * xp.log(y / xp.maximum(x, 1e-30)) - 3 + xp.log(y * y / ((x + 1) * (x + 2)))
    return value + xp.where(small, moved, 0)


def log_gamma(x: AnyArray) -> Array:
    return log_factorial_rest(x) + (x - 1) * namespace(x).log(x) - x


def digamma_gap(x: Array) -> Array:
    """log x − ψ(x). For a gamma variable of this shape, that is log E[·] − E[log ·]."""
    small = x < 3
    y = jnp.where(small, x + 3, x)
    r = 1 / y
    value = r * (1 / 2 + r * (1 / 12 - r * r * (1 / 120 - r * r * (1 / 252 - r * r / 240))))
    moved = jnp.log(x * r) + (2 + x * (6 + 3 * x)) / (x * (x + 1) * (x + 2))
    return value + jnp.where(small, moved, 0)
