"""Multiplicative updates: one jitted loop for every divergence and penalty.

The data V (features, frames) has mean near one, and each atom sums to one. Frames of zeros whose
weights are zero take no part, so callers may pad.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.solvers.divergences import DIVERGENCES, Divergence
from bgsnmf.solvers.penalties import Penalty
from bgsnmf.support.arrays import AnyArray, matmul
from bgsnmf.support.compiling import tuned_jit

FLOOR = 1e-9  # added to both the data and the model: the IS divergence is infinite at zero
# A penalty that rewards growth does so without bound, and the IS divergence charges a narrow atom too
# little for it. So a weight stays below its frame's sum times the penalty's ceiling, and all of them
# together below this many times the sum of those ceilings.
MASS_OVER_CEILING = 1.45
UNROLLED = 12  # atoms up to which WH is written out as a sum, which XLA fuses with what follows


class Factors(NamedTuple):
    atoms: AnyArray  # (features, atoms)
    weights: AnyArray  # (atoms, frames)


class Run(NamedTuple):
    factors: Factors
    objective: Array  # at the start and after each round; NaN for rounds not run
    iterations: Array
    converged: Array


def _model(W: Array, H: Array) -> Array:
    if not 0 < len(H) <= UNROLLED:
        return matmul(W, H) + FLOOR
    return sum((W[:, k, None] * H[k] for k in range(1, len(H))), W[:, :1] * H[0]) + FLOOR


def objective(
    data: AnyArray, factors: Factors, divergence: Divergence, penalties: tuple[Penalty, ...]
) -> Array:
    """D(V | WH) + Ψ(H), with each atom's sum counted into its weights."""
    W, H = factors
    fit = divergence.value(data + FLOOR, _model(W, H)).sum(axis=0).sum()
    return fit + sum(penalty.value(W.sum(axis=0)[:, None] * H) for penalty in penalties)


def _penalty_gradient(H: Array, penalties: tuple[Penalty, ...]) -> tuple[Array, Array]:
    parts = [penalty.gradient(H) for penalty in penalties]
    zero = jnp.zeros((1, 1))
    return sum((part[0] for part in parts), zero), sum((part[1] for part in parts), zero)


def weight_gradient(
    data: Array, factors: Factors, divergence: Divergence, penalties: tuple[Penalty, ...]
) -> tuple[Array, Array]:
    """The positive and the negative part of the objective's gradient in H."""
    W, H = factors
    data, model = data + FLOOR, _model(W, H)
    P, Q = _penalty_gradient(H, penalties)
    positive = matmul(W.T, divergence.positive(data, model)) if divergence.positive else W.sum(0)[:, None]
    return positive + P, matmul(W.T, divergence.negative(data, model)) + Q


def atom_gradient(
    data: Array, factors: Factors, divergence: Divergence, penalties: tuple[Penalty, ...]
) -> tuple[Array, Array]:
    """The positive and the negative part of the objective's gradient in W."""
    W, H = factors
    data, model = data + FLOOR, _model(W, H)
    P, Q = _penalty_gradient(H, penalties)
    positive = matmul(divergence.positive(data, model), H.T) if divergence.positive else H.sum(1)
    return positive + (H * P).sum(1), matmul(divergence.negative(data, model), H.T) + (H * Q).sum(1)


def _multiplier(positive: Array, negative: Array, exponent: float) -> Array:
    ratio = jnp.where(positive > 0, jnp.minimum(negative / positive, 1e30), 1)
    return jnp.sqrt(ratio) if exponent == 0.5 else ratio**exponent


def _bounded(data: Array, H: Array, penalties: tuple[Penalty, ...]) -> Array:
    if not penalties:
        return H
    ceilings = jnp.min(jnp.array([each.ceiling() for each in penalties])) * (data + FLOOR).sum(axis=0)
    H = jnp.minimum(H, ceilings)
    return H * jnp.minimum(1, MASS_OVER_CEILING * ceilings.sum() / H.sum())


def update(
    data: Array,
    factors: Factors,
    free: Array | None,
    divergence: Divergence,
    penalties: tuple[Penalty, ...],
    exponent: float,
) -> Factors:
    """Update the weights, then the atoms marked in `free`."""
    W, H = factors
    H = H * _multiplier(*weight_gradient(data, factors, divergence, penalties), exponent)
    if free is not None:
        moved = W * _multiplier(
            *atom_gradient(data, Factors(W, _bounded(data, H, penalties)), divergence, penalties), exponent
        )
        sums = moved.sum(axis=0)
        W, H = (
            jnp.where(free & (sums > 0), moved / sums, W),
            _bounded(data, H, penalties) * jnp.where(free, sums, 1)[:, None],
        )
    return Factors(W, _bounded(data, H, penalties))


@partial(tuned_jit, static_argnames=("divergence", "exponent", "iterations", "every"))
def descend(
    data: Array,
    start: Factors,
    free: Array | None,
    penalties: tuple[Penalty, ...] = (),
    tolerance: float = 0.0,
    *,
    divergence: str,
    iterations: int,
    exponent: float | None = None,
    every: int = 10,
    seen: Array | None = None,
) -> Run:
    """Update in rounds of `every`, until a round moves the objective by under `tolerance` of itself."""
    measure = DIVERGENCES[divergence]

    def filled(factors: Factors) -> Array:
        """A cell that was not `seen` takes the model's value, where it costs nothing."""
        return data if seen is None else jnp.where(seen, data, matmul(*factors))

    def step(_: Array, factors: Factors) -> Factors:
        return update(filled(factors), factors, free, measure, penalties, exponent or measure.exponent)

    def one_round(run: Run) -> Run:
        steps = jnp.minimum(every, iterations - run.iterations)
        factors = jax.lax.fori_loop(0, steps, step, run.factors)
        index = run.iterations // every
        before, after = run.objective[index], objective(filled(factors), factors, measure, penalties)
        converged = jnp.abs(before - after) < tolerance * jnp.abs(before)
        return Run(factors, run.objective.at[index + 1].set(after), run.iterations + steps, converged)

    first = objective(filled(start), start, measure, penalties)
    trace = jnp.full(-(-iterations // every) + 1, jnp.nan, first.dtype).at[0].set(first)
    run = Run(start, trace, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(lambda run: (run.iterations < iterations) & ~run.converged, one_round, run)
