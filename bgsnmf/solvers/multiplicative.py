"""Multiplicative updates: one jitted loop for every divergence and penalty.

The data V (features, frames) has mean near one, and each atom sums to one. Frames of zeros whose
weights are zero take no part, so callers may pad.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from bgsnmf.solvers.divergences import DIVERGENCES, Divergence
from bgsnmf.solvers.penalties import Penalty
from bgsnmf.support.arrays import AnyArray, matmul, quotient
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


def _multiplied(factor: Array, positive: Array, negative: Array, exponent: float) -> Array:
    """A zero stays, so it passes no gradient on. No branch may divide by zero, or its NaN would."""
    positive, negative = (checkpoint_name(each, "sums") for each in (positive, negative))
    ratio = jnp.where(positive > 0, jnp.minimum(quotient(negative, _one_for_zero(positive)), 1e30), 1)
    multiplier = jnp.sqrt(_one_for_zero(ratio)) if exponent == 0.5 else _one_for_zero(ratio) ** exponent
    return jnp.where((factor == 0) | (ratio == 0), 0, factor * multiplier)


def _one_for_zero(values: Array) -> Array:
    return jnp.where(values == 0, 1, values)


def _bounded(data: Array, H: Array, penalties: tuple[Penalty, ...]) -> Array:
    if not penalties:
        return H
    ceilings = jnp.min(jnp.array([each.ceiling() for each in penalties])) * (data + FLOOR).sum(axis=0)
    H = jnp.minimum(H, ceilings)
    most = MASS_OVER_CEILING * ceilings.sum()
    return H * quotient(most, jnp.maximum(H.sum(), most))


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
    H = _multiplied(H, *weight_gradient(data, factors, divergence, penalties), exponent)
    if free is not None:
        H = _bounded(data, H, penalties)
        moved = _multiplied(W, *atom_gradient(data, Factors(W, H), divergence, penalties), exponent)
        sums = moved.sum(axis=0)
        W = jnp.where(free & (sums > 0), quotient(moved, _one_for_zero(sums)), W)
        H *= jnp.where(free, sums, 1)[:, None]
    return Factors(W, _bounded(data, H, penalties))


@partial(tuned_jit, static_argnames=("divergence", "exponent", "iterations", "every"))
def descend(
    data: Array,
    start: Factors,
    free: Array | None,
    penalties: tuple[Penalty, ...] = (),
    tolerance: float | None = None,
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

    # A gradient keeps only the small sums of each step, and makes the model again.
    @partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names("sums"))
    def step(factors: Factors, _: None) -> tuple[Factors, None]:
        return update(filled(factors), factors, free, measure, penalties, exponent or measure.exponent), None

    def one_round(steps: int, run: Run) -> Run:
        factors = jax.lax.scan(step, run.factors, length=steps)[0]
        after = objective(filled(factors), factors, measure, penalties)
        least_change = (0 if tolerance is None else tolerance) * jnp.abs(run.objective)
        return Run(factors, after, run.iterations + steps, jnp.abs(run.objective - after) < least_change)

    def unless_converged(steps: int, run: Run, _: None) -> tuple[Run, Array]:
        if not stops:
            return (run := one_round(steps, run)), run.objective
        new = jax.lax.cond(run.converged, lambda run: run, partial(one_round, steps), run)
        return new, jnp.where(run.converged, jnp.nan, new.objective)

    # Every loop has a known length, so that it can be differentiated.
    stops = tolerance is not None
    first = objective(filled(start), start, measure, penalties)
    run = Run(start, first, jnp.array(0), jnp.array(False))
    trace = [first[None]]
    for steps, rounds in ((every, iterations // every), (iterations % every, 1)):
        if steps and rounds:
            run, objectives = jax.lax.scan(partial(unless_converged, steps), run, length=rounds)
            trace.append(objectives)
    return run._replace(objective=jnp.concatenate(trace))


def improved(
    data: np.ndarray,
    start: Factors,
    divergence: str,
    iterations: int,
    *,
    free: np.ndarray | bool = False,
    penalties: tuple[Penalty, ...] = (),
    exponent: float | None = None,
) -> Factors:
    """The factors after so many updates, as NumPy arrays. `free` says which atoms are learnt too."""
    moving = np.broadcast_to(free, len(start.weights)) if np.any(free) else None
    options = {"divergence": divergence, "iterations": iterations, "every": iterations, "exponent": exponent}
    return Factors(*map(np.asarray, descend(data, start, moving, penalties, **options).factors))
