"""The tables' likelihoods against SciPy, the NumPyro density and NUTS. `test_sweep` has Geweke's test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import log_density
from scipy import stats
from tiny_problems import TABLES, latent, tiny

import bgsnmf
from bgsnmf.bayes import conditionals
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.sweep import sweep


def some_state(problem, seed=1):
    rng = np.random.default_rng(seed)
    state = {
        site: jnp.asarray(rng.uniform(0.6, 1.6, shape), float)
        for site, shape in problem.site_shapes().items()
    }
    return problem.with_held(state | {site: x + 8 for site, x in state.items() if "sparsity_" in site})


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
        "normal": stats.norm(mean, precision**-0.5),
        "poisson": stats.poisson(mean),
        "negative-binomial": stats.nbinom(precision, precision / (precision + mean)),
    }
    for name, law in laws.items():
        kind, at = TABLES[name][0](None, None), (jnp.float32(mean), jnp.float32(precision))
        x = law.ppf([0.01, 0.3, 0.9, 0.9999]).astype(np.float32)
        exact = (law.logpmf if kind.counts else law.logpdf)(x.astype(float))
        np.testing.assert_allclose(kind.log_kernel(x, *at) + kind.log_peak(x, at[1]), exact, atol=2e-4)
        drawn = kind.variates(np.random.default_rng(0), np.full(20_000, mean), precision)
        assert np.mean(drawn <= law.ppf(0.8)) == pytest.approx(law.cdf(law.ppf(0.8)), abs=0.01)
        assert kind.variance(mean, precision) == pytest.approx(law.var())


@pytest.mark.slow
def test_the_hamiltonian_target_is_the_models_conditional(case):
    problem, state, other, density = case
    target = problem.likelihood.target(problem, state)
    old, new = ({site: z[site] for site in target.shape} for z in (state, other))

    def own(x):
        prior = sum(((target.shape[s] - 1) * jnp.log(x[s]) - target.rate[s] * x[s]).sum() for s in x)
        return prior + target.terms(x).sum()

    assert own(new) - own(old) == pytest.approx(float(density(state | new) - density(state)), abs=1e-6)
    for site, slope in jax.grad(lambda x: target.terms(x).sum())(old).items():
        np.testing.assert_allclose(target.slope(old)[site], slope, atol=1e-5)
    # A mass that followed the factors would make the step wrong.
    jax.tree.map(
        np.testing.assert_array_equal, target.mass, problem.likelihood.target(problem, state | new).mass
    )


def test_noise_and_sparsity(case):
    problem, state, other, density = case
    cells, mean = problem.likelihood, problem.fitted(state)
    laws = cells.noise_laws(problem, mean) | {
        f"{s}_sparsity": conditionals.sparsity(problem, state, s) for s in problem.subspaces
    }
    targets = {
        site: lambda x, law=law: (law.shape - 1) * jnp.log(x) - law.rate * x for site, law in laws.items()
    }
    if hasattr(cells, "precision_density"):
        targets["noise_precision"] = lambda r: cells.precision_density(problem, mean, r)
    for site, target in targets.items():
        expected = float(density(state | {site: other[site]}) - density(state))
        assert (target(other[site]) - target(state[site])).sum() == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal-gappy", "poisson", "negative-binomial"])
def test_posterior_means_agree_with_nuts(kind):
    cut = tiny(kind)
    settings = type(cut.settings)(2, 2, "lsm", cut.settings.priors)  # NUTS cannot follow a cut-off
    problem = Problem(
        cut.data, cut.valid, settings, likelihood=cut.likelihood, group=cut.group, held=cut.held
    )
    first = some_state(problem)

    def step(state, key):
        state = sweep(key, problem, state)[0]
        return state, latent(problem, state)

    ours = jax.lax.scan(
        step, first | {"acceptance": jnp.zeros(())}, jax.random.split(jax.random.key(0), 20_000)
    )[1]
    nuts = MCMC(
        NUTS(bgsnmf.model, init_strategy=init_to_value(values=latent(problem, first))),
        num_warmup=400,
        num_samples=2000,
        progress_bar=False,
    )
    nuts.run(jax.random.key(0), problem)
    pair = [
        np.stack([np.log(draws[site]).reshape(len(draws[site]), -1).mean(axis=1) for site in first], axis=1)[
            None, 200:
        ]
        for draws in (ours, nuts.get_samples())
    ]
    error = np.sqrt(sum(each.var(axis=(0, 1)) / effective_sample_size(each) for each in pair))
    assert np.abs((pair[0].mean(axis=(0, 1)) - pair[1].mean(axis=(0, 1))) / error).max() < 4
    assert (error < 0.1 * pair[1].std(axis=(0, 1))).all()
