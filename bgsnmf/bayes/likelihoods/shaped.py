"""A Gaussian likelihood whose subspaces each have a shape, and whose every bin has a precision w.

The common bases are smooth over the features and span several frames. The weights of every other
subspace are smooth over the frames of a segment. Each part also pays a cost, linear in each factor.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.coordinates import Banded, Quadratic, banded
from bgsnmf.bayes.likelihoods.quadratic import Misfit, QuadraticLikelihood
from bgsnmf.bayes.segments import Segments, Shapes, State, end_to_end, is_shared
from bgsnmf.support.arrays import einsum, matmul, shift
from bgsnmf.support.pytrees import STATIC, pytree


@pytree
@dataclass(frozen=True)
class Shape:
    """The dicts are by subspace."""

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
class Shaped(QuadraticLikelihood):
    shape: Shape
    grams: Any  # as w is fixed, they are made once
    # By subspace: the Gram matrix of the weights at τ = 1, where `holding` has made it beforehand.
    made: dict[str, tuple[Array, Banded]] = field(default_factory=dict, kw_only=True)

    STRIDE = 5
    ORDER = tuple(
        f"{space}_{kind}" for space in ("common", "individual", "note") for kind in ("bases", "weights")
    )

    def holding(self, cut: Segments, state: State) -> "Shaped":
        """Quicker for as long as the bases that `cut` holds stay as they are in `state`."""
        spaces = [space for space in cut.held if space in self.shape.knots]
        grams = {space: _gram_on_knots(self.shape, space, state, self.grams[space]) for space in spaces}
        return replace(self, made={space: (gram, banded(gram)) for space, gram in grams.items()})

    def noise_shapes(self, cut: Segments) -> Shapes:
        return {"noise_precision": (len(cut.data), 1)}

    def site_shapes(self, cut: Segments) -> Shapes:
        sites = super().site_shapes(cut) | {
            f"{space}_bases": x.shape for space, x in self.shape.basis_scale.items()
        }
        for space, knots in self.shape.knots.items():
            sites[f"{space}_weights"] = len(cut.data), getattr(cut.settings, space), knots.shape[1]
        return sites

    def basis_scale(self, space: str) -> Array | float:
        return self.shape.basis_scale.get(space, 1.0)

    def counted(self, cut: Segments, space: str) -> Array:
        knots = self.shape.knots
        return (matmul(cut.valid, knots[space]) if space in knots else cut.valid)[:, None] > 0

    def relative_rate(self, space: str) -> Array | float:
        return self.shape.weight_rate.get(space, 1.0)

    def expanded(self, state: State, space: str) -> tuple[Array, Array]:
        bases, weights = super().expanded(state, space)
        if space in self.shape.knots:
            return bases, matmul(weights, self.shape.knots[space].T)
        return einsum("dp,jdb,fb->jpf", self.shape.lags, bases, self.shape.bumps), weights

    def _part(self, cut: Segments, state: State, space: str, price: Array | float = 1.0) -> Array:
        return self.shape.part(space, state[f"{space}_bases"], state[f"{space}_weights"] * price, cut.valid)

    def parts(self, cut: Segments, state: State) -> dict[str, Array]:
        return {space: self._part(cut, state, space) for space in cut.subspaces}

    def fitted(self, cut: Segments, state: State) -> Array:
        return jnp.asarray(sum(self.parts(cut, state).values()))

    def cost(self, cut: Segments, state: State) -> Array:
        """(segment,): what the parts pay for the bins that they take."""
        paid = sum(self.shape.cost[s] * self._part(cut, state, s, self.shape.price[s]) for s in cut.subspaces)
        return _per_segment(cut, jnp.asarray(paid))

    def _precision(self, cut: Segments) -> Array:
        return jnp.where(cut.valid[..., None] > 0, self.shape.precision, 1)

    def distribution(self, cut: Segments, state: State) -> Any:
        from numpyro.distributions import Normal

        return Normal(
            self.fitted(cut, state), (state["noise_precision"][:, None] * self._precision(cut)) ** -0.5
        )

    def log_factor(self, cut: Segments, state: State) -> Array:
        return -(state["noise_precision"][:, 0] * self.cost(cut, state)).sum()

    def misfit(self, cut: Segments, state: State) -> Misfit:
        errors = _per_segment(cut, (cut.data - self.fitted(cut, state)) ** 2 * self.shape.precision / 2)
        counts = cut.valid.sum(axis=1, keepdims=True) * cut.data.shape[2]
        return Misfit(counts, (errors + self.cost(cut, state))[:, None])

    def log_likelihood(self, cut: Segments, state: State, misfit: Misfit) -> Array:
        return super().log_likelihood(cut, state, misfit) + jnp.log(self._precision(cut)).sum() / 2

    def noise_level(self, cut: Segments, state: State) -> Array:
        variance = (cut.valid[..., None] / self.shape.precision).mean(axis=2).sum(axis=1)
        return jnp.sqrt(variance / jnp.maximum(cut.valid.sum(axis=1), 1) / state["noise_precision"][:, 0])

    def laid_out(self, site: str, values: Array) -> Array:
        if site == "common_weights":
            return end_to_end(values)[None]
        return values.reshape(1, -1, values.shape[2]) if site in ("common_bases", "note_bases") else values

    def as_site(self, site: str, values: Array, shape: tuple[int, ...]) -> Array:
        if site == "common_weights":
            return values.reshape(shape[1], shape[0], shape[2]).swapaxes(0, 1)
        return values.reshape(shape)

    def quadratic(self, cut: Segments, state: State, site: str) -> Quadratic:
        """The linear term is the gradient of τ (w (X − the other parts) · part − cost)."""
        space, tau = site.split("_")[0], state["noise_precision"][..., None]
        rest = cut.data - sum(part for other, part in self.parts(cut, state).items() if other != space)

        def both(value: Array) -> list[Array]:
            return [
                self._part(cut, state | {site: value}, space, price)
                for price in (1.0, self.shape.price[space])
            ]

        pulls = [
            tau * cut.valid[..., None] * each
            for each in (self.shape.precision * rest, -self.shape.cost[space])
        ]
        linear = jax.vjp(both, state[site])[1](pulls)[0]
        if space in self.made and site.endswith("_weights"):
            gram, bands = self.made[space]
            return Quadratic(gram, linear, tau[..., 0], bands)
        return Quadratic(self.gram(cut, state, site), self.laid_out(site, linear))

    def gram(self, cut: Segments, state: State, site: str) -> Array:
        (space, kind), tau = site.split("_"), state["noise_precision"][..., None]
        gram = self.grams[space] * tau[..., None]
        if space in self.shape.knots:
            return (_gram_of_bases if kind == "bases" else _gram_on_knots)(self.shape, space, state, gram)
        return (_gram_on_bumps if kind == "bases" else _gram_on_frames)(self.shape, cut.valid, state, gram)


def _per_segment(cut: Segments, bins: Array) -> Array:
    """The sum over the real frames. XLA runs a product many times faster than that reduction."""
    return (matmul(bins, jnp.ones(bins.shape[2])) * cut.valid).sum(axis=1)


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
