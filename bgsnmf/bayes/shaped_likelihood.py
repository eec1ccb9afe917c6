"""The shaped model's likelihood as a quadratic in each factor.

Every bin has its own precision w, but w is fixed, so its projections on pairs of bumps and of knots
are made once (`Problem.grams`). A sweep then passes over the full data only to subtract one part.
"""

import jax.numpy as jnp
from jax import Array

from bgsnmf.arrays import einsum, matmul
from bgsnmf.bayes import parts
from bgsnmf.bayes.coordinates import Quadratic
from bgsnmf.bayes.problem import Problem, Shape, State, shift

# In this order the two factors of a subspace share one pass over the data.
ORDER = ("common_bases", "common_weights", "individual_bases", "individual_weights")


def _in_bumps(problem: Problem, state: State) -> tuple[Shape, Array, Array, Array]:
    """Over all frames: τ w (X − A_h S_h) on the bumps, τ · cost, and τ w on pairs of bumps."""
    shape, grams = problem.shape, problem.grams
    assert shape is not None and grams is not None
    tau = state["noise_precision"][..., None] * problem.valid[..., None]
    rest = problem.data - parts.individual_part(
        problem, state["individual_bases"], state["individual_weights"]
    )
    bumps = shape.bumps.shape[1]
    target = (tau * matmul(shape.precision * rest, shape.bumps)).reshape(-1, bumps)
    gram = (tau[:, None] * grams[0]).swapaxes(1, 2).reshape(-1, 2, bumps)
    return shape, target, (tau * shape.common_cost).reshape(-1, bumps), gram


def common_bases(problem: Problem, state: State) -> Quadratic:
    """A component is one lag knot of one basis, with delayed weights z. Neighbouring bumps interact.

    G[d] = Σ_k z_k z_kᵀ (τ w on bumps b, b + d)_k and linear = Σ_k z_k (target − price · cost)_k.
    """
    shape, target, cost, gram = _in_bumps(problem, state)
    Z = parts.delayed_weights(problem, shape, state["common_weights"])
    price = jnp.repeat(shape.common_price, len(shape.lags))[:, None]
    linear = matmul(Z, target) - price * matmul(Z, cost)
    return Quadratic(einsum("jkn,ndb->djkb", Z[:, None] * Z, gram)[None], linear[None])


def common_weights(problem: Problem, state: State) -> Quadratic:
    """All frames form one row. Two weights interact while their hits overlap.

    With T_p a basis at lag p: G[d] at frame k = Σ_p T_p (τ w on bump pairs)_{k+p} T_{p−d}.
    """
    shape, target, cost, gram = _in_bumps(problem, state)
    T = einsum("dp,jdb->pjb", shape.lags, state["common_bases"])
    span = len(T)
    early = T[:, None, :, None]
    late = jnp.stack([shift(T, -d, axis=0) for d in range(span)], axis=1)[:, :, None]
    pairs = jnp.stack([early * late, early * shift(late, 1) + shift(early, 1) * late], axis=-2)

    def gather(by_lag: Array) -> Array:
        return jnp.asarray(sum(shift(by_lag[lag], lag - shape.lead) for lag in range(span)))

    valid = problem.valid.ravel()
    both = jnp.stack([valid * shift(valid, d) for d in range(span)])[:, None, None]
    linear = gather(matmul(T, target.T) - shape.common_price[:, None] * matmul(T, cost.T))
    return Quadratic((gather(einsum("pdjkeb,neb->pdjkn", pairs, gram)) * both)[None], (linear * valid)[None])


def _in_knots(problem: Problem, state: State) -> tuple[Array, Array, Array]:
    """w (X − A_r S_r) − cost on the knots, w on pairs of knots, and τ."""
    shape, grams = problem.shape, problem.grams
    assert shape is not None and grams is not None
    rest = problem.data - parts.common_part(problem, state["common_bases"], state["common_weights"])
    knots = shape.knots.T * problem.valid[:, None]
    return (
        matmul(knots, shape.precision * rest - shape.individual_cost),
        grams[1],
        state["noise_precision"][..., None],
    )


def individual_bases(problem: Problem, state: State) -> Quadratic:
    """For feature i of a segment: G = τ C (w_i on knot pairs) Cᵀ and linear = τ C target_i."""
    target, gram, tau = _in_knots(problem, state)
    C = state["individual_weights"]
    pairs = [(C * tau)[:, :, None] * shift(C, d)[:, None] for d in range(gram.shape[1])]
    symmetric = jnp.stack([pairs[0], *(pair + pair.swapaxes(1, 2) for pair in pairs[1:])], axis=3)
    return Quadratic(einsum("ljkdq,ldqf->ljkf", symmetric, gram)[:, None], matmul(C * tau, target))


def individual_weights(problem: Problem, state: State) -> Quadratic:
    """G[d] at knot q = τ Σ_i a_i a_iᵀ (w_i on knots q, q + d) and linear = τ Aᵀ target."""
    target, gram, tau = _in_knots(problem, state)
    A = state["individual_bases"]
    return Quadratic(
        einsum("ljkf,ldqf->ldjkq", (A * tau)[:, :, None] * A[:, None], gram), matmul(A * tau, target.mT)
    )
