"""The tables' likelihoods against SciPy, the NumPyro density and NUTS. `test_sweep` has Geweke's test."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import log_density
from scipy import stats
from tiny_problems import TABLES, latent, sweep, tiny, tuning_of

import bgsnmf
from bgsnmf.bayes.kernels import conditionals, noise, table_kernel
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS


def some_state(problem, seed=1):
    rng = np.random.default_rng(seed)
    state = {
        site: jnp.asarray(rng.uniform(0.6, 1.6, shape), float)
        for site, shape in problem.site_shapes().items()
    }
    state |= {site: x + 8 for site, x in state.items() if "sparsity_" in site or site == "feature_shape"}
    state |= {site: x + 0.5 for site, x in state.items() if site.endswith("weight_shape")}
    state |= {site: x / 2 for site, x in state.items() if site.endswith("prevalence")}
    state |= {site: x + 0.4 for site, x in state.items() if site == "noise_power"}
    return problem.with_held(state | {site: x // 1 for site, x in state.items() if site.endswith("present")})


@pytest.fixture(scope="module", params=TABLES)
def case(request):
    with jax.enable_x64():
        problem = tiny(request.param)
        density = jax.jit(lambda z: log_density(bgsnmf.model, (problem,), {}, latent(problem, z))[0])
        yield problem, some_state(problem), some_state(problem, 2), density


@pytest.mark.parametrize("mean", [1e-3, 0.7, 40, 3e6])
@pytest.mark.parametrize("precision", [0.3, 20, 4000])
def test_densities_and_variates_in_float32(mean, precision):
    laws = {
        "gaussian": stats.norm(mean, precision**-0.5),
        "student": stats.t(4, mean, precision**-0.5),
        "proportional": stats.norm(mean, ((0.01 + mean**1.5) / precision) ** 0.5),
        "poisson": stats.poisson(mean),
        "negative-binomial": stats.nbinom(precision, precision / (precision + mean)),
    }
    for name, law in laws.items():
        kind, at = LIKELIHOODS[name](), (jnp.float32(mean), jnp.float32(precision))
        x = law.ppf([0.01, 0.3, 0.9, 0.9999]).astype(np.float32)
        exact = (law.logpmf if kind.counts else law.logpdf)(x.astype(float))
        np.testing.assert_allclose(kind.log_density(x, *at), exact, atol=2e-4)
        drawn = kind.variates(np.random.default_rng(0), np.full(20_000, mean), precision)
        assert np.mean(drawn <= law.ppf(0.8)) == pytest.approx(law.cdf(law.ppf(0.8)), abs=0.01)
        assert name == "student" or kind.variance(mean, precision) == pytest.approx(law.var())
        if not kind.counts and mean < 100:
            rounded = law.sf(x.round() - 0.5) - law.sf(x.round() + 0.5)
            np.testing.assert_allclose(np.exp(kind.log_probability(x.round(), *at, 1.0)), rounded, 1e-2)


@pytest.mark.slow
def test_the_hamiltonian_target_is_the_models_conditional(case):
    problem, state, other, density = case

    def log_likelihood(x):
        return target.terms(x).sum()

    target = table_kernel.target(problem, state, tuning_of(problem))
    old, new = ({site: z[site] for site in target.shape} for z in (state, other))

    def own(x):
        prior = sum(((target.shape[s] - 1) * jnp.log(x[s]) - target.rate[s] * x[s]).sum() for s in x)
        return prior + log_likelihood(x)

    expected = density(state | new) - density(state)
    assert own(new) - own(old) == pytest.approx(float(expected), abs=1e-6)
    for site, slope in jax.grad(log_likelihood)(old).items():
        np.testing.assert_allclose(target.slope(old)[site], slope, atol=1e-5)
    # A mass that followed the factors would make the step wrong.
    moved = table_kernel.target(problem, state | new, tuning_of(problem))
    jax.tree.map(np.testing.assert_array_equal, target.mass, moved.mass)


@pytest.mark.slow
def test_the_hyperparameters_conditionals_are_the_models(case):
    problem, state, other, density = case
    laws = {f"{s}_sparsity": conditionals.sparsity(problem, state, s) for s in problem.subspaces}
    laws["feature_rate"] = conditionals.feature_shape(problem, state).rate_given(state["feature_shape"])
    targets = {
        site: lambda x, law=law: (law.shape - 1) * jnp.log(x) - law.rate * x for site, law in laws.items()
    }
    for space in problem.subspaces if problem.settings.learns_weight_shape else ():
        targets[f"{space}_weight_shape"] = conditionals.weight_shape(problem, state, space).log_density
    if "noise_precision" in state:
        formed = replace(problem, likelihood=problem.likelihood.given(state))
        targets["noise_precision"] = lambda r: noise.log_density(formed, problem.fitted(state), r)
    own = hierarchy.log_prior(problem, state) + problem.log_likelihood(state)
    assert float(own) == pytest.approx(float(density(state)), abs=1e-4)
    for site, target in targets.items():
        expected = float(density(state | {site: other[site]}) - density(state))
        assert (target(other[site]) - target(state[site])).sum() == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["student", "poisson", "negative-binomial"])
def test_posterior_means_agree_with_nuts(kind):
    problem = tiny(kind)
    first = some_state(problem)

    def step(state, key):
        state = sweep(key, problem, state)[0]
        return state, latent(problem, state)

    ours = jax.lax.scan(step, first, jax.random.split(jax.random.key(0), 20_000))[1]
    nuts = MCMC(
        NUTS(bgsnmf.model, init_strategy=init_to_value(values=latent(problem, first))),
        num_warmup=400,
        num_samples=2000,
        progress_bar=False,
    )
    nuts.run(jax.random.key(0), problem)
    pair = [
        np.stack(
            [np.log(np.abs(draws[site])).reshape(len(draws[site]), -1).mean(axis=1) for site in first], axis=1
        )[None, 200:]
        for draws in (ours, nuts.get_samples())
    ]
    error = np.sqrt(sum(each.var(axis=(0, 1)) / effective_sample_size(each) for each in pair))
    assert np.abs((pair[0].mean(axis=(0, 1)) - pair[1].mean(axis=(0, 1))) / error).max() < 4
    assert (error < 0.1 * pair[1].std(axis=(0, 1))).all()
