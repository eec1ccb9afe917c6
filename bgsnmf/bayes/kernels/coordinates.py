"""Exact coordinate draws from a gamma prior times a Gaussian likelihood.

Every factor of the model has such a conditional. A factor is laid out as (batch, component,
position). Positions that do not interact are drawn in parallel, and only the components loop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.support.arrays import shift

UNROLLED = 48  # components up to which a sum is written out, which XLA runs faster than a reduction


class Banded(NamedTuple):
    """A banded Gram matrix, regrouped by each position's offset within the band's width."""

    centre: Array  # (offset, batch, component, component, step)
    sides: (
        Array  # (offset, batch, component, neighbour, step): all components of all other positions in reach
    )


class Quadratic(NamedTuple):
    """A log likelihood, linear · x − x G x / 2, whose matrix G is banded in position.

    gram[b, d, j, k, n] couples x[b, j, n] with x[b, k, n + d]. Without bands (d = 0 alone) its last
    axis may have size one, and `scale` then multiplies it for each position.
    """

    gram: Array
    linear: Array
    scale: Array | float = 1.0
    bands: Banded | None = None  # `banded(gram)`, if it was made beforehand


def _component(array: Array, j: Array | int) -> Array:
    return jax.lax.dynamic_index_in_dim(array, j, 1, keepdims=False, allow_negative_indices=False)


def _draw_entries(
    old: Array, pull: Array, precision: Array, u: Array, auxiliary: Array | None = None
) -> Array:
    """Draw from exp(pull · x − precision · x²/2), times the power of x that `auxiliary` stands for."""
    if auxiliary is None:
        return variates.positive_normal(u, pull, precision)
    floor = jnp.maximum(auxiliary, 0) * old
    pull += jnp.minimum(auxiliary, 0) / old - precision * floor
    return jnp.where(jnp.isnan(auxiliary), old, floor + variates.positive_normal(u, pull, precision))


def _at_offset(array: Array, offset: Array, index: Array | int, axis: int) -> Array:
    """One offset of a banded Gram matrix at one index, in one step. XLA would copy a whole offset."""
    starts: list[Any] = [offset, *[0] * (array.ndim - 1)]
    sizes = [1, *array.shape[1:]]
    starts[axis], sizes[axis] = index, 1
    return jax.lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).squeeze((0, axis))


def _draw_components(
    start: Array, gram_row: Callable[[Any], Array], scale: Array | float, linear: Array, noise: Array
) -> Array:
    """Draw each component in turn. `linear` includes the prior's rate; `noise` comes from `draw`."""
    count = start.shape[1]

    def pull_on(j: Array | int, x: Array) -> Array:
        others = gram_row(j) * (jnp.arange(count) != j)[:, None]
        if count <= UNROLLED:
            explained = sum(others[:, k] * x[:, k] for k in range(count))
        else:
            explained = (others * x).sum(axis=1)
        return _component(linear, j) - scale * explained

    # The next pull is carried along. A draw that read the array which it writes would not be vectorised.
    def one(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, pull = carry
        precision = scale * _component(gram_row(j), j)
        new = _draw_entries(_component(start, j), pull, precision, *(_component(each, j) for each in noise))
        x = jax.lax.dynamic_update_index_in_dim(x, new, j, 1, allow_negative_indices=False)
        return x, pull_on(jnp.minimum(j + 1, count - 1), x)

    return jax.lax.fori_loop(0, count, one, (start, pull_on(0, start)))[0]


def _by_offset(array: Array, width: int) -> Array:
    padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % width)], mode="edge")
    return jnp.moveaxis(padded.reshape(*array.shape[:-1], -1, width), -1, 0)


def _distances(width: int) -> list[int]:
    return [*range(1, width), *range(-1, -width, -1)]


def banded(gram: Array) -> Banded:
    width = gram.shape[1]
    sides = [gram[:, d] if d > 0 else shift(gram[:, -d], d).swapaxes(1, 2) for d in _distances(width)]
    return Banded(_by_offset(gram[:, 0], width), _by_offset(jnp.concatenate(sides, 2), width))


def _draw_banded(x: Array, gram: Banded, scale: Array | float, linear: Array, noise: Array) -> Array:
    """Positions a whole band apart do not interact: take them together, one offset at a time."""
    (width, *_, steps), size = gram.centre.shape, x.shape[2]
    real = np.arange(steps * width).reshape(steps, width).T[:, None, None] < size

    def one(rows: Array, inputs: Any) -> tuple[Array, None]:
        """`rows` holds the offsets from the one to draw onwards, with a step more in front."""
        offset, real, linear, noise = inputs
        around = jnp.concatenate(
            [rows[d, ..., 1:] if d > 0 else rows[d, ..., :-1] for d in _distances(width)], axis=1
        )
        linear -= jnp.asarray(scale)[..., None] * sum(
            _at_offset(gram.sides, offset, k, 3) * around[:, k, None] for k in range(around.shape[1])
        )
        gram_row = partial(_at_offset, gram.centre, offset, axis=2)
        drawn = real * _draw_components(rows[0, ..., 1:], gram_row, scale, linear, noise)
        return jnp.concatenate([rows[1:], jnp.pad(drawn, ((0, 0), (0, 0), (0, 1)))[None]]), None

    first = jnp.pad(real * _by_offset(x, width), ((0, 0), (0, 0), (0, 0), (1, 0)))
    inputs = jnp.arange(width), real, _by_offset(linear, width), _by_offset(noise, width)
    rows = jax.lax.scan(one, first, inputs)[0]
    return jnp.moveaxis(rows[..., :-1], 0, -1).reshape(*x.shape[:2], -1)[..., :size]


def draw(seed: Array, x: Array, likelihood: Quadratic, rate: Array, shape: Array | None = None) -> Array:
    """Update every entry once, under the prior Gamma(shape, rate). No shape means exponential."""
    if shape is None:
        noise = variates.uniform(seed, (1, *x.shape))
    else:
        u = [variates.uniform(seed, x.shape, page) for page in range(3)]
        noise = jnp.stack([u[0], variates.power_auxiliary(u[1], u[2], shape)])
    gram, linear = likelihood.gram, likelihood.linear - rate
    if gram.shape[1] == 1:
        return _draw_components(x, partial(_component, gram[:, 0]), likelihood.scale, linear, noise)
    return _draw_banded(x, likelihood.bands or banded(gram), likelihood.scale, linear, noise)
