"""Small problems of both model families, with a padded frame, and draws from their priors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

import bgsnmf
from bgsnmf.bayes.likelihoods.shaped import Shape
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.settings import ModelSettings
from bgsnmf.spectral.bands import triangles

# α falls on both sides of 1. The rest is narrow enough for moments to exist.
PRIORS = bgsnmf.Priors((0.5, 1), (0.5, 1), (12, 12), (8, 1), (12, 2), (8, 5), (5, 10))
KINDS = ("published-lsm", "published-laplace", "shaped")


def tiny(kind):
    rng = np.random.default_rng(0)
    L, M, F = 2, 7, 4

    def positive(*shape):
        return jnp.asarray(rng.uniform(0.5, 1.5, shape), float)

    settings = ModelSettings(2, 2, "laplace" if "laplace" in kind else "lsm", PRIORS)
    problem = Problem(positive(L, M, F), jnp.ones((L, M)).at[1, 4:].set(0), settings)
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


def prior_draw(key, problem):
    trace = handlers.trace(handlers.seed(bgsnmf.model, key)).get_trace(problem)
    return {site: trace[site]["value"] for site in problem.site_shapes()}


def prior_draws(key, problem, count):
    """Exact draws. The shaped model's cost is a factor of at most one, so rejection takes care of it."""

    def attempt(key):
        draw_key, keep_key = jax.random.split(key)
        state = prior_draw(draw_key, problem)
        factor = problem.likelihood.log_factor(problem, state)
        return state, jax.random.exponential(keep_key) > (0 if factor is None else -factor)

    states, kept = jax.jit(jax.vmap(attempt))(jax.random.split(key, 3 * count))
    assert kept.sum() >= count
    return {site: np.asarray(value)[np.asarray(kept)][:count] for site, value in states.items()}


def with_simulated_data(key, problem, state):
    return replace(problem, data=problem.likelihood.simulate(key, problem, state))
