"""One solver and one sampler serve all samples, and each sample gets its own answer."""

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from bgsnmf import BayesianNMF
from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.model.sample_likelihood import sample_likelihood
from bgsnmf.tables.fitting.new_samples import sampler, weights
from bgsnmf.tables.fitting.new_samples.solver import solve

PROFILES = np.random.default_rng(0).dirichlet(np.full(24, 0.7), 3)
SHAPE = np.array([0.5, 1, 4])
LAWS = {
    "gaussian": lambda x, mean: stats.norm.logpdf(x, mean, 0.5),
    "student": lambda x, mean: stats.t.logpdf(x, 4, mean, 0.5),
    "proportional": lambda x, mean: stats.norm.logpdf(x, mean, 0.5 * np.sqrt(0.01 + mean**1.5)),
    "poisson": stats.poisson.logpmf,
    "negative-binomial": lambda x, mean: stats.nbinom.logpmf(x, 4, 4 / (4 + mean)),
}


def counts(samples, seed, level=1000):
    rng = np.random.default_rng(seed)
    return 1.0 * rng.poisson(rng.gamma(SHAPE, level / SHAPE, (samples, 3)) @ PROFILES)


def gappy_counts():
    X = counts(6, 0, 30)
    X[1, :9] = X[2] = np.nan
    X[3] = 0
    return X


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_solver_never_goes_down_and_ends_at_scipys_optimum(name):
    X, means = gappy_counts(), np.full((6, 3), 20.0)
    likelihood = sample_likelihood(X, PROFILES, 4.0, LIKELIHOODS[name]())

    def log_density(w, x):
        seen = ~np.isnan(x)
        of_logs = stats.gamma.logpdf(w, SHAPE, scale=20 / SHAPE) + np.log(w)
        return LAWS[name](x[seen], w @ PROFILES[:, seen]).sum() + of_logs.sum()

    found = [solve(likelihood, means, SHAPE, steps).weights for steps in (*range(1, 12), 200)]
    trace = [list(map(log_density, each, X)) for each in found]
    assert np.diff(trace, axis=0).min() > -1e-7
    for w, x in zip(found[-1], X, strict=True):
        best = optimize.minimize(lambda logs, x=x: -log_density(np.exp(logs), x), np.log(w) + 0.1)
        np.testing.assert_allclose(w, np.exp(best.x), rtol=1e-3)


@pytest.mark.parametrize("name", ["poisson", "gaussian"])
def test_stored_cells_give_what_dense_ones_give(name, rng):
    X, precision, w = gappy_counts(), rng.uniform(1, 3, 24), rng.exponential(30, (6, 3))
    dense, sparse = (
        sample_likelihood(values, PROFILES, precision, LIKELIHOODS[name]())
        for values in (X, scipy.sparse.csr_array(X))
    )
    for figure in ("log_kernel", "slope", "curvature"):
        np.testing.assert_allclose(getattr(sparse, figure)(w), getattr(dense, figure)(w), atol=1e-8)
    assert sparse.log_peak() == pytest.approx(dense.log_peak())


@pytest.fixture(scope="module", params=["table", pytest.param("sample", marks=pytest.mark.slow)])
def nmf(request):
    options = {"n_components": 5} if request.param == "table" else {"n_components": 0, "known": PROFILES}
    return BayesianNMF(likelihood="poisson", **options).fit(counts(60, 1))


def figures(nmf, X):
    return nmf.weights_table(X)[["presence", "weight", "low", "high"]].to_numpy().reshape(len(X), 3, 4)


def test_an_answer_depends_on_the_fit_and_the_sample_alone(nmf):
    X = np.vstack([counts(3, 2), counts(60, 1)[[7, 2]]])
    together = figures(nmf, X)
    np.testing.assert_allclose(figures(nmf, X[[2]]), together[[2]], rtol=1e-6)
    np.testing.assert_allclose(figures(nmf, counts(60, 1))[[7, 2]], together[3:], rtol=1e-6)
    np.testing.assert_allclose(nmf.transform(scipy.sparse.csr_array(X)), together[..., 1], rtol=1e-6)


def test_new_draws_are_of_the_posterior_that_the_fits_chains_sampled(nmf, monkeypatch):
    """The fit's own samples, taken for new ones. Much of their doubt is that about the components."""
    X = counts(60, 1)[:32]
    stored = figures(nmf, X)
    monkeypatch.setattr(weights, "recognised", lambda fitted, samples: samples)
    new = figures(nmf, X)
    width = stored[..., 3] - stored[..., 2] + 1
    assert np.median((new[..., 3] - new[..., 2] + 1) / width) == pytest.approx(1, abs=0.07)
    assert np.mean(np.abs(new - stored)[..., 2:] / width[..., None]) < 0.05
    np.testing.assert_allclose(new[..., 0], stored[..., 0], atol=0.12)


def test_draws_that_miss_the_limits_are_named(nmf, monkeypatch):
    monkeypatch.setattr(sampler, "SCHEDULE", sampler.Schedule(4, 12, 1))
    with pytest.warns(ConvergenceWarning, match="miss the limits in 2 of the 2 samples: 0, 1"):
        nmf.weights_table(counts(2, 2))
