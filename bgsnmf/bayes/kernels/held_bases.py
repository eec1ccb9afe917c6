"""Gibbs steps for the shaped likelihood with all bases held. A sweep then never passes over the data.

In each frame the misfit is a quadratic form in the weights of the slices. It is expanded around given
weights, as ‖X‖² − 2 b·s + sᵀ G s would cancel in float32.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels.coordinates import Quadratic
from bgsnmf.bayes.kernels.shaped_gibbs import ShapedGibbs
from bgsnmf.bayes.model.likelihoods.quadratic import Misfit
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, end_to_end
from bgsnmf.support.arrays import einsum, matmul
from bgsnmf.support.pytrees import pytree


class Forms(NamedTuple):
    """All at τ = 1. The dicts are by subspace. Frames lie end to end, on the last axis."""

    centre: State  # the weights around which the misfit is expanded
    errors: Array  # (segment,): Σ w E²/2 there
    pull: State  # (slice, frame): minus its gradient
    cost: State  # (slice, frame)
    own: State  # (slice, frame): the Gram matrix of a subspace times its own centre
    between: dict[str, State]  # [a][b], for a ≤ b: (frame, slice of a, slice of b)
    common: Array  # (segment, ...): each segment's share of the Gram matrix of the common weights
    energy: Array  # (segment, slice, slice): the products of the slices


def _summed(values: Array) -> Array:
    """Over the slices of (..., slice, frame). XLA runs a product many times faster than that reduction."""
    return matmul(jnp.ones(values.shape[-2]), values)


@pytree
@dataclass(frozen=True)
class HeldBasesGibbs(ShapedGibbs):
    forms: Forms

    STRIDE = 20

    @classmethod
    def around(cls, problem: Problem, state: State, features: Array) -> "HeldBasesGibbs":
        """`state` holds the bases and the centre. `features` are their weights in an energy."""
        shape, count, spaces = problem.likelihood.shape, len(problem.data), problem.subspaces
        slices = {space: shape.slices(space, state[f"{space}_bases"]) for space in spaces}
        A = {space: jnp.broadcast_to(a, (count, *a.shape[1:])) for space, a in slices.items()}
        parts, whole = problem.parts(state), jnp.concatenate([*A.values()], axis=1)
        w, residual = shape.precision * problem.valid[..., None], problem.data - sum(parts.values())

        def on(slices: Array, bins: Array) -> Array:
            return end_to_end(matmul(slices, bins.mT))

        def products(a: str, b: str) -> Array:
            pairs = (A[a][:, :, None] * A[b][:, None]).reshape(count, -1, w.shape[2])
            return matmul(w, pairs.mT).reshape(problem.valid.size, A[a].shape[1], A[b].shape[1])

        def common_gram(tau: Array) -> Array:
            return ShapedGibbs().gram(problem, state | {"noise_precision": tau[:, None]}, "common_weights")

        forms = Forms(
            centre={space: state[f"{space}_weights"] for space in spaces},
            errors=(w * residual**2).sum(axis=(1, 2)) / 2,
            pull={space: on(A[space], w * residual) for space in spaces},
            cost={space: on(A[space], shape.cost[space] * problem.valid[..., None]) for space in spaces},
            own={space: on(A[space], w * parts[space]) for space in spaces},
            between={a: {b: products(a, b) for b in spaces if a <= b} for a in spaces},
            common=jax.lax.map(common_gram, jnp.eye(count)),
            energy=einsum("ljf,lkf->ljk", whole * features, whole),
        )
        return cls(forms, held_grams=cls.holding(problem, state).held_grams)

    def _rows(self, problem: Problem, space: str, weights: Array) -> Array:
        return end_to_end(problem.likelihood.shape.frame_weights(space, weights, problem.valid))

    def _moved(self, problem: Problem, state: State, space: str) -> Array:
        return self._rows(problem, space, state[f"{space}_weights"] - self.forms.centre[space])

    def _times(self, problem: Problem, state: State, a: str, b: str) -> Array:
        """What b's move takes from the pull on a."""
        gram = self.forms.between[min(a, b)][max(a, b)]
        return einsum("tab,bt->at" if a < b else "tba,bt->at", gram, self._moved(problem, state, b))

    def quadratic(self, problem: Problem, state: State, site: str) -> Quadratic:
        forms, space, tau = self.forms, site.removesuffix("_weights"), state["noise_precision"]
        others = sum(
            self._times(problem, state, space, other) for other in problem.subspaces if other != space
        )
        back, each = (
            jax.linear_transpose(lambda s: self._rows(problem, space, s), state[site]),
            jnp.repeat(tau, problem.valid.shape[1]),
        )
        pull, cost = (
            back(each * x)[0] for x in (forms.pull[space] + forms.own[space] - others, forms.cost[space])
        )
        linear = self.laid_out(site, pull - problem.likelihood.shape.price[space] * cost)
        if space in problem.likelihood.shape.knots:
            gram, bands = self.held_grams[space]
            return Quadratic(gram, linear, tau, bands)
        return Quadratic(
            jnp.asarray(sum(x * gram for x, gram in zip(tau, forms.common, strict=True))), linear
        )

    def misfit(self, problem: Problem, state: State) -> Misfit:
        forms, errors = self.forms, self.forms.errors
        for place, space in enumerate(problem.subspaces):
            earlier = sum(self._times(problem, state, space, other) for other in problem.subspaces[:place])
            bend = earlier + self._times(problem, state, space, space) / 2 - forms.pull[space]
            paid = self._rows(
                problem, space, state[f"{space}_weights"] * problem.likelihood.shape.price[space]
            )
            terms = self._moved(problem, state, space) * bend + paid * forms.cost[space]
            errors += _summed(terms).reshape(problem.valid.shape).sum(axis=1)
        return Misfit(problem.valid.sum(axis=1, keepdims=True) * problem.data.shape[2], errors[:, None])

    def energies(self, problem: Problem, state: State, features: Array) -> Array:
        rows = [
            problem.likelihood.shape.frame_weights(space, state[f"{space}_weights"], problem.valid)
            for space in problem.subspaces
        ]
        sources = rows[0], jnp.concatenate(rows[1:], axis=1)
        blocks = slice(rows[0].shape[1]), slice(rows[0].shape[1], None)
        return jnp.stack(
            [
                _summed(matmul(self.forms.energy[:, at, at], s) * s)
                for at, s in zip(blocks, sources, strict=True)
            ],
            -1,
        )
