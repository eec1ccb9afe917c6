"""Chains in different modes are different answers, and no result is their average."""

import numpy as np
import pandas as pd
import pytest

from bgsnmf import BayesianNMF, InputError
from bgsnmf.bayes.reading.components import cosines
from bgsnmf.bayes.reading.inference_data import arviz

# Six blocks that share nothing, and room for five: any two may have to share a component.
BLOCKS = np.kron(np.eye(6), np.full((10, 4), 50.0))
SETTINGS = {"n_components": 5, "draws": 20, "warmup": 80, "likelihood": "poisson"}


@pytest.fixture(scope="module")
def X():
    X = pd.DataFrame(BLOCKS.copy())
    X.iloc[0, 0] = np.nan
    X.iloc[-1] = 0
    return X


@pytest.fixture(scope="module")
def nmf(X):
    return BayesianNMF(**SETTINGS, resamples=6).fit(X)


def test_the_answers_are_listed_best_first(nmf):
    answers = nmf.answers_
    assert list(answers) == ["chains", "n_components", "log_likelihood", "converged"]
    assert len(answers) > 1 and answers["log_likelihood"].is_monotonic_decreasing
    assert nmf.diagnostics_.status == "several answers" and not nmf.diagnostics_.converged
    assert answers["chains"][0] >= 3 and "Conditional on that answer" in nmf.diagnostics_.verdict
    assert "Converged" not in nmf.diagnostics_.verdict
    with pytest.raises(InputError, match="number of an answer"):
        nmf.answer(len(answers))


def test_each_answer_is_one_factorisation_and_the_fit_is_the_best(nmf, X):
    for number in nmf.answers_.index:
        answer = nmf.answer(number)
        blocks = answer.components_.reshape(-1, 6, 4).sum(axis=2) > 0.05
        assert (blocks.sum(axis=0) == 1).all()  # an average would have a block in two components
        assert "conditional on one of several answers" in answer.diagnostics_.verdict
        assert len(answer.answers_) == 1 and answer.transform(X).shape == (60, answer.n_components_)
    np.testing.assert_array_equal(nmf.transform(X), nmf.answer(0).transform(X))
    np.testing.assert_array_equal(nmf.components_interval(), nmf.answer(0).components_interval())
    assert cosines(nmf.components_, nmf.answer(1).components_).max(axis=1).min() < 0.9


def test_the_stability_counts_all_independent_starts_and_no_others(nmf):
    draws = nmf.posterior_.posterior
    assert draws.sizes["chain"] == nmf.answers_["chains"].sum()
    assert list(np.bincount(draws["answer"])) == list(nmf.answers_["chains"])
    others = draws["components"].mean("draw").values[draws["answer"] > 0]
    misses = (cosines(nmf.components_, others).max(axis=2) < 0.95).sum(axis=0)
    np.testing.assert_allclose(nmf.stability_, 1 - misses / 4)
    assert not nmf.summary()["converged"][nmf.stability_ < 1].any()
    assert arviz().summary(nmf.posterior_, var_names=["shares"])["r_hat"].max() > 1.1


def test_resampled_tables_may_favour_another_answer(nmf):
    assert nmf.summary()["reproducibility"].min() < 1


def test_impute_averages_over_all_chains(nmf, X):
    each = [nmf.answer(number).impute(X).iloc[0, 0] for number in nmf.answers_.index]
    assert nmf.impute(X).iloc[0, 0] == pytest.approx(np.average(each, weights=nmf.answers_["chains"]))


def test_the_answers_are_saved(nmf, tmp_path):
    nmf.save(tmp_path / "fit.npz")
    loaded = BayesianNMF.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.answers_, nmf.answers_)
    pd.testing.assert_frame_equal(loaded.summary(), nmf.summary())
    for number in (0, 1):
        assert loaded.answer(number).diagnostics_ == nmf.answer(number).diagnostics_
        np.testing.assert_array_equal(loaded.answer(number).components_, nmf.answer(number).components_)


def test_variational_starts_are_answers_too():
    nmf = BayesianNMF(5, method="variational", chains=6).fit(BLOCKS)
    assert nmf.diagnostics_.status == "several answers" and nmf.answers_["chains"].sum() == 6
    assert cosines(nmf.components_, nmf.answer(1).components_).max(axis=1).min() < 0.95
    assert "no bagged intervals" in nmf.diagnostics_.verdict
    with pytest.raises(InputError, match="variational"):
        nmf.components_interval(bagged=True)


@pytest.mark.slow
def test_only_the_best_answer_goes_on_and_it_converges(rng):
    nmf = BayesianNMF(5, likelihood="poisson").fit(rng.poisson(BLOCKS))
    assert nmf.diagnostics_.status == "several answers" and nmf.answers_["converged"][0]
    assert nmf.answer(0).diagnostics_.converged and nmf.answer(1).n_sweeps_ == 300
