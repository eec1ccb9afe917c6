"""Gibbs steps for the shaped likelihood, whose Gram matrices are banded."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import coordinates, variates
from bgsnmf.bayes.kernels.coordinates import Banded, Quadratic, banded
from bgsnmf.bayes.kernels.gibbs import GibbsKernel
from bgsnmf.bayes.kernels.row_scales import rescaled_rows
from bgsnmf.bayes.model.likelihoods.shaped import Shape
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, end_to_end, is_shared
from bgsnmf.support.arrays import einsum, shift
from bgsnmf.support.pytrees import pytree


@pytree
@dataclass(frozen=True)
class ShapedGibbs(GibbsKernel):
    # By subspace: the Gram matrix of the weights at τ = 1, where `holding` has made it beforehand.
    held_grams: dict[str, tuple[Array, Banded]] = field(default_factory=dict, kw_only=True)

    STRIDE = 5

    def order(self, problem: Problem) -> tuple[str, ...]:
        return tuple(f"{space}_{kind}" for space in problem.subspaces for kind in ("bases", "weights"))

    @staticmethod
    def holding(problem: Problem, state: State) -> "ShapedGibbs":
        """A kernel that is quicker, for as long as the held bases stay as they are in `state`."""
        shape = problem.likelihood.shape
        spaces = [space for space in problem.held if space in shape.knots]
        grams = {space: _gram_on_knots(shape, space, state, problem.grams[space]) for space in spaces}
        return ShapedGibbs(held_grams={space: (gram, banded(gram)) for space, gram in grams.items()})

    def laid_out(self, site: str, values: Array) -> Array:
        if site == "common_weights":
            return end_to_end(values)[None]
        space, kind = site.split("_")
        return values.reshape(1, -1, values.shape[2]) if kind == "bases" and is_shared(space) else values

    def as_site(self, site: str, values: Array, shape: tuple[int, ...]) -> Array:
        if site == "common_weights":
            return values.reshape(shape[1], shape[0], shape[2]).swapaxes(0, 1)
        return values.reshape(shape)

    def update_factor(self, seed: Array, problem: Problem, state: State, site: str) -> State:
        space, kind = site.split("_")
        if kind == "bases" or space not in problem.likelihood.shape.knots:
            return super().update_factor(seed, problem, state, site)
        draw_seed, row_seed = variates.seeds_of(seed, 0, 2)
        conditional = self.conditional(problem, state, site)
        drawn = coordinates.draw(draw_seed, *conditional)
        return rescaled_rows(row_seed, problem, state | {site: drawn}, space, conditional.likelihood)

    def quadratic(self, problem: Problem, state: State, site: str) -> Quadratic:
        """The linear term is the gradient of τ (w (X − the other parts) · part − cost)."""
        space = site.split("_")[0]
        tau = state["noise_precision"][..., None]
        shape = problem.likelihood.shape
        rest = problem.data - sum(part for other, part in problem.parts(state).items() if other != space)

        def both(value: Array) -> list[Array]:
            return [
                problem.likelihood.part(problem, state | {site: value}, space, price)
                for price in (1.0, shape.price[space])
            ]

        pulls = [
            tau * problem.valid[..., None] * each for each in (shape.precision * rest, -shape.cost[space])
        ]
        linear = jax.vjp(both, state[site])[1](pulls)[0]
        if space in self.held_grams and site.endswith("_weights"):
            gram, bands = self.held_grams[space]
            return Quadratic(gram, linear, tau[..., 0], bands)
        return Quadratic(self.gram(problem, state, site), self.laid_out(site, linear))

    def gram(self, problem: Problem, state: State, site: str) -> Array:
        space, kind = site.split("_")
        tau = state["noise_precision"][..., None]
        shape = problem.likelihood.shape
        gram = problem.grams[space] * tau[..., None]
        if space in shape.knots:
            return (_gram_of_bases if kind == "bases" else _gram_on_knots)(shape, space, state, gram)
        return (_gram_on_bumps if kind == "bases" else _gram_on_frames)(shape, problem.valid, state, gram)


def _gram_on_bumps(shape: Shape, valid: Array, state: State, gram: Array) -> Array:
    """For slices with weights z: G[d] = Σ_k z_k z_kᵀ (τ w on bumps b, b + d)_k."""
    Z = shape.frame_weights("common", state["common_weights"], valid)
    return einsum("ljkm,ldmb->djkb", Z[:, :, None] * Z[:, None], gram)[None]


def _gram_on_frames(shape: Shape, valid: Array, state: State, gram: Array) -> Array:
    """With T_p a basis at lag p: G[d] at frame k = Σ_p T_p (τ w on bumps)_{k+p} T_{p−d}."""
    T = einsum("dp,jdb->pjb", shape.lags, state["common_bases"])
    span, real = len(T), valid.ravel()
    early = T[:, None, :, None]
    late = jnp.stack([shift(T, -d, axis=0) for d in range(span)], axis=1)[:, :, None]
    pairs = jnp.stack([early * late, early * shift(late, 1) + shift(early, 1) * late], axis=-2)
    by_lag = einsum("pdjkeb,neb->pdjkn", pairs, gram.swapaxes(1, 2).reshape(len(real), 2, -1))
    both = jnp.stack([real * shift(real, d) for d in range(span)])[:, None, None]
    return (sum(shift(by_lag[lag], lag - shape.lead) for lag in range(span)) * both)[None]


def _gram_of_bases(shape: Shape, space: str, state: State, gram: Array) -> Array:
    """For feature i: G = C (τ w_i on knot pairs) Cᵀ, summed over the segments if they share the bases."""
    C = state[f"{space}_weights"]
    pairs = [C[:, :, None] * shift(C, d)[:, None] for d in range(gram.shape[1])]
    symmetric = jnp.stack([pairs[0], *(pair + pair.swapaxes(1, 2) for pair in pairs[1:])], axis=3)
    if is_shared(space):
        return einsum("ljkdq,ldqf->jkf", symmetric, gram)[None, None]
    return einsum("ljkdq,ldqf->ljkf", symmetric, gram)[:, None]


def _gram_on_knots(shape: Shape, space: str, state: State, gram: Array) -> Array:
    """G[d] at knot q = Σ_i a_i a_iᵀ (τ w_i on knots q, q + d)."""
    A = shape.slices(space, state[f"{space}_bases"])
    return einsum("ljkf,ldqf->ldjkq", A[:, :, None] * A[:, None], gram)
