"""Each piece of advice is followed on a table that draws it, and must then have helped.

That on the limit of the components is in test_summary.py.
"""

import ast
import re

import numpy as np
import pytest

from bgsnmf import BayesianNMF

pytestmark = pytest.mark.slow
QUICK = {"n_components": 5, "chains": 2, "draws": 20, "warmup": 80}
PROFILES = np.random.default_rng(0).dirichlet(np.full(24, 0.7), 3)
MEAN = np.random.default_rng(1).exponential(size=(60, 3)) @ PROFILES


def followed(nmf, name):
    """The estimator with the value that its verdict gives for that setting."""
    value = re.search(rf"Try [^.]*?\b{name}=('[\w-]+'|\d+)", nmf.diagnostics_.verdict)[1]
    return nmf.set_params(**{name: ast.literal_eval(value)})


@pytest.mark.parametrize("draws", [20, 40])
def test_more_draws(draws, rng):
    X = rng.poisson(300 * MEAN)
    nmf = BayesianNMF(5, draws=draws).fit(X)
    assert "warm_start=True" in nmf.diagnostics_.verdict
    assert followed(nmf, "draws").set_params(warm_start=True).fit(X).diagnostics_.converged


def test_more_variational_passes(rng):
    X = rng.poisson(3e4 * MEAN)
    nmf = BayesianNMF(3, method="variational", warmup=50).fit(X)
    assert "still rising" in nmf.diagnostics_.verdict
    bound = nmf.answers_["log_likelihood"][0]
    assert followed(nmf, "warmup").fit(X).answers_["log_likelihood"][0] > bound


def _noisier_features(rng):
    return MEAN + 0.1 + rng.normal(size=MEAN.shape) * np.where(np.arange(24) < 4, 0.03, 0.002)


def _wilder_features(rng):
    precision = np.where(np.arange(24) < 3, 4, 1000)
    return rng.negative_binomial(precision, precision / (precision + 3000 * MEAN + 300))


@pytest.mark.parametrize(
    ("likelihood", "name", "table", "fault"),
    [
        ("poisson", "likelihood", lambda rng: rng.negative_binomial(3, 3 / (3 + 100 * MEAN)), "vary more"),
        ("gaussian", "likelihood", lambda rng: MEAN + 0.003 * rng.standard_t(2, MEAN.shape), "far outside"),
        ("gaussian", "noise", _noisier_features, "features are noisier"),
        ("negative-binomial", "noise", _wilder_features, "far outside"),
    ],
)
def test_another_kind_of_noise(likelihood, name, table, fault, rng):
    X = table(rng)
    nmf = BayesianNMF(**QUICK | {"n_components": 4}, likelihood=likelihood).fit(X)
    assert fault in nmf.diagnostics_.verdict
    assert fault not in followed(nmf, name).fit(X).diagnostics_.verdict


def test_uncertainties_where_large_values_are_noisier(rng):
    X = MEAN * rng.normal(1, 0.05, MEAN.shape)
    nmf = BayesianNMF(**QUICK, likelihood="gaussian").fit(X)
    assert (
        "large values are noisier" in nmf.diagnostics_.verdict
        and "'proportional'" in nmf.diagnostics_.verdict
    )
    assert "does not suit" not in BayesianNMF(**QUICK, likelihood="proportional").fit(X).diagnostics_.verdict
    assert "larger uncertainties for them" in nmf.fit(X, uncertainty=0 * X + 0.01).diagnostics_.verdict
    assert "does not suit" not in nmf.fit(X, uncertainty=0.05 * X).diagnostics_.verdict


def test_nan_for_zeros_that_are_missing(rng):
    X = rng.poisson(300 * MEAN + 20) * (rng.random(MEAN.shape) > 0.15)
    nmf = BayesianNMF(**QUICK, likelihood="poisson").fit(X)
    assert "NaN for the zeros" in nmf.diagnostics_.verdict
    assert "does not suit" not in nmf.fit(np.where(X == 0, np.nan, X)).diagnostics_.verdict
