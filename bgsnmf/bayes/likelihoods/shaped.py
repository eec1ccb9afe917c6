"""A Gaussian likelihood whose subspaces each have a shape, and whose every bin has a precision w.

As w is fixed, its projections on pairs of bumps and of knots are made once. A sweep then passes over
the full data only to subtract one part.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.arrays import einsum, matmul, shift
from bgsnmf.bayes.coordinates import Quadratic
from bgsnmf.bayes.likelihoods.quadratic import Misfit, QuadraticLikelihood
from bgsnmf.bayes.segments import Segments, Shapes, State, end_to_end


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shape:
    """What gives each subspace a shape. Without it, the model is the published one."""

    bumps: Array  # (feature, bump): common bases are smooth in frequency; only neighbours overlap
    lags: Array  # (lag knot, lag): a common basis spans several frames
    knots: Array  # (frame, knot): individual weights are slow in time
    precision: Array  # (segment, frame, feature): multiplies the segment's noise precision
    individual_cost: Array  # (segment, frame, feature): per unit of the individual part
    common_cost: Array  # (segment, frame, bump): per unit of the common part...
    common_price: Array  # (common,): ...times this, for each basis
    basis_scale: Array  # (common, lag knot, bump): the relative prior mean of the common bases
    weight_rate: Array  # (segment, frame): the relative prior rate of the common weights
    lead: int = field(metadata={"static": True})  # lags that come before the weight's own frame
    reach: int = field(metadata={"static": True})  # knots this far apart share no frame

    def grams(self, valid: Array) -> tuple[Array, Array]:
        """(segment, 2, frame, bump): Σ_i w · bump b · bump b + d; and (segment, reach, knot, feature)."""
        bumps = jnp.stack([self.bumps * shift(self.bumps, d) for d in range(2)])
        knots = jnp.stack([self.knots * shift(self.knots, d) for d in range(self.reach)])
        return matmul(self.precision[:, None], bumps), einsum(
            "dmq,lmf->ldqf", knots, self.precision * valid[..., None]
        )

    def delayed(self, weights: Array, valid: Array) -> Array:
        """(common · lag knot, all frames): the weight of each slice of each basis. It crosses segments."""
        rows = end_to_end(weights * valid[:, None])
        delays = jnp.stack([shift(rows, self.lead - lag) for lag in range(self.lags.shape[1])], axis=1)
        return matmul(self.lags, delays).reshape(-1, rows.shape[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shaped(QuadraticLikelihood):
    shape: Shape
    grams: Any

    # In this order the two factors of a subspace share one pass over the data.
    ORDER = ("common_bases", "common_weights", "individual_bases", "individual_weights")

    def noise_shapes(self, cut: Segments) -> Shapes:
        return {"noise_precision": (len(cut.data), 1)}

    def site_shapes(self, cut: Segments) -> Shapes:
        slow = len(cut.data), cut.settings.individual, self.shape.knots.shape[1]
        return super().site_shapes(cut) | {
            "common_bases": self.shape.basis_scale.shape,
            "individual_weights": slow,
        }

    def basis_scale(self, space: str) -> Array | float:
        return self.shape.basis_scale if space == "common" else 1.0

    def counted(self, cut: Segments, space: str) -> Array:
        return (cut.valid if space == "common" else matmul(cut.valid, self.shape.knots))[:, None] > 0

    def relative_rate(self, space: str) -> Array | float:
        return self.shape.weight_rate[:, None] if space == "common" else 1.0

    def expanded(self, state: State, space: str) -> tuple[Array, Array]:
        bases, weights = super().expanded(state, space)
        if space == "common":
            return einsum("dp,jdb,fb->jpf", self.shape.lags, bases, self.shape.bumps), weights
        return bases, matmul(weights, self.shape.knots.T)

    def parts(self, cut: Segments, state: State) -> dict[str, Array]:
        A = state["common_bases"]
        in_bumps = matmul(
            self.shape.delayed(state["common_weights"], cut.valid).T, A.reshape(-1, A.shape[-1])
        )
        bases, weights = self.expanded(state, "individual")
        return {
            "common": matmul(in_bumps, self.shape.bumps.T).reshape(cut.data.shape),
            "individual": matmul(weights.mT, bases),
        }

    def fitted(self, cut: Segments, state: State) -> Array:
        return jnp.add(*self.parts(cut, state).values())

    def cost(self, cut: Segments, state: State) -> Array:
        """(segment,): what the parts pay for the bins that they take. It is linear in each factor."""
        shape = self.shape
        priced = state["common_bases"] * shape.common_price[:, None, None]
        delayed = shape.delayed(state["common_weights"], cut.valid)
        common = matmul(delayed.T, priced.reshape(len(delayed), -1)).reshape(shape.common_cost.shape)
        individual = self.parts(cut, state)["individual"]
        per_frame = (common * shape.common_cost).sum(axis=2) + (individual * shape.individual_cost).sum(
            axis=2
        )
        return (per_frame * cut.valid).sum(axis=1)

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
        squares = (cut.data - self.fitted(cut, state)) ** 2 / 2
        errors = ((squares * self.shape.precision).sum(axis=2) * cut.valid).sum(axis=1)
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
        return values.reshape(1, -1, values.shape[2]) if site == "common_bases" else values

    def as_site(self, site: str, values: Array, shape: tuple[int, ...]) -> Array:
        if site == "common_weights":
            return values.reshape(shape[1], shape[0], shape[2]).swapaxes(0, 1)
        return values.reshape(shape)

    def quadratic(self, cut: Segments, state: State, site: str) -> Quadratic:
        return getattr(self, f"_{site}")(cut, state)

    def _in_bumps(self, cut: Segments, state: State) -> tuple[Shape, Array, Array, Array]:
        """Over all frames: τ w (X − A_h S_h) on the bumps, τ · cost, and τ w on pairs of bumps."""
        shape, grams = self.shape, self.grams
        tau = state["noise_precision"][..., None] * cut.valid[..., None]
        rest = cut.data - self.parts(cut, state)["individual"]
        bumps = shape.bumps.shape[1]
        target = (tau * matmul(shape.precision * rest, shape.bumps)).reshape(-1, bumps)
        gram = (tau[:, None] * grams[0]).swapaxes(1, 2).reshape(-1, 2, bumps)
        return shape, target, (tau * shape.common_cost).reshape(-1, bumps), gram

    def _common_bases(self, cut: Segments, state: State) -> Quadratic:
        """A component is one lag knot of one basis, with delayed weights z. Neighbouring bumps interact.

        G[d] = Σ_k z_k z_kᵀ (τ w on bumps b, b + d)_k and linear = Σ_k z_k (target − price · cost)_k.
        """
        shape, target, cost, gram = self._in_bumps(cut, state)
        Z = shape.delayed(state["common_weights"], cut.valid)
        price = jnp.repeat(shape.common_price, len(shape.lags))[:, None]
        linear = matmul(Z, target) - price * matmul(Z, cost)
        return Quadratic(einsum("jkn,ndb->djkb", Z[:, None] * Z, gram)[None], linear[None])

    def _common_weights(self, cut: Segments, state: State) -> Quadratic:
        """All frames form one row. Two weights interact while their hits overlap.

        With T_p a basis at lag p: G[d] at frame k = Σ_p T_p (τ w on bump pairs)_{k+p} T_{p−d}.
        """
        shape, target, cost, gram = self._in_bumps(cut, state)
        T = einsum("dp,jdb->pjb", shape.lags, state["common_bases"])
        span = len(T)
        early = T[:, None, :, None]
        late = jnp.stack([shift(T, -d, axis=0) for d in range(span)], axis=1)[:, :, None]
        pairs = jnp.stack([early * late, early * shift(late, 1) + shift(early, 1) * late], axis=-2)

        def gather(by_lag: Array) -> Array:
            return jnp.asarray(sum(shift(by_lag[lag], lag - shape.lead) for lag in range(span)))

        valid = cut.valid.ravel()
        both = jnp.stack([valid * shift(valid, d) for d in range(span)])[:, None, None]
        linear = gather(matmul(T, target.T) - shape.common_price[:, None] * matmul(T, cost.T))
        return Quadratic(
            (gather(einsum("pdjkeb,neb->pdjkn", pairs, gram)) * both)[None], (linear * valid)[None]
        )

    def _in_knots(self, cut: Segments, state: State) -> tuple[Array, Array, Array]:
        """w (X − A_r S_r) − cost on the knots, w on pairs of knots, and τ."""
        shape, grams = self.shape, self.grams
        rest = cut.data - self.parts(cut, state)["common"]
        knots = shape.knots.T * cut.valid[:, None]
        return (
            matmul(knots, shape.precision * rest - shape.individual_cost),
            grams[1],
            state["noise_precision"][..., None],
        )

    def _individual_bases(self, cut: Segments, state: State) -> Quadratic:
        """For feature i of a segment: G = τ C (w_i on knot pairs) Cᵀ and linear = τ C target_i."""
        target, gram, tau = self._in_knots(cut, state)
        C = state["individual_weights"]
        pairs = [(C * tau)[:, :, None] * shift(C, d)[:, None] for d in range(gram.shape[1])]
        symmetric = jnp.stack([pairs[0], *(pair + pair.swapaxes(1, 2) for pair in pairs[1:])], axis=3)
        return Quadratic(einsum("ljkdq,ldqf->ljkf", symmetric, gram)[:, None], matmul(C * tau, target))

    def _individual_weights(self, cut: Segments, state: State) -> Quadratic:
        """G[d] at knot q = τ Σ_i a_i a_iᵀ (w_i on knots q, q + d) and linear = τ Aᵀ target."""
        target, gram, tau = self._in_knots(cut, state)
        A = state["individual_bases"]
        return Quadratic(
            einsum("ljkf,ldqf->ldjkq", (A * tau)[:, :, None] * A[:, None], gram), matmul(A * tau, target.mT)
        )
