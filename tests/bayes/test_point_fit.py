"""The point fit behind every start and every move of the search, and those moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import kl_div
from sklearn.decomposition import NMF
from tiny_problems import TABLES, tiny

import bgsnmf
from bgsnmf.bayes.running.component_moves import (
    Mixture,
    allowed_components,
    dropped,
    factors_of,
    mixture_of,
    regrouped,
)
from bgsnmf.bayes.running.point_fit import movable, refitted
from bgsnmf.bayes.running.start import random_fit, random_start


def random_factors(problem, rng):
    shapes = {site: x for site, x in problem.site_shapes().items() if site.endswith(("_bases", "_weights"))}
    return problem.with_held(
        {site: jnp.asarray(rng.lognormal(0, 1.5, x), float) for site, x in shapes.items()}
    )


@pytest.mark.parametrize("kind", [*TABLES, "published-gappy"])
def test_it_never_lowers_the_likelihood(kind, rng):
    """The tables have missing cells, groups and a held component."""
    problem = tiny(kind)
    noise, moving = problem.likelihood.trusting_noise(problem), movable(problem)
    for _ in range(4):
        first = random_factors(problem, rng)
        fits = [refitted(problem, first, noise, moving, count) for count in (*range(0, 60, 4), 200, 1000)]
        trace = np.array([fit.log_likelihood for fit in fits])
        assert np.diff(trace).min() >= -1e-5 * np.abs(trace).max() and trace[-1] > trace[1] > trace[0]
        held = problem.held_count("common")
        np.testing.assert_array_equal(fits[-1].factors["common_bases"][:held], first["common_bases"][:held])
        if kind in TABLES and not problem.settings.has_spikes:  # the figure is the model's own likelihood
            rise = problem.log_likelihood(fits[-1].factors | noise) - problem.log_likelihood(first | noise)
            assert trace[-1] - trace[0] == pytest.approx(float(rise), rel=1e-3)


def test_a_long_fit_of_counts_ends_at_scikit_learns_optimum(rng):
    X = rng.poisson(rng.exponential(1500, (60, 4)) @ rng.dirichlet(np.full(96, 0.4), 4))
    theirs = NMF(4, beta_loss="kullback-leibler", solver="mu", init="nndsvda", max_iter=3000, tol=0)
    least = kl_div(X, theirs.fit_transform(X) @ theirs.components_).sum()
    problem = bgsnmf.Problem.of(X.T, common=4, likelihood="poisson")
    for seed in range(4):
        first = random_fit(jax.random.key(seed), problem).factors
        assert -refitted(problem, first, {}, movable(problem), 1000).log_likelihood < least + 2


@pytest.mark.slow
def test_more_tries_never_give_a_worse_start(rng):
    X = rng.poisson(np.kron(np.diag([90, 70, 50, 40, 30, 20]), np.ones((4, 4))))
    problem = bgsnmf.Problem.of(X, common=3, likelihood="poisson")
    starts = [[random_start(jax.random.key(seed), problem, tries) for tries in (1, 8)] for seed in range(6)]
    gains = [problem.log_likelihood(many) - problem.log_likelihood(one) for one, many in starts]
    assert min(gains) > -1 and max(gains) > 10


def test_a_mixture_gives_back_its_factors(rng):
    problem = tiny("poisson")
    factors = random_factors(problem, rng)
    mixture, real = mixture_of(problem, factors), np.asarray(problem.valid) > 0
    np.testing.assert_allclose(mixture.weights @ mixture.bases, problem.fitted(factors)[real], rtol=1e-5)
    np.testing.assert_allclose(
        problem.fitted(factors_of(problem, mixture)), problem.fitted(factors), rtol=1e-5
    )


def two_groups(bases, weights):
    """Three common components, and one for each of two groups of five samples."""
    allowed, group = allowed_components(2, 3, 1), np.repeat([0, 1], 5)
    return Mixture(bases, weights * allowed[group], np.ones(5, bool), allowed, group, np.ones(10), 0)


def test_the_component_that_others_can_replace_is_dropped(rng):
    bases = rng.exponential(size=(5, 12))
    bases[1] = bases[0] + 2 * bases[2]
    mixture = two_groups(bases, rng.exponential(size=(10, 5)))
    fewer = dropped(mixture, np.ones((5, 12)), mixture.on)
    assert fewer.on.tolist() == [True, False, True, True, True]
    np.testing.assert_allclose(fewer.weights @ bases, mixture.weights @ bases)


def test_a_common_component_of_one_group_becomes_its_own(rng):
    weights = rng.uniform(1, 2, (10, 5)) * [1, 1, 1, 1, 1e-6]
    assert regrouped(two_groups(np.eye(5), weights)) is None
    weights[:5, 2] = 0
    moved = regrouped(mixture := two_groups(np.eye(5), weights))
    assert moved.bases[4].argmax() == 2
    np.testing.assert_allclose(moved.weights @ moved.bases, mixture.weights @ mixture.bases, atol=1e-5)
