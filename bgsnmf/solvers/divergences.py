"""The three divergences D(V | model), each with the two parts of its gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from bgsnmf.support.arrays import quotient


class Divergence(NamedTuple):
    """The gradient of `value` in the model is positive − negative, entry by entry."""

    value: Callable[[Array, Array], Array]
    negative: Callable[[Array, Array], Array]
    positive: Callable[[Array, Array], Array] | None  # None where it is 1, which saves a product
    exponent: float  # the one at which a multiplicative update cannot raise the divergence


def _itakura_saito(data: Array, model: Array) -> Array:
    ratio = data / model
    return ratio - 1 - jnp.log(ratio)


DIVERGENCES = {
    "is": Divergence(_itakura_saito, lambda v, m: quotient(quotient(v, m), m), lambda v, m: 1 / m, 0.5),
    "kl": Divergence(lambda v, m: xlogy(v, v / m) - v + m, lambda v, m: v / m, None, 1.0),
    "euclidean": Divergence(lambda v, m: (v - m) ** 2 / 2, lambda v, m: v, lambda v, m: m, 1.0),
}
