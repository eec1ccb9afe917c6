"""ASNA's two rivals, which update every weight at every step. They use the scaling of `newton`."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.solvers.newton import FLOOR, kkt_residual
from bgsnmf.support.arrays import matmul
from bgsnmf.support.compiling import tuned_jit

DNA_GROWTH = 4.0  # a weight grows by at most this many times itself in a step
DNA_SHRINKAGE = 0.01  # and keeps at least this share
SMALLEST = 1e-15  # of a weight's start: one that underflowed to zero could never return


def _multiplicative(frames: Array, atoms: Array, weights: Array, model: Array, gradient: Array) -> Array:
    return weights * (1 - gradient)


def _diagonal_newton(frames: Array, atoms: Array, weights: Array, model: Array, gradient: Array) -> Array:
    """A Newton step on the Hessian's diagonal, in the frames where it beats the multiplicative one."""
    curvature = matmul(frames / model / model, (atoms**2).T) + FLOOR
    shrunk = weights * jnp.maximum(weights * curvature / (weights * curvature + gradient), DNA_SHRINKAGE)
    grown = weights + jnp.minimum(-gradient / curvature, DNA_GROWTH * weights)
    newton = jnp.where(gradient > 0, shrunk, grown)
    newton /= newton.sum(axis=1, keepdims=True) + FLOOR
    plain = _multiplicative(frames, atoms, weights, model, gradient)
    gain = frames * jnp.log((matmul(newton, atoms) + FLOOR) / (matmul(plain, atoms) + FLOOR))
    return jnp.where(gain.sum(axis=1, keepdims=True) > 0, newton, plain)


RULES: dict[str, Callable[..., Array]] = {"multiplicative": _multiplicative, "dna": _diagonal_newton}


@partial(tuned_jit, static_argnames="rule")
def solve(frames: Array, atoms: Array, tolerance: float, limit: int, rule: str) -> tuple[Array, Array, Array]:
    """Return the weights (frames, atoms), with each frame's KKT residual and step count."""

    def measure(weights: Array, steps: Array) -> tuple[Array, ...]:
        model = matmul(weights, atoms) + FLOOR
        gradient = 1 - matmul(frames / model, atoms.T)
        return weights, kkt_residual(weights, gradient), steps, model, gradient

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[1] > tolerance) & (state[2] < limit)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, _, steps, model, gradient = state
        going = unfinished(state)
        moved = RULES[rule](frames, atoms, weights, model, gradient)
        moved = jnp.maximum(moved, SMALLEST * start)
        return measure(jnp.where(going[:, None], moved, weights), steps + going)

    start = frames.sum(axis=1, keepdims=True) * atoms.any(axis=1) / len(atoms)
    state = measure(start, jnp.zeros(len(frames), int))
    weights, residual, steps, *_ = jax.lax.while_loop(lambda s: unfinished(s).any(), advance, state)
    return weights, residual, steps
