"""One step of the active-set Newton algorithm (ASNA), for a batch of frames.

The problem is scaled so that each frame sums to one and each atom costs one:
minimise Σw − Σ x log(Bᵀw), whose gradient is 1 − B(x / x̂). Atoms are the rows of B.

The paper adds one atom every second step and drops one a step. Here a step fills the free slots
with atoms of steep negative gradient, and may drop many: coordinate descent on the Newton
model picks the atoms that stay, and a full Newton solve sets their weights.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.support.arrays import AnyArray, einsum, matmul
from bgsnmf.support.compiling import tuned_jit

FLOOR = 1e-15  # added to the model, for bins that no active atom covers yet
RIDGE = 1e-5  # on a Hessian with unit diagonal: duplicate atoms make it singular
DESCENT_SWEEPS = 4
NEWTON_SOLVES = 2
SLOT_GROWTH = 3
STEP_LENGTHS = np.array([1, 0.7, 0.3, 0.05, 0.002], np.float32)


class ActiveSet(NamedTuple):
    """Fixed-size buffers (frames, slots), in use from the left. A free slot has weight zero."""

    atoms: AnyArray
    weights: AnyArray


def kkt_residual(weights: Array, gradient: Array) -> Array:
    """max |min(w, gradient)| over the last axis: zero exactly at the optimum."""
    return jnp.abs(jnp.minimum(weights, gradient)).max(axis=-1)


@tuned_jit
def best_single_atom(frames: Array, atoms: Array) -> Array:
    """The atom that fits each frame best by itself. In this scaling its weight is one."""
    return matmul(frames, jnp.log(atoms + FLOOR).T).argmax(axis=1)


def _steepest(descent: Array, count: int) -> tuple[Array, Array]:
    """The largest entry in each of `count` interleaved groups of atoms, and its atom.

    That includes the largest of all, and takes no sort.
    """
    padded = jnp.pad(descent, ((0, 0), (0, -descent.shape[1] % count)), constant_values=-2)
    groups = padded.reshape(len(descent), -1, count)
    largest = groups.max(axis=1)
    places = jnp.where(groups == largest[:, None], jnp.arange(groups.shape[1], dtype=float)[:, None], 0).max(
        axis=1
    )
    return largest, places.astype(int) * count + jnp.arange(count)


def _coordinate_descent(hessian: Array, gradient: Array, start: Array) -> Array:
    """Lower the Newton model, which has a unit diagonal, one non-negative weight at a time."""
    rows = hessian.transpose(1, 0, 2)

    def one(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point, slope = state
        slot = step % len(rows)
        moved = jnp.maximum(point[:, slot] - slope[:, slot], 0)
        return point.at[:, slot].set(moved), slope + (moved - point[:, slot])[:, None] * rows[slot]

    return jax.lax.fori_loop(0, DESCENT_SWEEPS * len(rows), one, (start, gradient))[0]


def _solve(systems: Array, targets: Array) -> Array:
    """Solve positive definite systems by Cholesky, one column at a time for the whole batch.

    On a CPU, JAX's own batched Cholesky waits on XLA's thread pool, and deadlocks when as many calls
    as there are cores run at once.
    """
    size = targets.shape[1]
    rows = jnp.concatenate([systems, targets[:, :, None]], axis=2)  # the last column solves L y = b

    def factor(j: Array, upper: Array) -> Array:
        row = rows[:, j] - matmul(upper[:, None, :, j], upper)[:, 0]
        return upper.at[:, j].set(
            jnp.where(jnp.arange(size + 1) >= j, row, 0) / jnp.sqrt(jnp.maximum(row[:, j, None], RIDGE))
        )

    upper = jax.lax.fori_loop(0, size, factor, jnp.zeros_like(rows))

    def back(step: Array, x: Array) -> Array:
        j = size - 1 - step
        return x.at[:, j].set((upper[:, j, size] - (upper[:, j, :size] * x).sum(axis=1)) / upper[:, j, j])

    return jax.lax.fori_loop(0, size, back, jnp.zeros_like(targets))


def _newton(hessian: Array, gradient: Array, start: Array, point: Array) -> Array:
    """Solve the Newton model on the atoms that `point` uses, and go as far as pays."""
    on = point > 0
    slope = gradient + einsum("nij,nj->ni", hessian, point - start)
    system = jnp.where(on[:, :, None] & on[:, None, :], hessian, 0) + RIDGE * jnp.eye(on.shape[1])
    direction = -_solve(system, slope * on)
    direction = jnp.where(jnp.isfinite(direction), direction, 0)
    reach = jnp.where(direction < 0, -point / direction, jnp.inf)
    # The paper's step, to the first weight that reaches zero, and longer ones that clip at zero.
    first = jnp.minimum(reach.min(axis=1), 1)
    lengths = jnp.stack([first, jnp.ones_like(first), (1 + first) / 2, (1 + 3 * first) / 4], 1)[..., None]
    moves = jnp.where(lengths >= reach[:, None], -point[:, None], lengths * direction[:, None])
    gains = (moves * (slope[:, None] + matmul(moves, hessian) / 2)).sum(axis=2)
    best = jnp.take_along_axis(moves, gains.argmin(axis=1)[:, None, None], 1)[:, 0]
    return jnp.maximum(point + best, 0)


@partial(tuned_jit, static_argnames="additions")
def step(frames: Array, atoms: Array, active: ActiveSet, additions: int) -> tuple[ActiveSet, Array]:
    """Return the improved set, and the KKT residual over all atoms of the set that came in.

    The last `additions` slots must be free.
    """
    kept, weights = active.atoms[:, :-additions], active.weights
    model = (weights[:, :-additions, None] * atoms[kept]).sum(axis=1) + FLOOR
    ratio = frames / model
    descent = matmul(ratio, atoms.T) - 1
    rows = jnp.arange(len(frames))[:, None]
    gradient = -descent[rows, kept]
    used = jnp.where(weights[:, :-additions] > 0, kept, len(atoms))
    steepest, added = _steepest(descent.at[rows, used].set(-1, mode="drop"), additions)
    chosen = jnp.concatenate([kept, added], axis=1)
    gradient = jnp.concatenate([gradient, -steepest], axis=1)
    residual = kkt_residual(weights, gradient)
    open_ = (weights > 0) | jnp.pad(steepest > 0, ((0, 0), (kept.shape[1], 0)))

    scaled = atoms[chosen] * (jnp.sqrt(frames) / model)[:, None]
    hessian = einsum("nif,njf->nij", scaled, scaled)
    curvature = jnp.diagonal(hessian, axis1=1, axis2=2)
    unit = jnp.where(open_ & (curvature > 0), jax.lax.rsqrt(curvature), 0)
    hessian = hessian * unit[:, :, None] * unit[:, None, :]
    start = jnp.where(unit > 0, weights / unit, 0)
    slope = gradient * unit
    point = _coordinate_descent(hessian, slope, start)
    for _ in range(NEWTON_SOLVES):
        point = _newton(hessian, slope, start, point)
    direction = point * unit - weights

    # The change of the objective is split into its slope and a remainder, or rounding would hide it.
    change = (direction[:, :, None] * atoms[chosen]).sum(axis=1) / model
    relative = jnp.maximum(STEP_LENGTHS[:, None, None] * change, -1 + 1e-7)
    remainder = (frames * (relative - jnp.log1p(relative))).sum(axis=2)
    gains = STEP_LENGTHS[:, None] * (gradient * direction).sum(axis=1) + remainder
    length = jnp.asarray(STEP_LENGTHS)[gains.argmin(axis=0)]
    weights = jnp.maximum(weights + length[:, None] * direction, 0)
    # Where the model is far below a bin, Newton only doubles it each step. A multiplicative update
    # gets there at once and never raises the objective.
    far = steepest.max(axis=1, keepdims=True) > 1e3
    moved = model * (1 + length[:, None] * change) + FLOOR
    weights = jax.lax.cond(
        far.any(),
        lambda: jnp.where(far, weights * einsum("nif,nf->ni", atoms[chosen], frames / moved), weights),
        lambda: weights,
    )
    weights, order = jax.lax.top_k(weights, weights.shape[1])
    return ActiveSet(chosen[rows, order], weights), residual


def solve(frames: Array, atoms: Array, tolerance: Array, limit: int, additions: int) -> tuple[Array, ...]:
    """The weights (frames, atoms), and each frame's residual and steps, all without the host.

    Shapes cannot follow the data here. So it works with few slots until some frame needs more, and so on.
    """
    is_sounding = frames.max(axis=1) > 0
    first = ActiveSet(best_single_atom(frames, atoms)[:, None], is_sounding[:, None].astype(frames.dtype))
    state = first, 0 * frames[:, 0], jnp.zeros(len(frames), int), is_sounding

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        active, residual, steps, going = state
        moved, before = step(
            frames, atoms, active._replace(weights=active.weights.at[:, -additions:].set(0)), additions
        )
        residual = jnp.where(going, before, residual)
        # A finished frame keeps the weights that its residual was measured on.
        going &= (residual > tolerance) & (steps < limit)
        active = jax.tree.map(lambda new, old: jnp.where(going[:, None], new, old), moved, active)
        return active, residual, steps + going, going

    def has_room(is_last: bool, state: tuple[Any, ...]) -> Array:
        return state[3].any() & (is_last | (state[0].weights[:, -additions] == 0).all())

    # At the optimum, no more atoms are active than there are features.
    slots = additions
    most = min(len(atoms), frames.shape[1] + additions) + additions
    while slots < most:
        slots = min(SLOT_GROWTH * slots, most)
        active = ActiveSet(*(jnp.pad(x, ((0, 0), (0, slots - x.shape[1]))) for x in state[0]))
        state = jax.lax.while_loop(partial(has_room, slots == most), advance, (active, *state[1:]))
    active, residual, steps, _ = state
    weights = jnp.zeros((len(frames), len(atoms)), frames.dtype)
    return weights.at[jnp.arange(len(frames))[:, None], active.atoms].add(active.weights), residual, steps
