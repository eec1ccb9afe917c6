"""The prior of every site, written once. The NumPyro model, the kernels and the simulator read it here.

    bases    A ~ Gamma(α, β ψ)      α ~ floor + Exponential     β ~ Gamma     ψ ~ Gamma(κ, κ)
    weights  S ~ Gamma(a, a λ r)    a ~ floor + Exponential
             λ ~ Gamma(γ, δ)        γ ~ floor + Exponential     δ ~ Gamma
    spikes   z ~ Bernoulli(π)       π ~ Beta
    effects  b ~ Normal(0, 1): for a sample with the covariates x, r is divided by exp(x · b)
             c ~ Normal(0, 1): and the odds of π are multiplied by exp(x · c)

ψ, a and the spikes are there only if the settings ask for them. Without its site, a is one.
"""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import expit, logit

from bgsnmf.bayes.model.distributions import Bernoulli, Beta, Gamma, Normal
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import SUBSPACES, State, per_entry
from bgsnmf.bayes.model.weights_prior import WeightTotals, weights_prior

KINDS = (
    "shape",
    "rate",
    "bases",
    "sparsity_shape",
    "sparsity_rate",
    "sparsity",
    "weight_shape",
    "effects",
    "presence_effects",
    "prevalence",
    "present",
    "weights",
)


def sites(problem: Problem) -> list[str]:
    """The sites that have entries, each after those that its prior depends on."""
    of_spaces = [f"{space}_{kind}" for space in problem.subspaces for kind in KINDS]
    ordered = "feature_shape", "feature_rate", *of_spaces, "noise_precision", *problem.likelihood.FORM_PRIORS
    shapes = problem.site_shapes()
    return [site for site in ordered if site in shapes]


def basis_scale(problem: Problem, state: State, space: str) -> Array | float:
    """The prior mean of each entry of a subspace's bases, relative to that of its basis."""
    scale = problem.basis_scale(space)
    return scale / state["feature_rate"] if "feature_rate" in state else scale


def counted(problem: Problem, state: State, space: str) -> Array:
    """Which weights the data can see. All others are Exponential(1), apart from the rest of the model."""
    real = problem.counted(space)
    return real & (state[f"{space}_present"] > 0) if problem.settings.has_spikes else real


def weight_shape(state: State, space: str) -> Array | float:
    """a, for each group and basis."""
    return state.get(f"{space}_weight_shape", 1.0)


def of_all_rows(state: State, kind: str) -> Array:
    """A hyperparameter as (group, common and then individual basis). One without a site is one."""
    rows = [state.get(f"{space}_{kind}", jnp.ones_like(state[f"{space}_sparsity"])) for space in SUBSPACES]
    return jnp.concatenate(rows, axis=1)


def relative_rate(problem: Problem, state: State, space: str) -> Array:
    """r, as (segment, basis or 1, weight). Only here do `weight_scale` and the covariates enter it."""
    rate = problem.weight_profile(space)
    if space == "common" and problem.weight_scale is not None:
        rate /= problem.weight_scale.mT
    if f"{space}_effects" in state:
        rate *= jnp.exp(-problem.predictor(state[f"{space}_effects"]))
    return rate


def presence_probability(problem: Problem, state: State, space: str) -> Array:
    """(segment, basis, weight or 1)."""
    prevalence = problem.per_segment(state[f"{space}_prevalence"])[..., None]
    if (effects := state.get(f"{space}_presence_effects")) is None:
        return prevalence
    return jnp.clip(expit(logit(prevalence) + problem.predictor(effects)), 1e-30, 1 - 1e-7)


def weight_totals(problem: Problem, state: State, space: str) -> WeightTotals:
    """Over the counted weights of each group and basis."""
    weights = state[f"{space}_weights"]
    is_counted = jnp.broadcast_to(counted(problem, state, space), weights.shape)
    relative = weights * relative_rate(problem, state, space)
    terms = (
        is_counted,
        jnp.where(is_counted, relative, 0),
        jnp.log(jnp.where(is_counted, relative + 1e-37, 1)),
    )
    return WeightTotals(*(problem.per_group(each.sum(axis=2, dtype=float)) for each in terms))


def _weights(problem: Problem, state: State, space: str) -> Gamma:
    is_counted = counted(problem, state, space)
    sparsity = problem.per_segment(state[f"{space}_sparsity"])[..., None]
    shape: Any = 1.0
    if f"{space}_weight_shape" in state:
        shape = jnp.where(is_counted, problem.per_segment(state[f"{space}_weight_shape"])[..., None], 1.0)
    law = weights_prior(shape, sparsity, relative_rate(problem, state, space))
    return law._replace(rate=jnp.where(is_counted, law.rate, 1.0))


def prior(problem: Problem, state: State, site: str) -> Any:
    """The distribution of a site, given those before it in `sites`."""
    settings, priors = problem.settings, problem.settings.priors
    space, kind = site.split("_", 1)
    match space, kind:
        case "noise", "precision":
            return Gamma(*priors.noise_precision or problem.likelihood.NOISE_PRIOR)
        case "noise", _:
            return problem.likelihood.FORM_PRIORS[site]
        case "feature", "shape":
            assert priors.feature_shape
            return Gamma.above(*priors.feature_shape)
        case "feature", "rate":
            return Gamma(state["feature_shape"], state["feature_shape"])
        case _, "shape":
            return Gamma.above(*priors.basis_shape(space))
        case _, "rate":
            return Gamma(*priors.basis_rate)
        case _, "bases":
            alpha = per_entry(state[f"{space}_shape"], state[site])
            beta = per_entry(state[f"{space}_rate"], state[site])
            return Gamma(alpha, beta / basis_scale(problem, state, space))
        case _, "sparsity_shape":
            return Gamma.above(*priors.sparsity_shape)
        case _, "sparsity_rate":
            return Gamma(*priors.sparsity_rate, lowest=priors.lowest_level)
        case _, "sparsity":
            return settings.sparsity.prior(priors, state, space)
        case _, "weight_shape":
            assert priors.weight_shape
            return Gamma.above(*priors.weight_shape)
        case _, "effects" | "presence_effects":
            return Normal(0.0, 1.0)
        case _, "prevalence":
            return Beta(*priors.prevalence)
        case _, "present":
            return Bernoulli(
                jnp.where(problem.counted(space), presence_probability(problem, state, space), 0.5)
            )
        case _:
            return _weights(problem, state, space)


def log_prior(problem: Problem, state: State, without: Collection[str] = ()) -> Array:
    """With the log likelihood, this gives the log density of `bgsnmf.model`."""
    counted_sites = (site for site in sites(problem) if site not in without)
    return jnp.asarray(
        sum(prior(problem, state, site).log_density(state[site]).sum() for site in counted_sites)
    )


def draw_from_prior(rng: np.random.Generator, problem: Problem) -> State:
    """A state by a NumPy generator. The held bases are put in their places afterwards."""
    shapes = problem.site_shapes()
    state: dict[str, Any] = {site: np.ones(shape, np.float32) for site, shape in shapes.items()}
    for site in sites(problem):
        state[site] = prior(problem, state, site).draw(rng, shapes[site])
    return problem.with_held(state)
