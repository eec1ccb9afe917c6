"""The two parts that a state explains, and the likelihood of the data under them."""

import jax.numpy as jnp
from jax import Array

from bgsnmf.arrays import AnyArray, einsum, matmul
from bgsnmf.bayes.problem import Problem, Shape, State, shift


def end_to_end(weights: AnyArray) -> AnyArray:
    """(segment, basis, frame) as (basis, all frames)."""
    return weights.transpose(1, 0, 2).reshape(weights.shape[1], -1)


def delayed_weights(problem: Problem, shape: Shape, weights: Array) -> Array:
    """(common · lag knot, all frames): the weight that each slice of each basis has in each frame.

    A hit runs on across segment borders.
    """
    rows = end_to_end(weights * problem.valid[:, None])
    delays = jnp.stack([shift(rows, shape.lead - lag) for lag in range(shape.lags.shape[1])], axis=1)
    return matmul(shape.lags, delays).reshape(-1, rows.shape[1])


def common_part(problem: Problem, bases: Array, weights: Array) -> Array:
    """A_r S_r, shaped like the data."""
    shape = problem.shape
    if shape is None:
        return einsum("ljm,jf->lmf", weights, bases[:, 0])
    in_bumps = matmul(delayed_weights(problem, shape, weights).T, bases.reshape(-1, bases.shape[-1]))
    return matmul(in_bumps, shape.bumps.T).reshape(problem.data.shape)


def frame_weights(problem: Problem, weights: Array) -> Array:
    """S_h (segment, individual, frame), from the individual weights."""
    return matmul(weights, problem.shape.knots.T) if problem.shape else weights


def individual_part(problem: Problem, bases: Array, weights: Array) -> Array:
    """A_h S_h, shaped like the data."""
    return matmul(frame_weights(problem, weights).mT, bases)


def parts(problem: Problem, state: State) -> tuple[Array, Array]:
    return (
        common_part(problem, state["common_bases"], state["common_weights"]),
        individual_part(problem, state["individual_bases"], state["individual_weights"]),
    )


def side_by_side(problem: Problem, state: State) -> tuple[Array, Array]:
    """The published model's bases (segment, basis, feature) and weights, the common ones first."""
    common = state["common_bases"][:, 0]
    bases = [jnp.broadcast_to(common, (len(problem.data), *common.shape)), state["individual_bases"]]
    weights = jnp.concatenate([state["common_weights"], state["individual_weights"]], axis=1)
    return jnp.concatenate(bases, axis=1), weights * problem.valid[:, None]


def fitted(problem: Problem, state: State) -> Array:
    """The sum of the two parts."""
    if problem.shape:
        return jnp.add(*parts(problem, state))
    bases, weights = side_by_side(problem, state)
    return matmul(weights.mT, bases)


def cost(problem: Problem, shape: Shape, state: State) -> Array:
    """(segment,): what the two parts pay for the bins that they take. It is linear in each factor."""
    priced = state["common_bases"] * shape.common_price[:, None, None]
    delayed = delayed_weights(problem, shape, state["common_weights"])
    common = matmul(delayed.T, priced.reshape(len(delayed), -1)).reshape(shape.common_cost.shape)
    individual = individual_part(problem, state["individual_bases"], state["individual_weights"])
    per_frame = (common * shape.common_cost).sum(axis=2) + (individual * shape.individual_cost).sum(axis=2)
    return (per_frame * problem.valid).sum(axis=1)


def misfit(problem: Problem, state: State) -> tuple[Array, Array]:
    """(n, e), shaped like the noise precision τ: the log likelihood is Σ (n/2 · log τ − τ e) + constant."""
    squares = (problem.data - fitted(problem, state)) ** 2 / 2
    frames = problem.valid.sum(axis=1, keepdims=True)
    if problem.shape is None:
        errors = matmul(problem.valid[:, None], squares)[:, 0]
        return jnp.broadcast_to(frames, errors.shape), errors
    errors = ((squares * problem.shape.precision).sum(axis=2) * problem.valid).sum(axis=1)
    return frames * problem.data.shape[2], (errors + cost(problem, problem.shape, state))[:, None]


def log_likelihood(problem: Problem, precision: Array, counts: Array, errors: Array) -> Array:
    """The log likelihood, costs included, from the result of `misfit`."""
    total = (counts / 2 * jnp.log(precision / (2 * jnp.pi)) - precision * errors).sum()
    if problem.shape:
        total += jnp.log(jnp.where(problem.valid[..., None] > 0, problem.shape.precision, 1)).sum() / 2
    return total
