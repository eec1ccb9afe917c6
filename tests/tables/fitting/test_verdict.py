"""The verdict says no more than is true, and the noise is taken as it was measured."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from bgsnmf import BayesianNMF, InputError, InputWarning, Priors
from bgsnmf.bayes.reading.inference_data import arviz
from bgsnmf.tables.inputs.companions import with_uncertainty
from bgsnmf.tables.inputs.table import as_table

QUICK = {"n_components": 5, "chains": 2, "draws": 20, "warmup": 80}
PROFILES = np.random.default_rng(0).dirichlet(np.full(24, 0.7), 3)
MEAN = np.random.default_rng(1).exponential(size=(60, 3)) @ PROFILES


def test_a_table_with_few_counts_keeps_a_component_and_warns(rng):
    with pytest.warns(ConvergenceWarning):
        nmf = BayesianNMF(**QUICK | {"warmup": 200}).fit(rng.poisson(3 * MEAN))
    assert (
        nmf.n_components_ >= 1 and nmf.likelihood_ == "poisson" and len(nmf.stability_) == nmf.n_components_
    )
    assert set(nmf.posterior_.sample_stats.data_vars) == {
        "energy",
        "diverging",
        "acceptance_rate",
        "step_size",
        "n_steps",
        "lp",
    }


def test_starts_that_differ_are_named_as_such(rng):
    """Six components that look alike and share nothing, and room for one."""
    X = rng.poisson(np.kron(np.eye(6), np.full((10, 4), 50)))
    X[:10, :4] = X[10:20, 4:8] = X[20:30, 8:12] = X[30:40, 12:16] = X[40:50, 16:20] = X[50:, 20:] = 50
    nmf = BayesianNMF(**QUICK | {"chains": 4}, likelihood="poisson").fit(X)
    assert nmf.diagnostics_.status == "several answers" and nmf.stability_.min() < 1
    assert "Independent starts gave different answers" in nmf.diagnostics_.verdict


def test_one_huge_sample_changes_neither_the_likelihood_nor_the_other_weights(rng):
    mean = 300 * MEAN
    mean[0] *= 1000
    X = rng.poisson(mean)
    nmf = BayesianNMF(**QUICK | {"warmup": 200}).fit(X)
    assert nmf.likelihood_ == "poisson"
    assert nmf.transform(X)[1:].sum() == pytest.approx(X[1:].sum(), rel=0.01)


@pytest.mark.slow
def test_a_likelihood_that_does_not_suit_is_named_and_arviz_ranks_it_last(rng):
    X = rng.negative_binomial(3, 3 / (3 + 100 * MEAN))
    fits = {
        name: BayesianNMF(**QUICK, likelihood=name).fit(X)
        for name in ("negative-binomial", "poisson", "gaussian")
    }
    assert "does not suit" not in fits["negative-binomial"].diagnostics_.verdict
    assert "Try likelihood='negative-binomial'" in fits["poisson"].diagnostics_.verdict
    assert "does not suit" in fits["gaussian"].diagnostics_.verdict
    assert fits["gaussian"].posterior_.log_likelihood["X"].max() <= 0  # they are probabilities
    assert (
        arviz().compare({name: each.posterior_ for name, each in fits.items()}).index[0]
        == "negative-binomial"
    )


@pytest.mark.slow
def test_a_columns_unit_changes_nothing(rng):
    X, units = MEAN * rng.normal(1, 0.03, MEAN.shape), np.logspace(-3, 3, 24)
    nmf = BayesianNMF(**QUICK, noise="feature").fit(X * units)
    fit = nmf.inverse_transform(nmf.transform(X * units)) / units
    assert (np.abs(fit - MEAN).sum(axis=0) / MEAN.sum(axis=0)).max() < 0.05


@pytest.mark.parametrize("likelihood", ["gaussian", pytest.param("student", marks=pytest.mark.slow)])
def test_stated_uncertainties(likelihood, rng):
    units = np.logspace(-2, 2, 24)
    errors = pd.DataFrame(
        (0.03 * MEAN + 0.002) * units, [f"s{n}" for n in range(60)], [f"f{n}" for n in range(24)]
    )
    X = MEAN * units + 2 * errors * (
        rng.normal(size=MEAN.shape) if likelihood == "gaussian" else rng.standard_t(4, MEAN.shape)
    )
    nmf = BayesianNMF(**QUICK | {"warmup": 160}, likelihood=likelihood).fit(
        X, uncertainty=errors.iloc[::-1, ::-1]
    )
    assert nmf.n_components_ == 3 and (X < 0).any(axis=None)
    assert float(nmf.posterior_.posterior["noise_level"].mean()) == pytest.approx(2, rel=0.1)
    np.testing.assert_allclose(nmf.transform(X[:9], uncertainty=errors[:9]), nmf.transform(X)[:9])
    with pytest.raises(InputError, match="need theirs"):
        nmf.transform(X[:9])
    errors.loc["s3", "f4"] = 0
    with pytest.raises(InputError, match="holds 0 in row 's3', column 'f4'"):
        nmf.fit(X, uncertainty=errors)


def test_a_centred_table_is_refused():
    with pytest.raises(InputError, match="centred or scaled"):
        BayesianNMF().fit(MEAN - MEAN.mean(axis=0))


def test_priors_reach_the_model():
    flat = BayesianNMF(
        2, priors=Priors.for_tables(common_shape=(300, 1), feature_shape=None), likelihood="gaussian"
    )
    spreads = [
        each.sample_prior_predictive(1e3 * MEAN).mean(axis=1).std(axis=1).mean()
        for each in (flat, BayesianNMF(2))
    ]
    assert spreads[0] < 0.3 * spreads[1]


def test_an_uncertainty_near_zero_is_raised_but_that_of_a_small_sample_is_not():
    stated = np.outer([1, 1, 1, 1e-4], [1, 10, 100])
    stated[0, 1] = 1e-12
    with pytest.warns(InputWarning, match="1 uncertainties"):
        used = with_uncertainty(as_table("X", np.ones((4, 3))), stated).uncertainty
    assert used[0, 1] == pytest.approx(0.05, rel=1e-3) and (used[1:] == stated[1:]).all()
