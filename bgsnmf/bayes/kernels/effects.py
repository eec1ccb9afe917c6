"""Steps on the effects of covariates. Given the weights, each component has a regression of its own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.support.arrays import einsum

STEPS = 3


def _regression_steps(
    seed: Array, problem: Problem, effects: Array, terms: Callable[[Array], Array], curvatures: Array
) -> Array:
    """Metropolis steps that each go a random part of Newton's way, with the noise that suits that part.

    `terms` gives the log likelihood of each (segment, component, frame) from its linear predictor.
    `curvatures` stand in for their second derivatives, and must not depend on the effects.
    """
    covariates = jnp.asarray(problem.covariates)
    precision = einsum("ljm,lmpq->jpq", curvatures, covariates[..., None] * covariates[:, :, None])
    root = jnp.linalg.inv(jnp.linalg.cholesky(precision + jnp.eye(effects.shape[1])))  # of the covariance

    def terms_and_slope(at: Array) -> tuple[Array, Array]:
        """The slope is of the log posterior, in coordinates in which that is about a standard normal."""
        found, back = jax.vjp(lambda some: terms(problem.predictor(some)), at)
        return found, einsum("jpq,jq->jp", root, back(jnp.ones_like(found))[0] - at)

    def step(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, old_terms, old_slope = carry
        noise_seed, uniform_seed = variates.seeds_of(seed, number, 2)
        part, for_acceptance = variates.uniform(uniform_seed, (2, len(old), 1))
        noise = variates.normal(noise_seed, old.shape)
        variance = part * (2 - part)
        move = part * old_slope + jnp.sqrt(variance) * noise
        new = old + einsum("jqp,jq->jp", root, move)
        new_terms, new_slope = terms_and_slope(new)
        gain = (new_terms - old_terms).sum(axis=(0, 2))
        gain += (old**2 - new**2 + noise**2 - (move + part * new_slope) ** 2 / variance).sum(axis=1) / 2
        accepted = jnp.log(for_acceptance) < gain[:, None]
        return jax.tree.map(lambda yes, no: jnp.where(accepted, yes, no), (new, new_terms, new_slope), carry)

    return jax.lax.fori_loop(0, STEPS, step, (effects, *terms_and_slope(effects)))[0]


def update_effects(seed: Array, problem: Problem, state: State) -> State:
    """On the prior means of the weights that are present: a gamma regression."""
    effects = state["common_effects"]
    law = hierarchy.prior(problem, state | {"common_effects": 0 * effects}, "common_weights")
    is_counted = jnp.broadcast_to(hierarchy.counted(problem, state, "common"), law.rate.shape)
    shape = is_counted * law.shape
    scaled = is_counted * law.rate * state["common_weights"]
    effects = _regression_steps(seed, problem, effects, lambda x: -shape * x - scaled * jnp.exp(-x), shape)
    return state | {"common_effects": effects}


def update_presence_odds(seed: Array, problem: Problem, state: State) -> State:
    """The common components' prevalence, and the effects on their presence: a logistic regression."""
    odds_seed, effects_seed = variates.seeds_of(seed, 0, 2)
    prior = hierarchy.prior(problem, state, "common_prevalence")
    is_real = problem.counted("common")
    present, effects = state["common_present"], state["common_presence_effects"]

    def terms(odds: Array, predictor: Array) -> Array:
        log_odds = problem.per_segment(jnp.log(odds))[..., None] + predictor
        return is_real * (present * log_odds - jax.nn.softplus(log_odds))

    def log_density(odds: Array) -> Array:
        """The beta prior is carried over to the odds. Float32 cannot hold a prevalence beyond these ends."""
        of_prior = (prior.present - 1) * jnp.log(odds) - (prior.present + prior.absent) * jnp.log1p(odds)
        of_samples = problem.per_group(terms(odds, problem.predictor(effects)).sum(axis=2))
        return jnp.where((odds > 1e-20) & (odds < 1e6), of_prior + of_samples, -jnp.inf)

    odds = state["common_prevalence"] / (1 - state["common_prevalence"])
    narrowest = 2 * problem.per_group(is_real.sum(axis=2)) ** -0.5
    spreads = jnp.stack([narrowest, 3 * narrowest, jnp.ones_like(narrowest), jnp.full_like(narrowest, 4)] * 2)
    odds = variates.metropolis(odds_seed, odds, log_density, spreads, (1,) * len(spreads))
    prevalence = odds / (1 + odds)
    curvatures = is_real * problem.per_segment(prevalence / (1 + odds))[..., None]
    effects = _regression_steps(effects_seed, problem, effects, lambda x: terms(odds, x), curvatures)
    return state | {"common_prevalence": prevalence, "common_presence_effects": effects}
