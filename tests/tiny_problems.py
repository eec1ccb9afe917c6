"""Small problems of every likelihood, with a padded frame, and draws from their priors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from scipy.special import gammaln, softmax

import bgsnmf
from bgsnmf.bayes.kernels.choice import kernel_for
from bgsnmf.bayes.kernels.held_bases import HeldBasesGibbs
from bgsnmf.bayes.kernels.shaped_gibbs import ShapedGibbs
from bgsnmf.bayes.kernels.table_kernel import Tuning
from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.model.likelihoods.published import PublishedGaussian
from bgsnmf.bayes.model.likelihoods.shaped import Shape
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.song.drums.posterior import HELD
from bgsnmf.spectral.bands import triangles

# α falls on both sides of 1. The rest is narrow enough for moments to exist.
PRIORS = bgsnmf.Priors((0.5, 1), (0.5, 1), (12, 12), (8, 1), (12, 2), (8, 5), (5, 10))
GIBBS_KINDS = ("published-lsm", "published-laplace", "shaped-all", "shaped-common", "shaped-weights")
# δ's cut-off is in reach, and so is the least share. α and the weights' shape fall on both sides of ½.
TABLE_PRIORS = replace(
    PRIORS,
    common_shape=(0.2, 1),
    individual_shape=(0.2, 1),
    weight_shape=(0.3, 0.8),
    lowest_level=3.0,
    feature_shape=(6, 1),
    prevalence=(2, 2),
    least_share=0.1,
)
# A likelihood, what has a noise level, whether cells are missing, and where a component may be absent.
TABLES = {
    "gaussian": ("gaussian", "feature", False, "table"),
    "student": ("student", "group", True, "table"),
    "proportional": ("proportional", "shared", True, "table"),
    "poisson": ("poisson", "shared", True, "table"),
    "negative-binomial": ("negative-binomial", "shared", True, "table"),
    "presence": ("poisson", "shared", True, "sample"),
}
KINDS = (*GIBBS_KINDS, "published-gappy", *TABLES)


def tiny_table(kind):
    """Three segments in two groups. The first common basis is held. Two kinds have covariates."""
    (likelihood, noise, gappy, presence), rng = TABLES[kind], np.random.default_rng(0)
    valid = np.arange(9).reshape(3, 3) != 8
    seen = valid[..., None] & (rng.random((3, 3, 4)) > 0.2 if gappy else True)
    stated = jnp.asarray(rng.uniform(0.5, 2, (3, 3, 4)), float) if likelihood == "student" else None
    further = {}
    if kind in ("negative-binomial", "presence"):
        covariates = np.random.default_rng(1).normal(0, 0.6, (3, 3, 2)) * valid[..., None]
        further = {"covariates": jnp.asarray(covariates, float), "weight_scale": jnp.exp(covariates[..., :1])}
    return Problem(
        jnp.asarray(rng.poisson(2, (3, 3, 4)), float),
        jnp.asarray(valid, float),
        ModelSettings.for_tables(presence, common=2, individual=2, priors=TABLE_PRIORS),
        likelihood=LIKELIHOODS[likelihood](
            seen, jnp.asarray(rng.uniform(0.5, 2, (3, 3)), float), noise, stated
        ),
        group=np.array([[1, 0], [0, 1], [0, 1]], bool),
        held={"common": jnp.array([[[0.5, 2.2, 0.1, 1.2]]])},
        **further,
    )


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
            problem, likelihood=PublishedGaussian(problem.valid[..., None] * (positive(L, M, F) > 0.8))
        )
    if "published" in kind:
        return problem

    def knots(spacing):
        ages = np.arange(M)[:, None] / 2 - np.arange(-1, 4)
        return jnp.asarray(np.interp(ages, [-1, 0, spacing], [0, 1, 0]), float)

    spaces = "common", "individual", "note"
    shape = Shape(
        bumps=jnp.asarray(triangles(np.arange(F), np.array([0, 1.4, 3])), float),
        lags=jnp.asarray(triangles(np.arange(3), np.array([0, 2])).T, float) / 2,
        knots={"individual": knots(2), "note": knots(1)},
        precision=positive(L, M, F),
        cost={space: 0.001 * positive(L, M, F) for space in spaces},
        price={"common": positive(L, 2, M), "individual": jnp.ones(()), "note": positive(L, 2, 5)},
        basis_scale={"common": positive(2, 2, 3), "note": positive(2, 1, F)},
        weight_rate={"common": positive(L, 2, M), "note": positive(L, 2, 5)},
        lead=1,
        reach=(("individual", 3), ("note", 2)),
    )
    problem = replace(problem, settings=replace(settings, further=(("note", 2),))).shaped(shape)
    shapes = problem.site_shapes()
    held = {space: positive(*shapes[f"{space}_bases"]) for space in HELD[kind.removeprefix("shaped-")]}
    return replace(problem, held=held)


def kernel_of(problem):
    """Where bases are held, the kernel works on forms that are made beforehand."""
    if problem.shape is None or not problem.held:
        return kernel_for(problem)
    centre = problem.with_held({site: jnp.ones(shape) for site, shape in problem.site_shapes().items()})
    if len(problem.held) < 3:
        return ShapedGibbs.holding(problem, centre)
    return HeldBasesGibbs.around(problem, centre, jnp.arange(4.0))


def tuning_of(problem):
    """A fixed one, which only the tables' kernels read."""
    usual = {site: jnp.ones(shape) for site, shape in problem.site_shapes().items()}
    return Tuning(usual, 0.3, 3.0, 2, jnp.full(problem.data.shape, 2.0))


def sweep(key, problem, state):
    return kernel_of(problem).sweep(key, problem, state, tuning_of(problem))


def latent(problem, state):
    """The state as the NumPyro model has it: without the held bases."""
    free = {f"{space}_bases": state[f"{space}_bases"][problem.held_count(space) :] for space in problem.held}
    return state | free


def _given_held(rng, problem, space, count):
    """α and β given the bases, where all are held: α from a fine grid with β integrated out, then β."""
    priors, shape = problem.settings.priors, problem.site_shapes()[f"{space}_shape"]
    x = np.reshape(problem.held[space] / problem.basis_scale(space), (*shape, -1))
    (floor, decay), (a, b), n = priors.basis_shape(space), priors.basis_rate, x.shape[-1]
    grid = floor + np.arange(0.001, 20, 0.002)
    logs = (np.log(x).sum(-1)[..., None] - decay) * grid - n * gammaln(grid) + gammaln(a + n * grid)
    logs -= (a + n * grid) * np.log(b + x.sum(-1))[..., None]
    alpha = np.stack(
        [rng.choice(grid, count, p=p) for p in softmax(logs, -1).reshape(-1, len(grid))], -1
    ).reshape(count, *shape)
    return {
        f"{space}_shape": np.float32(alpha),
        f"{space}_rate": np.float32(rng.gamma(a + n * alpha) / (b + x.sum(-1))),
    }


def prior_draws(key, problem, count):
    """Draws of the prior. Factors weight them, and so do a few held bases, so they are kept by rejection."""
    whole = [space for space in problem.held if problem.held_count(space) == problem.settings.sizes[space]]

    def attempt(key):
        draw_key, keep_key = jax.random.split(key)
        trace = handlers.trace(handlers.seed(bgsnmf.model, draw_key)).get_trace(problem)
        state = {site: 1.0 * trace[site]["value"] for site in problem.site_shapes() if site in trace}
        for space, held in problem.held.items():
            free = [] if space in whole else [state[f"{space}_bases"]]
            state[f"{space}_bases"] = jnp.concatenate([held, *free])
        skipped = "X", *(f"held_{space}_bases" for space in whole)
        observed = [site for name, site in trace.items() if name not in skipped and site.get("is_observed")]
        weight = sum((site["fn"].log_prob(site["value"]).sum() for site in observed), jnp.zeros(()))
        return state, weight, jax.random.exponential(keep_key)

    tries = (28 if len(whole) < len(problem.held) else 3) * count
    states, weights, margins = jax.jit(jax.vmap(attempt))(jax.random.split(key, tries))
    kept = np.flatnonzero(margins > weights.max() - weights)[:count]
    assert len(kept) == count
    draws = {site: np.asarray(value)[kept] for site, value in states.items()}
    for space in whole:
        draws |= _given_held(np.random.default_rng(len(space)), problem, space, count)
    return draws


def with_simulated_data(key, problem, state):
    return replace(problem, data=problem.likelihood.simulate(key, problem, state))
