"""Simulation-based calibration of the estimator's own priors and kernel, for each likelihood."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from scipy import stats

import bgsnmf
from bgsnmf.bayes.kernels.choice import kernel_for
from bgsnmf.bayes.kernels.table_kernel import LEGS
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.running.start import random_start
from bgsnmf.support.compiling import tuned_jit

TABLES, SIZE = 160, 30.0
WARMUP, DRAWS, APART = 300, 3, 200


def informative_tables(problem, rng):
    """States and data from the prior. Most of its tables are empty, so they are picked by the data alone."""
    states, tables = [], []
    while len(states) < TABLES:
        state = hierarchy.draw_from_prior(rng, problem)
        mean = state["common_weights"].mT @ state["common_bases"][:, 0]
        precision = np.maximum(state.get("noise_precision", 1), 1e-30)
        cells = problem.likelihood.given(state)
        table = cells.variates(rng, mean + 1e-12, precision) if mean.max() < 1e9 else 0 * mean
        if np.median(table) > 0.3 and table.max() < 300:
            states.append(state)
            tables.append(table)
    return jax.tree.map(lambda *each: np.float32(each), *states), np.float32(tables)


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_ranks_are_uniform(name):
    counts = LIKELIHOODS[name].counts
    problem = bgsnmf.Problem.of(np.full((4, 5), SIZE if counts else 1), common=2, likelihood=name)
    kernel, (truth, tables) = kernel_for(problem), informative_tables(problem, np.random.default_rng(0))

    assert (truth["common_shape"] < 0.5).mean() > 0.1

    def watched(own, state):
        mean, noise = own.fitted(state), state.get("noise_precision", state["feature_shape"])
        shapes = state["common_weight_shape"].min(), state["common_shape"].min()
        of_fit = mean.mean(), mean[0, 0, 0], own.log_likelihood(state)
        return jnp.stack([*of_fit, noise.sum(), state["feature_rate"][0], *shapes])

    def ranks(key, table, true):
        own = replace(problem, data=table)

        def step(carry, number):
            state, statistics = kernel.sweep(jax.random.fold_in(key, number), own, *carry)
            tuning = kernel.adapted(own, state, carry[1], statistics, 0.05 * (number < WARMUP))
            return (state, tuning), watched(own, state)

        first = random_start(jax.random.fold_in(key, 2**30), own)
        # Under nearly noiseless Gaussian data, only trajectories as long as a fit's reach a small α in time.
        length = {"legs": jnp.array(LEGS[0])} if name == "gaussian" else {"steps": jnp.array(6.0)}
        tuning = kernel.first_tuning(own, first)._replace(**length)
        draws = jax.lax.scan(step, (first, tuning), jnp.arange(WARMUP + DRAWS * APART + 1))[1]
        return (draws[WARMUP + APART :: APART] < watched(own, true)).sum(axis=0)

    found = tuned_jit(jax.vmap(ranks))(jax.random.split(jax.random.key(0), TABLES), tables, truth)
    assert min(stats.chisquare(np.bincount(each, minlength=DRAWS + 1)).pvalue for each in found.T) > 1e-3


@pytest.mark.slow
def test_numpyro_reaches_the_model_of_the_estimator(rng):
    counts = rng.poisson(mean := rng.gamma(2, 5, (8, 2)) @ rng.exponential(size=(2, 12)))
    mcmc, settings = (
        MCMC(bgsnmf.BGSGibbs(), num_warmup=150, num_samples=100, progress_bar=False),
        {"common": 3, "likelihood": "poisson"},
    )
    mcmc.run(jax.random.key(0), counts, **settings)
    draws, extra = mcmc.get_samples(), mcmc.get_extra_fields()
    fit = np.einsum("djf,djm->fm", draws["common_bases"][:, :, 0], draws["common_weights"][:, 0]) / 100
    assert np.abs(fit - mean).mean() < 0.75 * np.abs(counts - mean).mean() and not extra["diverging"].any()
    expected = log_density(bgsnmf.model, (counts,), settings, {site: x[-1] for site, x in draws.items()})[0]
    assert -extra["potential_energy"][-1] == pytest.approx(float(expected), abs=0.1)


@pytest.mark.slow
def test_trajectories_hardly_ever_diverge_on_a_tiny_table():
    """Its components trade their shares, so a step that suits the warm-up can be too long afterwards."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 5, (8, 2)) @ rng.exponential(size=(2, 12)))
    options = {"num_chains": 8, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(bgsnmf.BGSGibbs(), num_warmup=150, num_samples=500, **options)
    mcmc.run(jax.random.key(0), counts, common=3, likelihood="poisson")
    assert mcmc.get_extra_fields()["diverging"].mean() < 0.005
