"""Gibbs steps for Gaussian likelihoods, under which every factor has a cut normal conditional."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import coordinates, variates
from bgsnmf.bayes.kernels.base import Kernel, Statistics
from bgsnmf.bayes.kernels.coordinates import Quadratic
from bgsnmf.bayes.kernels.noise import precision_given
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.likelihoods.quadratic import Misfit
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import BASES, WEIGHTS, State
from bgsnmf.support.arrays import einsum, matmul
from bgsnmf.support.pytrees import pytree

LEAST_ERROR = 1e-3  # of a feature's energy: above it, float32 leaves the error right to a thousandth


class FactorConditional(NamedTuple):
    """Gamma(shape, rate) times a Gaussian likelihood, on a site laid out as `coordinates.draw` wants."""

    value: Array
    likelihood: Quadratic
    rate: Array
    shape: Array | None  # None is one


class GibbsKernel(Kernel):
    @abstractmethod
    def order(self, problem: Problem) -> tuple[str, ...]:
        """The factors, in the order of a sweep."""

    @abstractmethod
    def quadratic(self, problem: Problem, state: State, site: str) -> Quadratic:
        """The log likelihood as a function of one factor."""

    def laid_out(self, site: str, values: Array) -> Array:
        """A site as (batch, component, position)."""
        return values.swapaxes(0, 1) if site == "common_bases" else values

    def as_site(self, site: str, values: Array, shape: tuple[int, ...]) -> Array:
        """Undo `laid_out`."""
        return values.reshape(shape)

    def conditional(self, problem: Problem, state: State, site: str) -> FactorConditional:
        prior = hierarchy.prior(problem, state, site)
        value = state[site]
        shape = None
        if site.endswith("_bases"):
            shape = self.laid_out(site, jnp.broadcast_to(prior.shape, (*value.shape[:2], 1)))
        rate = self.laid_out(site, jnp.broadcast_to(prior.rate, value.shape))
        return FactorConditional(
            self.laid_out(site, value), self.quadratic(problem, state, site), rate, shape
        )

    def update_factors(
        self, seed: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        """Here the bases of a subspace are held either all or not at all."""
        state = dict(state)
        order = self.order(problem)
        for own_seed, site in zip(variates.seeds_of(seed, 0, len(order)), order, strict=True):
            if state[site].size and site.removesuffix("_bases") not in problem.held:
                state |= self.update_factor(own_seed, problem, state, site)
        return state, {}

    def update_factor(self, seed: Array, problem: Problem, state: State, site: str) -> State:
        drawn = coordinates.draw(seed, *self.conditional(problem, state, site))
        return {site: self.as_site(site, drawn, state[site].shape)}

    def update_noise(self, seed: Array, problem: Problem, state: State, misfit: Misfit) -> dict[str, Gamma]:
        return {"noise_precision": precision_given(problem, misfit)}


def _own_terms(
    problem: Problem, space: str, gram: Array, linear: Array, factor: Array
) -> tuple[Array, Array]:
    """From the terms for all bases, those of one subspace with the other held fixed."""
    first = slice(problem.settings.common)
    second = slice(problem.settings.common, None)
    own, other = (first, second) if space == "common" else (second, first)
    return gram[:, own, own], linear[:, own] - matmul(gram[:, own, other], factor[:, other])


def _bases(problem: Problem, state: State, space: str) -> Quadratic:
    """For feature i of a segment: G = τ_i S Sᵀ and linear = τ_i (X − the other part)_i Sᵀ.

    The common bases have the sums of these over the segments.
    """
    A, S = problem.likelihood.side_by_side(problem, state)
    tau = state["noise_precision"]
    gram, linear = _own_terms(problem, space, matmul(S, S.mT), matmul(S, problem.data), A)
    linear *= tau[:, None]
    if space == "common":
        return Quadratic(einsum("ljk,lf->jkf", gram, tau)[None, None], linear.sum(axis=0)[None])
    return Quadratic(gram[:, None, :, :, None], linear, tau)


def _weights(problem: Problem, state: State, space: str) -> Quadratic:
    """For each frame, with Λ = diag(τ): G = Aᵀ Λ A and linear = Aᵀ Λ (x − the other part)."""
    A, S = problem.likelihood.side_by_side(problem, state)
    weighted = (A * state["noise_precision"][:, None]).mT
    gram, linear = _own_terms(problem, space, matmul(A, weighted), matmul(problem.data, weighted).mT, S)
    return Quadratic(gram[:, None, :, :, None], linear * problem.valid[:, None], problem.valid)


@pytree
@dataclass(frozen=True)
class PublishedGibbs(GibbsKernel):
    def order(self, problem: Problem) -> tuple[str, ...]:
        """In this order, both kinds of weights share Aᵀ Λ X, and the bases share X Sᵀ with the misfit."""
        return WEIGHTS + BASES

    def quadratic(self, problem: Problem, state: State, site: str) -> Quadratic:
        space, kind = site.split("_")
        return (_bases if kind == "bases" else _weights)(problem, state, space)

    def update_factors(
        self, seed: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        """Missing cells are drawn anew first, so that the Gram matrices stay shared."""
        missing_seed, factor_seed = variates.seeds_of(seed, 0, 2)
        if (seen := problem.likelihood.seen) is not None:
            noise = (
                variates.normal(missing_seed, problem.data.shape) * state["noise_precision"][:, None] ** -0.5
            )
            problem = replace(problem, data=jnp.where(seen > 0, problem.data, problem.fitted(state) + noise))
        return super().update_factors(factor_seed, problem, state, tuning)

    def misfit(self, problem: Problem, state: State) -> Misfit:
        """From the products that the bases needed, unless the fit is so close that those would cancel."""
        likelihood = problem.likelihood
        if likelihood.seen is not None:
            return likelihood.misfit(problem, state)
        A, S = likelihood.side_by_side(problem, state)
        squares = (problem.valid[..., None] * problem.data**2).sum(axis=1) / 2
        quick = squares + (A * (matmul(matmul(S, S.mT), A) / 2 - matmul(S, problem.data))).sum(axis=1)
        errors = jax.lax.cond(
            (quick > LEAST_ERROR * squares).all(),
            lambda: quick,
            lambda: likelihood.misfit(problem, state).errors,
        )
        return Misfit(jnp.broadcast_to(problem.valid.sum(axis=1, keepdims=True), errors.shape), errors)
