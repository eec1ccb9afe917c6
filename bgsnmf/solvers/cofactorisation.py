"""Euclidean NMF of segments with two groups of bases: the baselines NMPCF and GNMF.

Data is (segment, frame, feature), bases are (segment, basis, feature) and weights are (segment,
basis, frame). The first `common` bases are the rhythmic ones.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.support.arrays import matmul

# The weights that Chien and Hsieh (2013) give GNMF.
BASIS_NORM = 0.35
COMMON_PULL = 0.2
INDIVIDUAL_PUSH = 0.2


@partial(jax.jit, static_argnames=("common", "shared", "iterations"))
def cofactorise(
    data: Array, bases: Array, weights: Array, *, common: int, shared: bool, iterations: int
) -> tuple[Array, Array]:
    """Multiplicative updates with an ℓ2 penalty on the bases.

    With `shared` (NMPCF) all segments have the same common bases. Without (GNMF) each has its own,
    pulled towards the others', while the individual ones are pushed apart. That push has no lower
    bound, so the bases go back to unit norm after each step. A weight of zero stays zero: a segment
    with no individual weights is a drums-only recording.
    """
    is_common = (jnp.arange(bases.shape[1]) < common)[:, None]

    def step(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        A, S = factors
        S *= matmul(A, data.mT) / (matmul(matmul(A, A.mT), S) + 1e-12)
        pull = matmul(S, data)
        push = matmul(matmul(S, S.mT), A) + BASIS_NORM * A
        if shared:
            pull, push = (jnp.where(is_common, part.sum(axis=0), part) for part in (pull, push))
        else:
            own, others = (len(A) - 1) * A, jnp.maximum(A.sum(axis=0) - A, 0)
            pull += jnp.where(is_common, COMMON_PULL * others, INDIVIDUAL_PUSH * own)
            push += jnp.where(is_common, COMMON_PULL * own, INDIVIDUAL_PUSH * others)
        A *= pull / (push + 1e-12)
        norms = jnp.linalg.norm(A, axis=2, keepdims=True) + 1e-12
        return A / norms, S * norms

    return jax.lax.fori_loop(0, iterations, step, (bases, weights))
