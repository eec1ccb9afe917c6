"""A model of the user's own around `bgsnmf.model`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Gibbs, Predictive
from scipy import stats
from tiny_problems import TABLE_PRIORS

import bgsnmf
from bgsnmf.bayes.reading.inference_data import arviz

RNG = np.random.default_rng(0)
AGE, TRUE = RNG.normal(size=40), RNG.dirichlet(np.full(12, 0.5), 2)
WEIGHTS = RNG.gamma(3, 300, (2, 40)) * np.exp([[0.6], [0]] * AGE)
X = pd.DataFrame(RNG.poisson(TRUE.T @ WEIGHTS), [f"f{n}" for n in range(12)], [f"s{n}" for n in range(40)])
Y = RNG.normal(np.array([1, -1]) @ WEIGHTS / 1000, 0.3)
PRIORS = replace(TABLE_PRIORS, common_shape=(1, 1), weight_shape=(1, 1), lowest_level=0.0)


def my_model(X, age, y, unit=1000, centre=0.0, **settings):
    slope = numpyro.sample("slope", dist.Normal(0, 0.7).expand([2]))
    factors = bgsnmf.model(X, weight_scale=jnp.exp(slope[:, None] * age), **settings)
    b = numpyro.sample("b", dist.Normal(jnp.asarray(centre)).expand([2]))
    noise = numpyro.sample("noise", dist.LogNormal(-0.5, 0.3))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", b @ factors.weights / unit), noise), obs=y)


@pytest.mark.slow
def test_the_factors_of_a_call_with_known_components_and_groups():
    known = pd.DataFrame(TRUE[:1], ["first"], X.index).iloc[:, ::-1]
    groups = pd.Series(["a", "b", "b", "b"] * 10, X.columns)[::-1]
    settings = {"common": 1, "likelihood": "poisson", "known": known, "groups": groups, "priors": PRIORS}
    with handlers.trace() as trace, handlers.seed(rng_seed=0):
        factors = bgsnmf.model(X, weight_scale=np.where(groups[::-1] == "a", 1e-6, 1), **settings)
    np.testing.assert_allclose(factors.components[0], TRUE[0], 1e-4)
    np.testing.assert_allclose(factors.components.T @ factors.weights, trace["X"]["fn"].mean, 1e-4, 1e-10)
    np.testing.assert_array_equal(trace["X"]["value"], X)
    assert factors.weights[:, ::4].max() < 1e-2 < np.median(factors.weights[:, 1::4])


def table(X=X, **settings):
    return bgsnmf.model(X, **{"common": 2, "likelihood": "poisson"} | settings)


def outcome(factors):
    numpyro.sample("y", dist.Normal(factors.weights[0]), obs=Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda: None, "never calls"),
        (lambda: (table(), handlers.scope(table, "second")()), "more than once"),
        (handlers.scale(table, 0.5), "scale"),
        (handlers.mask(table, False), "mask"),
        (handlers.scope(table, "mine"), "renamed"),
        (handlers.condition(table, {"feature_shape": 3.0}), "'feature_shape' is fixed"),
        (
            lambda: table(known=numpyro.sample("known", dist.Dirichlet(jnp.ones((1, 12))))),
            "known must be constant",
        ),
        (lambda: (numpyro.sample("coin", dist.Bernoulli(0.5)), table()), "discrete sites 'coin'"),
        (lambda: outcome(table(presence="sample")), "'y' depend on the factors.*presence='table'"),
        (lambda: outcome(bgsnmf.model(X)), "'y' depend on the factors.*published sweep"),
    ],
)
def test_what_cannot_be_sampled_exactly_is_refused(model, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        bgsnmf.BGSGibbs(model).init(jax.random.key(0), 0, None, (), {})


TINY = bgsnmf.Problem.of(np.full((3, 4), 2), common=2, likelihood="poisson", priors=PRIORS, segment_frames=2)


@pytest.mark.slow
def test_geweke():
    """New data and a sweep take turns. Two segments let the outcome couple the groups of the level move."""
    kernel, chains = bgsnmf.BGSGibbs(my_model), 1500

    def arguments(key, values):
        """Data that is drawn given the values. The Problem keeps the sizes that the priors have."""
        trace = handlers.trace(handlers.substitute(handlers.seed(my_model, key), values))
        trace = trace.get_trace(TINY, AGE[:4], None, 4)
        data = trace["X"]["fn"].sample(jax.random.fold_in(key, 1)).astype(float)
        return replace(TINY, data=data), AGE[:4], trace["y"]["value"], 4

    def from_prior(key):
        trace = handlers.trace(handlers.seed(my_model, key)).get_trace(TINY, AGE[:4], Y[:4], 4)
        return {n: x["value"] for n, x in trace.items() if x["type"] == "sample" and not x["is_observed"]}

    def constrained(state):
        return state.z | {"noise": jnp.exp(state.z["noise"])}

    def run(key):
        first_key, data_key, chain_key, *keys = jax.random.split(key, 23)
        first = from_prior(first_key)
        state = kernel.init(chain_key, 0, first, (TINY, AGE[:4], Y[:4], 4), {})
        ours, own = state.gibbs.block_states
        usual = jax.tree.map(jnp.ones_like, ours.tuning.usual)  # a tuning must not depend on the state
        ours = ours._replace(tuning=ours.tuning._replace(usual=usual, step_size=0.3, steps=3.0))
        own = own._replace(adapt_state=own.adapt_state._replace(step_size=jnp.asarray(0.07)))
        state = state._replace(gibbs=state.gibbs._replace(block_states=(ours, own)))

        def step(state, key):
            return kernel.sample(state, arguments(key, constrained(state)), {}), None

        return first, constrained(jax.lax.scan(step, state, jnp.stack(keys))[0]), from_prior(data_key)

    with numpyro.validation_enabled(False):
        first, last, prior = jax.jit(lambda keys: jax.lax.map(run, keys))(
            jax.random.split(jax.random.key(0), chains)
        )
    for site in prior:
        assert np.mean(first[site] != last[site]) > 0.9
        ends = (np.reshape(each[site], (chains, -1))[:, 0] for each in (last, prior))
        assert stats.ks_2samp(*ends).pvalue > 1e-3, site


@pytest.mark.slow
def test_it_agrees_with_plain_nuts_also_as_a_block_and_in_64_bits():
    with jax.enable_x64():
        counts, draws = np.array([[5, 0, 9, 1], [1, 4, 2, 6], [2, 2, 3, 0]]), []
        blocks = Gibbs([(bgsnmf.BGSGibbs(my_model), bgsnmf.BGSGibbs.sites), (NUTS(my_model), None)])
        for kernel, count in ((blocks, 6000), (NUTS(my_model), 2500)):
            mcmc = MCMC(kernel, num_warmup=400, num_samples=count, progress_bar=False)
            settings = {"common": 2, "likelihood": "poisson", "priors": PRIORS}
            mcmc.run(jax.random.key(0), counts, AGE[:4], np.array([3.0, -2, 4, -1]), 4, **settings)
            z = mcmc.get_samples()
            draws.append(
                np.c_[z["mean"], z["noise"], z["slope"].sum(axis=1), np.abs(z["b"]).sum(axis=1)][None]
            )
    error = np.sqrt(sum(each.var(axis=(0, 1)) / effective_sample_size(each) for each in draws))
    assert np.abs((draws[0].mean(axis=(0, 1)) - draws[1].mean(axis=(0, 1))) / error).max() < 4
    assert (error < 0.1 * draws[1].std(axis=(0, 1))).all()


@pytest.mark.slow
def test_chains_are_aligned_with_the_users_sites_and_can_go_on():
    options = {"num_warmup": 150, "num_samples": 150, "num_chains": 4, "progress_bar": False}
    mcmc, settings = (
        MCMC(bgsnmf.BGSGibbs(my_model), chain_method="vectorized", **options),
        {"likelihood": "poisson"},
    )
    mcmc.run(jax.random.key(1), X, AGE, Y, common=2, **settings)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.post_warmup_state.rng_key, X, AGE, Y, common=2, **settings)
    assert np.ptp(mcmc.get_samples(True)["b"].mean(axis=1), axis=0).min() > 1  # the chains have two orders
    data = bgsnmf.to_arviz(mcmc, dims={"slope": ["component"]})
    posterior = data.posterior
    assert posterior["weights"].sel(sample="s3").dims == posterior["b"].dims == ("chain", "draw", "component")
    assert float(arviz().rhat(data)["b"].max()) < 1.1 and data.log_likelihood["y"].shape == (4, 150, 40)
    order = np.argmax(TRUE @ posterior["components"].mean(("chain", "draw")).values.T, axis=1)
    np.testing.assert_allclose(posterior["b"].mean(("chain", "draw"))[order], [1, -1], atol=0.3)
    predicted = Predictive(my_model, mcmc.get_samples())(
        jax.random.key(1), X, AGE, None, common=2, **settings
    )
    assert np.corrcoef(predicted["y"].mean(axis=0), Y)[0, 1] > 0.8
    mcmc._kwargs = mcmc._kwargs | {"centre": np.array([1.0, -1])}
    with pytest.warns(bgsnmf.InputWarning, match="tells the components apart"):
        bgsnmf.to_arviz(mcmc, dims={"slope": ["component"], "b": ["component"]})
