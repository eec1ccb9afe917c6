"""The published likelihood: Gaussian, with a precision for each feature of each segment. Λ = diag(τ)."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes import variates
from bgsnmf.bayes.coordinates import Quadratic
from bgsnmf.bayes.likelihoods.base import side_by_side
from bgsnmf.bayes.likelihoods.quadratic import Misfit, QuadraticLikelihood
from bgsnmf.bayes.segments import Segments, Shapes, State
from bgsnmf.support.arrays import einsum, matmul
from bgsnmf.support.pytrees import pytree

LEAST_ERROR = 1e-3  # of a feature's energy: above it, float32 leaves the error right to a thousandth


def _own_terms(cut: Segments, space: str, gram: Array, linear: Array, factor: Array) -> tuple[Array, Array]:
    """From the terms for all bases, those of one subspace with the other held fixed."""
    first, second = slice(cut.settings.common), slice(cut.settings.common, None)
    own, other = (first, second) if space == "common" else (second, first)
    return gram[:, own, own], linear[:, own] - matmul(gram[:, own, other], factor[:, other])


def _bases(cut: Segments, state: State, space: str) -> Quadratic:
    """For feature i of a segment: G = τ_i S Sᵀ and linear = τ_i (X − the other part)_i Sᵀ.

    The common bases have the sums of these over the segments.
    """
    (A, S), tau = side_by_side(cut, state), state["noise_precision"]
    gram, linear = _own_terms(cut, space, matmul(S, S.mT), matmul(S, cut.data), A)
    linear *= tau[:, None]
    if space == "common":
        return Quadratic(einsum("ljk,lf->jkf", gram, tau)[None, None], linear.sum(axis=0)[None])
    return Quadratic(gram[:, None, :, :, None], linear, tau)


def _weights(cut: Segments, state: State, space: str) -> Quadratic:
    """For each frame: G = Aᵀ Λ A and linear = Aᵀ Λ (x − the other part)."""
    A, S = side_by_side(cut, state)
    weighted = (A * state["noise_precision"][:, None]).mT
    gram, linear = _own_terms(cut, space, matmul(A, weighted), matmul(cut.data, weighted).mT, S)
    return Quadratic(gram[:, None, :, :, None], linear * cut.valid[:, None], cut.valid)


@pytree
@dataclass(frozen=True)
class Gaussian(QuadraticLikelihood):
    # In this order XLA finds that both kinds of weights share Aᵀ Λ X, and that the bases and the misfit
    # share X Sᵀ.
    ORDER = ("common_weights", "individual_weights", "common_bases", "individual_bases")

    def noise_shapes(self, cut: Segments) -> Shapes:
        return {"noise_precision": cut.data.shape[::2]}

    def distribution(self, cut: Segments, state: State) -> Any:
        from numpyro.distributions import Normal

        return Normal(self.fitted(cut, state), state["noise_precision"][:, None] ** -0.5)

    def quadratic(self, cut: Segments, state: State, site: str) -> Quadratic:
        space, kind = site.split("_")
        return (_bases if kind == "bases" else _weights)(cut, state, space)

    def misfit(self, cut: Segments, state: State) -> Misfit:
        """From the products that the bases needed, unless the fit is so close that those would cancel."""
        A, S = side_by_side(cut, state)
        squares = (cut.valid[..., None] * cut.data**2).sum(axis=1) / 2
        quick = squares + (A * (matmul(matmul(S, S.mT), A) / 2 - matmul(S, cut.data))).sum(axis=1)
        errors = jax.lax.cond(
            (quick > LEAST_ERROR * squares).all(),
            lambda: quick,
            lambda: matmul(cut.valid[:, None], (cut.data - self.fitted(cut, state)) ** 2 / 2)[:, 0],
        )
        return Misfit(jnp.broadcast_to(cut.valid.sum(axis=1, keepdims=True), errors.shape), errors)


@pytree
@dataclass(frozen=True)
class GappyGaussian(Gaussian):
    """With missing cells. Each sweep draws them anew, so that the Gram matrices stay shared."""

    present: Array  # shaped like the data

    def observed(self, cut: Segments) -> Array:
        return self.present

    def draw(self, seeds: Array, cut: Segments, state: State) -> State:
        noise = variates.normal(seeds[-1], cut.data.shape) * state["noise_precision"][:, None] ** -0.5
        whole = jnp.where(self.present > 0, cut.data, self.fitted(cut, state) + noise)
        return super().draw(seeds[:-1], replace(cut, data=whole), state)

    def misfit(self, cut: Segments, state: State) -> Misfit:
        errors = self.present * (cut.data - self.fitted(cut, state)) ** 2 / 2
        return Misfit(self.present.sum(axis=1), errors.sum(axis=1))
