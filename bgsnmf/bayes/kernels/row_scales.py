"""Metropolis steps that scale a whole row of weights by c, and its λ by 1 / c.

Where the data says little of a row, its weights and their λ hold each other in place. This move frees both.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.kernels.coordinates import Quadratic
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.support.arrays import matmul, shift

REACHES = 0.9, 0.3, 0.7  # of each step, in log c


def rescaled_rows(seed: Array, problem: Problem, state: State, space: str, likelihood: Quadratic) -> State:
    """`likelihood` is that of the subspace's weights, so it is quadratic in c. A segment is a group."""
    weights = state[f"{space}_weights"]
    sparsity = state[f"{space}_sparsity"]
    is_counted = problem.counted(space)
    x = weights * is_counted
    prior = hierarchy.prior(problem, state, f"{space}_sparsity")

    def summed(values: Array) -> Array:
        return matmul(values, jnp.ones(values.shape[-1]))

    same, *apart = (
        summed(likelihood.gram[:, d] * x[:, :, None] * shift(x, d)[:, None])
        for d in range(likelihood.gram.shape[1])
    )
    gram = jnp.asarray(likelihood.scale)[..., None] * (same + sum(each + each.mT for each in apart))
    shape, scaled_rate = (
        jnp.broadcast_to(each, sparsity.shape) for each in (prior.shape, prior.rate * sparsity)
    )

    def one_row(slope: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        """`slope` is that of the log likelihood in every c."""
        row, gram_row, shape, scaled_rate, uniforms = inputs
        log_c = density = jnp.zeros_like(shape)
        for reach, (for_jump, for_acceptance) in zip(REACHES, uniforms, strict=True):
            trial = log_c + reach * (2 * for_jump - 1)
            change = jnp.exp(trial) - 1
            new = (
                change * (slope[:, row] - change * gram_row[:, row] / 2 + scaled_rate / (1 + change))
                - shape * trial
            )
            accepted = jnp.log(for_acceptance) < new - density
            log_c, density = jnp.where(accepted, trial, log_c), jnp.where(accepted, new, density)
        c = jnp.exp(log_c)
        return slope - (c - 1)[:, None] * gram_row, c

    segments, rows = sparsity.shape
    uniforms = variates.uniform(seed, (rows, len(REACHES), 2, segments))
    inputs = jnp.arange(rows), gram.swapaxes(0, 1), shape.T, scaled_rate.T, uniforms
    c = jax.lax.scan(one_row, summed(likelihood.linear * x) - summed(gram), inputs)[1].T
    return {
        f"{space}_weights": jnp.where(is_counted, weights * c[..., None], weights),
        f"{space}_sparsity": sparsity / c,
    }
