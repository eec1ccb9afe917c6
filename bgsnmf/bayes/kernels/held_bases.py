"""Gibbs steps for the shaped likelihood with all bases held. A sweep then never passes over the data.

The misfit is a quadratic form in the weights. Where two subspaces meet, it is kept for each frame, in the
weights of the slices. It is expanded around given weights, as ‖X‖² − 2 b·s + sᵀ G s would cancel in float32.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels.coordinates import Banded, Quadratic, banded
from bgsnmf.bayes.kernels.shaped_gibbs import ShapedGibbs
from bgsnmf.bayes.model.likelihoods.quadratic import Misfit
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.support.arrays import einsum, matmul, shift
from bgsnmf.support.pytrees import pytree


class Forms(NamedTuple):
    """All at τ = 1. The dicts are by subspace. Frames lie end to end.

    The noise precision differs between segments, so whatever it multiplies is kept for each segment.
    """

    centre: State  # the weights around which the misfit is expanded
    centre_rows: State  # (frame, slice): the weights of the slices there
    errors: Array  # (segment,): the misfit there
    slope: State  # (segment, ...): its gradient
    linear: State  # (segment, ...): the linear term of a subspace, while the others are at the centre
    between: dict[tuple[str, str], Array]  # for subspaces a ≤ b: (frame, slice of a, slice of b)
    within: State  # (segment, knot, basis, bases of this knot and the next few): half of a Gram matrix
    common: tuple[Array, Banded]  # (segment, ...): the Gram matrix of the common weights
    energy: Array  # (segment, slice, slice): the products of the slices


def _totals(values: Array, count: int) -> Array:
    """The sums of `count` equal runs. XLA runs a product many times faster than that reduction."""
    return matmul(values.reshape(count, -1), jnp.ones(values.size // count))


def _rows(problem: Problem, space: str, weights: Array) -> Array:
    """`Shape.frame_weights` as (frame, slice). Transposing its result made XLA repeat the product."""
    shape = problem.likelihood.shape
    if space in shape.knots:
        knots = jnp.broadcast_to(shape.knots[space], (len(weights), *shape.knots[space].shape))
        return matmul(knots, weights.mT).reshape(problem.valid.size, -1)
    frames = (weights * problem.valid[:, None]).mT.reshape(problem.valid.size, -1)
    delays = [shift(frames, shape.lead - lag, axis=0).ravel() for lag in range(shape.lags.shape[1])]
    return matmul(jnp.stack(delays).T, shape.lags.T).reshape(problem.valid.size, -1)


def _on_weights(problem: Problem, space: str, rows: Array) -> Array:
    """The transpose of `_rows`."""
    like = jax.ShapeDtypeStruct(problem.site_shapes()[f"{space}_weights"], rows.dtype)
    return jax.linear_transpose(partial(_rows, problem, space), like)(rows)[0]


def _in_frames(problem: Problem, by_segment: Array) -> Array:
    """(frame, 1): a value of each segment, repeated for its frames."""
    return jnp.repeat(by_segment, problem.valid.shape[1])[:, None]


def _by_segment(problem: Problem, space: str, rows: Array) -> Array:
    """What each segment adds to `_on_weights`. Only a common weight reaches beyond its own segment."""
    if space in problem.likelihood.shape.knots:
        return _on_weights(problem, space, rows)
    alone = jnp.eye(len(problem.valid))
    return jax.vmap(lambda mask: _on_weights(problem, space, _in_frames(problem, mask) * rows))(alone)


def _upper_half(gram: Array) -> Array:
    """The half H of a banded Gram matrix G for which x · H x = x · G x / 2, as `Forms.within` holds it."""
    shares = jnp.where(jnp.arange(gram.shape[1]) == 0, 0.5, 1)[:, None, None, None]
    half = (shares * gram).transpose(0, 4, 2, 1, 3)
    return half.reshape(*half.shape[:3], -1)


def _mixed(tau: Array, by_segment: Array) -> Array:
    return jnp.asarray(sum(x * each for x, each in zip(tau.ravel(), by_segment, strict=True)))


@pytree
@dataclass(frozen=True)
class HeldBasesGibbs(ShapedGibbs):
    forms: Forms

    STRIDE = 20

    @classmethod
    def around(cls, problem: Problem, state: State, features: Array) -> "HeldBasesGibbs":
        """`state` holds the bases and the centre. `features` are their weights in an energy."""
        shape = problem.likelihood.shape
        count = len(problem.data)
        spaces = problem.subspaces
        slices = {space: shape.slices(space, state[f"{space}_bases"]) for space in spaces}
        A = {space: jnp.broadcast_to(a, (count, *a.shape[1:])) for space, a in slices.items()}
        parts = problem.parts(state)
        whole = jnp.concatenate([*A.values()], axis=1)
        w = shape.precision * problem.valid[..., None]
        residual = problem.data - sum(parts.values())
        centre = {space: state[f"{space}_weights"] for space in spaces}
        held_grams = cls.holding(problem, state).held_grams

        def on(space: str, bins: Array) -> Array:
            return _by_segment(problem, space, matmul(bins, A[space].mT).reshape(problem.valid.size, -1))

        def products(a: str, b: str) -> Array:
            pairs = (A[a][:, :, None] * A[b][:, None]).reshape(count, -1, w.shape[2])
            return matmul(w, pairs.mT).reshape(problem.valid.size, A[a].shape[1], A[b].shape[1])

        def common_gram(tau: Array) -> tuple[Array, Banded]:
            gram = ShapedGibbs().gram(problem, state | {"noise_precision": tau[:, None]}, "common_weights")
            return gram, banded(gram)

        cost = {s: shape.price[s] * on(s, shape.cost[s] * problem.valid[..., None]) for s in spaces}
        slope = {s: cost[s] - on(s, w * residual) for s in spaces}
        pairs = [(a, b) for a in spaces for b in spaces if a < b or (a == b and a not in held_grams)]
        forms = Forms(
            centre=centre,
            centre_rows={space: _rows(problem, space, centre[space]) for space in spaces},
            errors=_totals(w * residual**2, count) / 2
            + sum(_totals(cost[s] * centre[s], count) for s in spaces),
            slope=slope,
            linear={s: on(s, w * parts[s]) - slope[s] for s in spaces},
            between={(a, b): products(a, b) for a, b in pairs},
            within={space: _upper_half(gram) for space, (gram, _) in held_grams.items()},
            common=jax.lax.map(common_gram, jnp.eye(count)),
            energy=einsum("ljf,lkf->ljk", whole * features, whole),
        )
        return cls(forms, held_grams=held_grams)

    def _move(self, state: State, space: str) -> Array:
        return state[f"{space}_weights"] - self.forms.centre[space]

    def _moved_rows(self, problem: Problem, state: State, space: str) -> Array:
        return _rows(problem, space, self._move(state, space))

    def _times(self, problem: Problem, state: State, a: str, b: str) -> Array:
        """What b's move takes from the pull on the slices of a."""
        gram = self.forms.between[min(a, b), max(a, b)]
        return einsum("tab,tb->ta" if a < b else "tba,tb->ta", gram, self._moved_rows(problem, state, b))

    def quadratic(self, problem: Problem, state: State, site: str) -> Quadratic:
        space = site.removesuffix("_weights")
        tau = state["noise_precision"]
        linear = self.forms.linear[space]
        others = sum(
            self._times(problem, state, space, other) for other in problem.subspaces if other != space
        )
        taken = _on_weights(problem, space, _in_frames(problem, tau) * others)
        if space in self.held_grams:
            gram, bands = self.held_grams[space]
            return Quadratic(gram, tau[..., None] * linear - taken, tau, bands)
        gram, bands = jax.tree.map(partial(_mixed, tau), self.forms.common)
        return Quadratic(gram, self.laid_out(site, _mixed(tau, linear) - taken), bands=bands)

    def _bend_within(self, problem: Problem, state: State, space: str) -> Array:
        """The terms of x · G x / 2 for one subspace's move x. Knots are fewer than frames."""
        if space not in self.forms.within:
            return self._moved_rows(problem, state, space) * self._times(problem, state, space, space) / 2
        half = self.forms.within[space]
        move = self._move(state, space).mT
        later = [shift(move, d, axis=1) for d in range(half.shape[3] // half.shape[2])]
        return move * einsum("lqjk,lqk->lqj", half, jnp.concatenate(later, axis=2))

    def misfit(self, problem: Problem, state: State) -> Misfit:
        terms = []
        for place, space in enumerate(problem.subspaces):
            terms += [
                self.forms.slope[space] * self._move(state, space),
                self._bend_within(problem, state, space),
            ]
            if earlier := [self._times(problem, state, space, other) for other in problem.subspaces[:place]]:
                terms.append(self._moved_rows(problem, state, space) * sum(earlier))
        errors = self.forms.errors + sum(_totals(each, len(problem.valid)) for each in terms)
        return Misfit(problem.valid.sum(axis=1, keepdims=True) * problem.data.shape[2], errors[:, None])

    def fitted_at(self, problem: Problem, state: State, cells: Array) -> Array:
        segment, frame, feature = cells
        fit = jnp.zeros(())
        for space in problem.subspaces:
            rows = self.forms.centre_rows[space] + self._moved_rows(problem, state, space)
            slices = problem.likelihood.shape.slices(space, state[f"{space}_bases"])
            own = slices[segment % len(slices), :, feature]
            fit += (rows[segment * problem.valid.shape[1] + frame] * own).sum(axis=1)
        return fit

    def energies(self, problem: Problem, state: State, features: Array) -> Array:
        common, *others = (
            self.forms.centre_rows[space] + self._moved_rows(problem, state, space)
            for space in problem.subspaces
        )

        def energy(rows: Array, among: slice) -> Array:
            rows = rows.reshape(*problem.valid.shape, -1)
            return _totals(matmul(rows, self.forms.energy[:, among, among]) * rows, problem.valid.size)

        first = common.shape[1]
        both = energy(common, slice(first)), energy(jnp.concatenate(others, axis=1), slice(first, None))
        return jnp.stack(both, -1).reshape(*problem.valid.shape, 2)
