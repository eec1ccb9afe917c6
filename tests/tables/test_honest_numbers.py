"""Odd but ordinary input gives the right number, a warning or an error."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

from bgsnmf import BayesianNMF, InputError, InputWarning

RNG = np.random.default_rng(0)
FEATURES = [f"f{n}" for n in range(16)]
# The first three are alike, and no fitted sample holds the last.
PROFILES = 0.45 * RNG.dirichlet(np.full(16, 0.5), 4) + 0.55 * RNG.dirichlet(np.full(16, 5))
KNOWN = pd.DataFrame(PROFILES, [3, 1, 2, 4], FEATURES)
WEIGHTS = RNG.dirichlet([2, 3, 4], 40) * 100_000
COUNTS = pd.DataFrame(1.0 * RNG.poisson(WEIGHTS @ PROFILES[:3]), pd.date_range("2020", periods=40), FEATURES)
SHORT = {"chains": 2, "draws": 40, "warmup": 60, "likelihood": "poisson"}
VARIATIONAL = {"method": "variational", "chains": 2}
FIGURES = ["presence", "weight", "low", "high"]


@pytest.fixture(scope="module")
def approximate():
    return BayesianNMF(0, known=KNOWN, **VARIATIONAL).fit(COUNTS)


@pytest.fixture(scope="module", params=["variational", pytest.param("sampling", marks=pytest.mark.slow)])
def nmf(request, approximate):
    return approximate if request.param == "variational" else BayesianNMF(0, known=KNOWN, **SHORT).fit(COUNTS)


def assert_inside(table):
    assert ((table["low"] <= table["weight"]) & (table["weight"] <= table["high"])).all()


def test_empty_samples_change_no_other(nmf, tmp_path):
    empty = pd.DataFrame([[0.0] * 16, [np.nan] * 16], ["zeros", "gaps"], FEATURES)
    again = BayesianNMF(**nmf.get_params()).fit(pd.concat([COUNTS[:7], empty, COUNTS[7:]]))
    again.save(tmp_path / "fit")
    table = BayesianNMF.load(tmp_path / "fit").weights_table().set_index("sample")
    np.testing.assert_allclose(table.drop(empty.index)[FIGURES], nmf.weights_table()[FIGURES], rtol=1e-5)
    assert_inside(table)
    assert not table.loc["zeros", FIGURES].any(axis=None) and table.loc["gaps", "high"].max() < 300_000
    assert "'zeros'" in str(again.diagnostics_) and "'gaps'" in str(again.diagnostics_)
    assert not nmf.transform(empty[:1]).any()
    assert again.posterior_.observed_data["X"].size == COUNTS.size
    nothing = BayesianNMF(**nmf.get_params()).fit(0 * COUNTS).diagnostics_
    assert not nothing.converged and "only zeros" in str(nothing)


def test_a_group_of_blanks():
    X, groups = np.vstack([np.zeros((2, 16)), COUNTS]), ["blank"] * 2 + ["a", "b"] * 20
    nmf = BayesianNMF(3, n_individual=1, **VARIATIONAL).fit(X, groups=groups)
    assert list(nmf.individual_components_) == ["blank", "a", "b"]
    assert nmf.transform(X, groups).any(axis=1).tolist() == [False] * 2 + [True] * 40
    assert nmf.sample_posterior_predictive(2)[:, :2].max() == 0


@pytest.mark.filterwarnings("ignore::bgsnmf.InputWarning")
@settings(max_examples=2, derandomize=True, deadline=None)
@given(seed=st.integers(0, 99))
def test_an_answer_is_the_same_dense_or_sparse_and_alone_or_in_a_batch(nmf, seed):
    rng = np.random.default_rng(seed)
    X = 1.0 * rng.poisson(rng.gamma(0.5, 10 ** rng.uniform(1, 5, (4, 1)), (4, 4)) @ PROFILES)
    X[rng.random(X.shape) < 0.2] = np.nan
    sparse = scipy.sparse.csr_array(X)
    table = nmf.weights_table(X)
    assert_inside(table)
    np.testing.assert_allclose(
        nmf.weights_table(sparse[[2]])[FIGURES], table[FIGURES][8:12], rtol=1e-4, atol=1e-6
    )
    if nmf.method_ == "variational":
        np.testing.assert_allclose(nmf.impute(sparse), nmf.impute(X), rtol=1e-4)
        assert nmf.score(sparse) == pytest.approx(nmf.score(X))


def test_variational_weights_are_solved_to_the_end(approximate):
    table = approximate.weights_table().pivot(index="sample", columns="component")
    low, high = (table[end][["3", "1", "2"]].to_numpy() for end in ("low", "high"))
    assert 0.8 < np.mean((low < WEIGHTS) & (high > WEIGHTS)) < 0.98
    gappy = approximate.weights_table(COUNTS.mask(np.tile(np.arange(16) % 2 == 0, (40, 1))))
    assert (gappy["high"] - gappy["low"]).sum() > 1.2 * (high - low).sum()
    new = pd.DataFrame([RNG.poisson(np.array([3e4, 0, 3e4, 4e4]) @ PROFILES)], columns=FEATURES)
    with pytest.warns(InputWarning, match="that no fitted sample held"):
        approximate.transform(new)
    assert approximate.weights_table(new)["weight"].iloc[-1] == pytest.approx(4e4, rel=0.1)
    assert np.isnan(approximate.n_components_probabilities_[3])


def test_weights_add_up_to_the_counts_or_say_why_not(approximate):
    assert approximate.transform(COUNTS[:1] * 0 + np.eye(16)[:1]).sum() == pytest.approx(1, rel=0.15)
    shares = COUNTS.div(COUNTS.sum(axis=1), axis=0)
    with pytest.raises(InputError, match="sum to one"):
        approximate.transform(shares)
    with pytest.warns(InputWarning, match="fraction"):
        np.testing.assert_allclose(approximate.transform(100 * shares).sum(axis=1), 100, rtol=0.02)


def test_labels_and_types(approximate):
    weights = pd.DataFrame(WEIGHTS, columns=[3, 1, 2])
    np.testing.assert_allclose(
        approximate.inverse_transform(weights[[1, 2, 3]]), WEIGHTS @ PROFILES[:3], rtol=1e-5
    )
    with pytest.warns(InputWarning, match="name none of the components"):
        approximate.inverse_transform(weights.set_axis(list("abc"), axis=1))
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        assert approximate.transform(COUNTS.to_numpy(np.float32)).dtype == np.float32
    assert approximate.posterior_.posterior.indexes["sample"].equals(COUNTS.index)
    named = COUNTS[:2].set_axis(pd.Index(["a", "b"], object)).set_axis(pd.Index(FEATURES, object), axis=1)
    framed = BayesianNMF(2, known=KNOWN[:1].set_axis(["component0"]), **VARIATIONAL).fit(COUNTS)
    assert len(set(framed.get_feature_names_out())) == framed.n_components_ > 1
    for X in (anndata.AnnData(named), xarray.DataArray(named)):
        assert list(framed.set_output(transform="pandas").transform(X).index) == ["a", "b"]


def assert_shares_are_of_the_weights(nmf, weights):
    shares = nmf.posterior_.posterior["shares"].mean(["chain", "draw"])
    np.testing.assert_allclose(shares, (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0), atol=0.02)
    assert (np.diff(shares) <= 0).all()


@pytest.fixture
def measurements(rng):
    """Two sources. The one that is small in most features has the feature that is 1,000 times the others."""
    profiles = np.array([np.r_[0.01, np.ones(15)], np.r_[1000, np.arange(15) % 2]])
    mean = rng.gamma(2, [1, 0.2], (40, 2)) @ profiles
    return pd.DataFrame(rng.normal(mean, 0.01 * mean.mean(axis=0)), columns=FEATURES)


def test_shares_are_in_the_units_of_the_data(measurements):
    nmf = BayesianNMF(2, noise="feature", **VARIATIONAL).fit(measurements)
    assert_shares_are_of_the_weights(nmf, nmf.transform(measurements))


@pytest.mark.slow
def test_uncertainties_and_groups_are_used_wherever_they_are_given(measurements):
    U, groups = 0 * measurements + 0.01 * measurements.mean(), ["a", "b"] * 20
    with pytest.warns(InputWarning, match="matched by position"):
        nmf = BayesianNMF(2, **SHORT | {"likelihood": "gaussian"}).fit(
            measurements, None, groups, U.to_numpy()
        )
    assert_shares_are_of_the_weights(nmf, nmf.transform(measurements))

    def width(**given):
        with warnings.catch_warnings(action="ignore"):
            table = nmf.weights_table(**given)
        return (table["high"] - table["low"]).median()

    assert width(X=measurements, uncertainty=300 * U) > 2 * width()
    assert width(uncertainty=300 * U) > 2 * width()
    with pytest.raises(InputError, match="did not see"):
        nmf.weights_table(groups=["c"] * 40)
