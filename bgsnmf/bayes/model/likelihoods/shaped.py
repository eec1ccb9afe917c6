"""A Gaussian likelihood whose subspaces each have a shape, and whose every bin has a precision w.

The common bases are smooth over the features and span several frames. The weights of every other
subspace are smooth over the frames of a segment. Each part also pays a cost, linear in each factor.
"""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.likelihoods.quadratic import Misfit, QuadraticLikelihood
from bgsnmf.bayes.model.segments import Segments, Shapes, State, end_to_end, is_shared
from bgsnmf.support.arrays import einsum, matmul, shift
from bgsnmf.support.pytrees import STATIC, pytree


@pytree
@dataclass(frozen=True)
class Shape:
    """What gives each subspace its shape. The dicts are by subspace."""

    bumps: Array  # (feature, bump): of the common bases; only neighbours overlap
    lags: Array  # (lag knot, lag): a common basis is linear between its lag knots
    knots: State  # (frame, knot): of the other weights
    precision: Array  # (segment, frame, feature): multiplies the segment's noise precision
    cost: State  # (segment, frame, feature): per unit of a part...
    price: State  # ...in which each weight is multiplied by this
    basis_scale: State  # the relative prior mean of the shared bases
    weight_rate: State  # the relative prior rate of the weights
    lead: int = field(metadata=STATIC)  # lags that come before the weight's own frame
    reach: tuple[tuple[str, int], ...] = field(metadata=STATIC)  # knots so far apart share no frame

    def frame_weights(self, space: str, weights: Array, valid: Array) -> Array:
        """(segment, slice, frame). A slice is a basis, or one lag knot of a common one."""
        if space in self.knots:
            return matmul(weights, self.knots[space].T)
        rows = end_to_end(weights * valid[:, None])  # a common basis runs on across segment borders
        delays = jnp.stack([shift(rows, self.lead - lag) for lag in range(self.lags.shape[1])], axis=1)
        each = jnp.kron(jnp.eye(len(rows)), self.lags)  # one plain product, whose transpose needs no copy
        return matmul(each, delays.reshape(-1, valid.size)).reshape(-1, *valid.shape).swapaxes(0, 1)

    def slices(self, space: str, bases: Array) -> Array:
        """(segment or 1, slice, feature)"""
        if space not in self.knots:
            bases = matmul(bases, self.bumps.T)
        return bases.reshape(1, -1, bases.shape[-1]) if is_shared(space) else bases

    def part(self, space: str, bases: Array, weights: Array, valid: Array) -> Array:
        return matmul(self.frame_weights(space, weights, valid).mT, self.slices(space, bases))

    def grams(self, valid: Array) -> State:
        """w on pairs of bumps, (segment, 2, frame, bump), or of knots, (segment, reach, knot, feature)."""
        weight = self.precision * valid[..., None]

        def pairs(matrix: Array, reach: int) -> Array:
            return jnp.stack([matrix * shift(matrix, d) for d in range(reach)])

        slow = {
            space: einsum("dmq,lmf->ldqf", pairs(self.knots[space], reach), weight)
            for space, reach in self.reach
        }
        return slow | {"common": matmul(weight[:, None], pairs(self.bumps, 2))}


@pytree
@dataclass(frozen=True)
class ShapedGaussian(QuadraticLikelihood):
    shape: Shape
    grams: Any  # those of `Shape.grams`; as w is fixed, they are made once

    def noise_shapes(self, problem: Segments) -> Shapes:
        return {"noise_precision": (len(problem.data), 1)}

    def site_shapes(self, problem: Segments) -> Shapes:
        sites = super().site_shapes(problem) | {
            f"{space}_bases": x.shape for space, x in self.shape.basis_scale.items()
        }
        for space, knots in self.shape.knots.items():
            sites[f"{space}_weights"] = len(problem.data), problem.settings.sizes[space], knots.shape[1]
        return sites

    def basis_scale(self, space: str) -> Array | float:
        return self.shape.basis_scale.get(space, 1.0)

    def counted(self, problem: Segments, space: str) -> Array:
        knots = self.shape.knots
        return (matmul(problem.valid, knots[space]) if space in knots else problem.valid)[:, None] > 0

    def relative_rate(self, space: str) -> Array | float:
        return self.shape.weight_rate.get(space, 1.0)

    def expanded(self, state: State, space: str) -> tuple[Array, Array]:
        bases, weights = super().expanded(state, space)
        if space in self.shape.knots:
            return bases, matmul(weights, self.shape.knots[space].T)
        return einsum("dp,jdb,fb->jpf", self.shape.lags, bases, self.shape.bumps), weights

    def part(self, problem: Segments, state: State, space: str, price: Array | float = 1.0) -> Array:
        return self.shape.part(
            space, state[f"{space}_bases"], state[f"{space}_weights"] * price, problem.valid
        )

    def parts(self, problem: Segments, state: State) -> dict[str, Array]:
        return {space: self.part(problem, state, space) for space in problem.subspaces}

    def fitted(self, problem: Segments, state: State) -> Array:
        return jnp.asarray(sum(self.parts(problem, state).values()))

    def cost(self, problem: Segments, state: State) -> Array:
        """(segment,): what the parts pay for the bins that they take."""
        paid = sum(
            self.shape.cost[s] * self.part(problem, state, s, self.shape.price[s]) for s in problem.subspaces
        )
        return _per_segment(problem, jnp.asarray(paid))

    def _precision(self, problem: Segments) -> Array:
        return jnp.where(problem.valid[..., None] > 0, self.shape.precision, 1)

    def precision(self, problem: Segments, state: State) -> Array:
        return state["noise_precision"][:, None] * self._precision(problem)

    def log_factor(self, problem: Segments, state: State) -> Array:
        return -(state["noise_precision"][:, 0] * self.cost(problem, state)).sum()

    def misfit(self, problem: Segments, state: State) -> Misfit:
        errors = _per_segment(
            problem, (problem.data - self.fitted(problem, state)) ** 2 * self.shape.precision / 2
        )
        counts = problem.valid.sum(axis=1, keepdims=True) * problem.data.shape[2]
        return Misfit(counts, (errors + self.cost(problem, state))[:, None])

    def log_likelihood(self, problem: Segments, state: State, misfit: Misfit) -> Array:
        return super().log_likelihood(problem, state, misfit) + jnp.log(self._precision(problem)).sum() / 2

    def noise_level(self, problem: Segments, state: State) -> Array:
        variance = (problem.valid[..., None] / self.shape.precision).mean(axis=2).sum(axis=1)
        return jnp.sqrt(variance / jnp.maximum(problem.valid.sum(axis=1), 1) / state["noise_precision"][:, 0])


def _per_segment(problem: Segments, bins: Array) -> Array:
    """The sum over the real frames. XLA runs a product many times faster than that reduction."""
    return (matmul(bins, jnp.ones(bins.shape[2])) * problem.valid).sum(axis=1)
