"""Small problems of every likelihood, with a padded frame, and draws from their priors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

import bgsnmf
from bgsnmf.bayes.likelihoods.cellwise import Tuning
from bgsnmf.bayes.likelihoods.gaussian import GappyGaussian
from bgsnmf.bayes.likelihoods.negative_binomial import NegativeBinomial
from bgsnmf.bayes.likelihoods.normal import Normal
from bgsnmf.bayes.likelihoods.poisson import Poisson
from bgsnmf.bayes.likelihoods.shaped import Shape
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.settings import ModelSettings
from bgsnmf.spectral.bands import triangles

# α falls on both sides of 1. The rest is narrow enough for moments to exist.
PRIORS = bgsnmf.Priors((0.5, 1), (0.5, 1), (12, 12), (8, 1), (12, 2), (8, 5), (5, 10))
GIBBS_KINDS = ("published-lsm", "published-laplace", "shaped")
# A likelihood, what has a noise level, and whether cells are missing.
TABLES = {
    "normal": (Normal, "feature", False),
    "normal-gappy": (Normal, "group", True),
    "poisson": (Poisson, "shared", True),
    "negative-binomial": (NegativeBinomial, "shared", True),
}
KINDS = (*GIBBS_KINDS, "published-gappy", *TABLES)


def tiny_table(kind):
    """Three segments in two groups. The first common basis is held, and δ's cut-off is in reach."""
    (likelihood, noise, gappy), rng = TABLES[kind], np.random.default_rng(0)
    valid = np.arange(9).reshape(3, 3) != 8
    present = valid[..., None] & (rng.random((3, 3, 4)) > 0.2 if gappy else True)
    problem = Problem(
        jnp.asarray(rng.poisson(2, (3, 3, 4)), float),
        jnp.asarray(valid, float),
        ModelSettings(2, 2, "lsm", PRIORS, lowest_level=3.0),
        likelihood=likelihood(present, jnp.asarray(rng.uniform(0.5, 2, (3, 3)), float), noise),
        group=np.array([[1, 0], [0, 1], [0, 1]], bool),
        held={"common": jnp.asarray(rng.uniform(0.5, 1.5, (1, 1, 4)), float)},
    )
    usual = {site: jnp.ones(shape) for site, shape in problem.site_shapes().items()}
    return replace(problem, likelihood=replace(problem.likelihood, tuning=Tuning(usual, 0.3, 5.0)))


def tiny(kind):
    if kind in TABLES:
        return tiny_table(kind)
    rng = np.random.default_rng(0)
    L, M, F = 2, 7, 4

    def positive(*shape):
        return jnp.asarray(rng.uniform(0.5, 1.5, shape), float)

    settings = ModelSettings(2, 2, "laplace" if "laplace" in kind else "lsm", PRIORS)
    problem = Problem(positive(L, M, F), jnp.ones((L, M)).at[1, 4:].set(0), settings)
    if kind == "published-gappy":
        return replace(
            problem, likelihood=GappyGaussian(problem.valid[..., None] * (positive(L, M, F) > 0.8))
        )
    if kind != "shaped":
        return problem
    knots = np.interp(np.arange(M)[:, None] / 2 - np.arange(-1, 4), [-1, 0, 2], [0, 1, 0])
    shape = Shape(
        bumps=jnp.asarray(triangles(np.arange(F), np.array([0, 1.4, 3])), float),
        lags=jnp.asarray(triangles(np.arange(3), np.array([0, 2])).T, float) / 2,
        knots=jnp.asarray(knots, float),
        precision=positive(L, M, F),
        individual_cost=0.002 * positive(L, M, F),
        common_cost=0.002 * positive(L, M, 3),
        common_price=positive(2),
        basis_scale=positive(2, 2, 3),
        weight_rate=positive(L, M),
        lead=1,
        reach=3,
    )
    return problem.shaped(shape)


def latent(problem, state):
    """The state as the NumPyro model has it: without the held bases."""
    free = {f"{space}_bases": state[f"{space}_bases"][problem.held_count(space) :] for space in problem.held}
    return state | free


def prior_draws(key, problem, count):
    """Draws of the prior. Factors and held bases weight them, so they are kept by rejection."""

    def attempt(key):
        draw_key, keep_key = jax.random.split(key)
        trace = handlers.trace(handlers.seed(bgsnmf.model, draw_key)).get_trace(problem)
        state = {site: trace[site]["value"] for site in problem.site_shapes() if site in trace}
        for space, held in problem.held.items():
            free = [state[f"{space}_bases"]] if f"{space}_bases" in state else []
            state[f"{space}_bases"] = jnp.concatenate([held, *free])
        observed = [site for name, site in trace.items() if name != "X" and site.get("is_observed")]
        weight = sum((site["fn"].log_prob(site["value"]).sum() for site in observed), jnp.zeros(()))
        return state, weight, jax.random.exponential(keep_key)

    states, weights, margins = jax.jit(jax.vmap(attempt))(
        jax.random.split(key, (20 if problem.held else 3) * count)
    )
    kept = np.flatnonzero(margins > weights.max() - weights)[:count]
    assert len(kept) == count
    return {site: np.asarray(value)[kept] for site, value in states.items()}


def with_simulated_data(key, problem, state):
    return replace(problem, data=problem.likelihood.simulate(key, problem, state))
