import inspect
import io
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from bgsnmf import BayesianNMF, InputError
from bgsnmf.bayes.reading.inference_data import arviz
from bgsnmf.cli.factor import factor
from bgsnmf.tables.fitting import plan
from bgsnmf.tables.fitting.settings import Settings

rng = np.random.default_rng(0)
TRUE = rng.dirichlet(np.full(24, 0.7), 4)
WEIGHTS = rng.exponential(size=(60, 3)) * [3, 2, 1] * rng.lognormal(6, 1.5, (60, 1))
MEAN = WEIGHTS @ TRUE[:3]
COUNTS = pd.DataFrame(rng.poisson(MEAN), [f"s{n}" for n in range(60)], [f"${n}$" for n in range(24)])
QUICK = {"n_components": 5, "chains": 2, "draws": 20, "warmup": 80}
del rng  # a test takes its own


@pytest.fixture(scope="module")
def nmf():
    return BayesianNMF(5).fit(COUNTS)


@pytest.fixture(scope="module")
def grouped():
    """Groups of 40, 17 and 3 samples, of which the second has a component of its own. One is known."""
    labels = np.array(["a"] * 40 + ["b"] * 17 + ["c"] * 3)[np.random.default_rng(1).permutation(60)]
    own = np.outer(
        (labels == "b") * WEIGHTS.sum(axis=1) * np.random.default_rng(2).exponential(size=60), TRUE[3]
    )
    X = pd.DataFrame(np.random.default_rng(3).poisson(MEAN + own), COUNTS.index, COUNTS.columns)
    known = pd.DataFrame(7 * TRUE[1:2], ["SBS1"], X.columns).iloc[:, ::-1]
    return BayesianNMF(3, n_individual=1, known=known, chains=2, draws=200).fit(X, groups=labels), X, labels


def test_the_components_and_their_number_are_found(nmf):
    assert nmf.n_components_ == 3 and nmf.n_components_probabilities_[3] > 0.9
    assert nmf.likelihood_ == "poisson" and "likelihood is poisson" in nmf.diagnostics_.verdict
    assert nmf.diagnostics_.converged and "components" in nmf.diagnostics_.r_hat
    np.testing.assert_allclose(nmf.components_, TRUE[:3], atol=0.02)
    np.testing.assert_allclose(nmf.components_.sum(axis=1), 1)
    low, high = nmf.components_interval(0.9)
    assert np.mean((low <= TRUE[:3]) & (TRUE[:3] <= high)) > 0.7 and (high - low).mean() < 0.005


def test_weights_are_in_the_datas_units_and_near_the_posterior_mean(nmf):
    weights, draws = nmf.transform(COUNTS.iloc[:, ::-1]), nmf.posterior_.posterior["weights"]
    assert np.abs(weights - WEIGHTS).sum() < 0.1 * WEIGHTS.sum()
    assert (np.abs(weights - draws.mean(("chain", "draw"))) < 0.6 * draws.std(("chain", "draw"))).all()
    assert np.abs(nmf.inverse_transform(weights) - MEAN).sum() < 0.03 * MEAN.sum()


@pytest.mark.slow
def test_the_arviz_workflow(nmf):
    az, poor = arviz(), BayesianNMF(2, chains=2, draws=100, likelihood="negative-binomial").fit(COUNTS)
    table = az.summary(nmf.posterior_, var_names="components", round_to="none")
    assert "$3$" in table.index[3] and table["r_hat"].max() == pytest.approx(
        nmf.diagnostics_.r_hat["components"], abs=1e-4
    )
    assert az.loo(nmf.posterior_).n_data_points == COUNTS.size
    assert az.compare({"poor": poor.posterior_, "right": nmf.posterior_}).index[0] == "right"
    assert nmf.score(COUNTS) > poor.score(COUNTS)
    plot = getattr(az, "plot_ppc", None) or az.plot_ppc_dist
    plot(nmf.posterior_, **({"num_pp_samples": 5} if hasattr(az, "plot_ppc") else {"num_samples": 5}))
    data = nmf.posterior_
    assert data.prior["components"].dims == data.posterior["components"].dims
    assert data.prior_predictive["X"].shape[2:] == data.observed_data["X"].shape
    assert set(nmf.diagnostics_.r_hat) <= set(data.posterior) and az.plot_energy(data) is not None


def test_predictive_draws(nmf):
    after, before = (
        nmf.sample_posterior_predictive(200),
        BayesianNMF(5).sample_prior_predictive(COUNTS, draws=30),
    )
    assert 0.85 < np.mean(np.abs(after - COUNTS.to_numpy()).mean(axis=0) < 3 * np.sqrt(MEAN + 1)) <= 1
    assert before.shape == (30, 60, 24) and before.mean() == pytest.approx(MEAN.mean(), rel=0.1)
    assert np.median([np.corrcoef(each.mean(axis=0), MEAN.mean(axis=0))[0, 1] for each in before]) < 0.5


@pytest.mark.slow
def test_groups_and_known_components(grouped):
    nmf, X, labels = grouped
    assert {label: len(own) for label, own in nmf.individual_components_.items()} == {"a": 0, "b": 1, "c": 0}
    np.testing.assert_allclose(nmf.individual_components_["b"][0], TRUE[3], atol=0.03)
    place = nmf.get_feature_names_out().tolist().index("SBS1")
    np.testing.assert_allclose(np.array(nmf.components_interval())[:, place], [TRUE[1]] * 2, rtol=1e-4)
    for given in (labels, None, pd.Series(labels, X.index)[::-1]):
        assert np.abs(nmf.transform(X, given)[:, place] - WEIGHTS[:, 1]).sum() < 0.15 * WEIGHTS[:, 1].sum()
    means = nmf.posterior_.posterior.mean(("chain", "draw"))
    assert ((means["individual_weights"].values[:, 0] > 0) == (labels == "b")).all()
    assert np.corrcoef(means["weights"].sel(component="SBS1"), WEIGHTS[:, 1])[0, 1] > 0.99
    assert (
        "SBS1" in nmf.plot_components()[place].get_title("left") and len(nmf.plot_components(group="b")) == 1
    )
    assert {each.get_text() for each in nmf.plot_weights().get_xticklabels()} == {"a", "b", "c"}


@pytest.mark.slow
def test_known_components_alone():
    nmf = BayesianNMF(0, known=TRUE, chains=2).fit(COUNTS)
    np.testing.assert_allclose(nmf.components_, TRUE[:3], rtol=1e-4)
    assert nmf.diagnostics_.converged and "conditional on the 4 known" in nmf.diagnostics_.verdict


@pytest.mark.slow
def test_missing_cells_carry_no_likelihood(rng):
    truth = MEAN / MEAN.mean(axis=1, keepdims=True)
    X, hidden = np.abs(truth + rng.normal(0, 0.05, truth.shape)), rng.random(truth.shape) < 0.2
    hidden[0] = hidden[:, 0] = True
    X[1] = X[:, 1] = truth[1] = truth[:, 1] = 0
    gappy = np.where(hidden, np.nan, X)
    nmf, masked = (
        BayesianNMF(**QUICK).fit(each) for each in (gappy, np.ma.array(X - 99 * hidden, mask=hidden))
    )
    np.testing.assert_array_equal(nmf.components_, masked.components_)
    for rows in (slice(None), slice(30)):
        filled = nmf.impute(gappy[rows])
        assert np.isfinite(filled).all() and (filled == X[rows])[~hidden[rows]].all()
        assert np.median(np.abs(filled - truth[rows])[1:, 1:][hidden[rows][1:, 1:]]) < 0.04
    assert float(nmf.posterior_.posterior["noise_level"].mean()) == pytest.approx(0.05, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "chosen"), [(0.3, "negative-binomial"), (None, "gaussian")])
def test_the_choice_of_likelihood_and_its_noise(spread, chosen, rng):
    X = rng.poisson(MEAN * rng.gamma(spread**-2, spread**2, MEAN.shape)) if spread else MEAN.round()
    nmf = BayesianNMF(**QUICK | {"warmup": 400}).fit(scipy.sparse.csr_array(X))
    assert nmf.likelihood_ == chosen
    if spread:
        assert float(nmf.posterior_.posterior["noise_level"].mean()) == pytest.approx(spread, rel=0.15)


@pytest.mark.slow
def test_a_noise_level_for_each_feature(rng):
    levels = np.geomspace(0.01, 0.2, 24)
    X = np.abs(1 + MEAN / MEAN.mean(axis=1, keepdims=True) + levels * rng.normal(size=MEAN.shape))
    found = BayesianNMF(5, noise="feature", chains=2, draws=50).fit(X).posterior_.posterior["noise_level"]
    assert np.corrcoef(found.mean(("chain", "draw")), levels)[0, 1] > 0.9


@pytest.mark.slow
def test_a_file_holds_the_whole_fit(grouped, tmp_path):
    nmf, X, labels = grouped
    nmf.save(tmp_path / "fit.npz")
    again = BayesianNMF.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(again.transform(X, labels), nmf.transform(X, labels))
    assert again.diagnostics_ == nmf.diagnostics_ and again.known.equals(nmf.known)
    assert again.posterior_.posterior["components"].equals(nmf.posterior_.posterior["components"])
    header = json.loads(np.load(tmp_path / "fit.npz", allow_pickle=False)["header"].tobytes())
    assert header["format_version"] == 3
    zipfile.ZipFile(tmp_path / "other.npz", "w").close()
    with pytest.raises(InputError, match="damaged estimator"):
        BayesianNMF.load(tmp_path / "other.npz")


def test_draws_are_thinned_to_the_limit_and_progress_shows(monkeypatch):
    monkeypatch.setattr(plan, "STORED_BYTES", 30_000)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    nmf = BayesianNMF(**QUICK, likelihood="poisson", progress=True).fit(COUNTS)
    assert 4 <= nmf.posterior_.posterior.sizes["draw"] <= 8 and "Sampling" in sys.stderr.getvalue()


def test_the_estimator_and_the_command_have_the_same_defaults():
    usual, flags = Settings(), inspect.signature(factor).parameters
    assert usual.as_parameters().items() <= BayesianNMF().get_params().items()
    assert all(flags[name].default == value for name, value in vars(usual).items() if name != "priors")


def test_all_zeros():
    nmf = BayesianNMF(**QUICK).fit(0 * MEAN)
    assert np.isfinite(nmf.components_).all() and nmf.transform(0 * MEAN).max() < 0.1  # of one count


def changed(value):
    X = COUNTS.astype(object)
    X.loc["s7", "$2$"] = value
    return X


@pytest.mark.parametrize(
    ("X", "options", "groups", "cause"),
    [
        (changed(-1), {}, None, r"Negative.*-1 in row 's7', column '\$2\$'"),
        (changed(np.inf).to_numpy(), {}, None, "infinite.*row 7, column 2"),
        (changed("n/a"), {}, None, r"text.*'\$2\$' holds 'n/a'"),
        (changed(0.5), {"likelihood": "poisson"}, None, "fraction 0.5 in row 's7'"),
        (COUNTS, {}, [1, 2], "each of the 60 samples"),
        (COUNTS, {}, [1] * 59 + [None], "no label for row 's59'"),
        (COUNTS, {"n_individual": 1}, None, "need groups"),
        (COUNTS, {"known": TRUE[:, 1:]}, None, "known has 23 features"),
        (COUNTS, {"known": 0 * TRUE}, None, "all zeros in row 0"),
        (COUNTS, {"draws": "many"}, None, "auto"),
        (COUNTS * np.nan, {}, None, "every cell"),
        ({"a": COUNTS, "b": COUNTS}, {}, None, "pandas.concat"),
        (scipy.sparse.coo_array((10**8, 10**8)), {}, None, "over the limit"),
    ],
)
def test_bad_input(X, options, groups, cause):
    with pytest.raises(InputError, match=cause):
        BayesianNMF(**options).fit(X, groups=groups)


def test_other_features_than_those_fitted(nmf):
    with pytest.raises(InputError, match=r"lacks '\$0\$'; it adds 'new'"):
        nmf.transform(COUNTS.rename(columns={"$0$": "new"}))


@pytest.mark.slow
def test_in_a_pipeline_and_under_cross_validation():
    nmf, target = BayesianNMF(**QUICK, likelihood="poisson"), WEIGHTS[:, 0] > WEIGHTS[:, 1]
    assert (
        cross_val_score(make_pipeline(nmf, LogisticRegression(max_iter=2000)), COUNTS, target, cv=2).mean()
        > 0.8
    )
    assert np.isfinite(cross_val_score(nmf, COUNTS, cv=2)).all()


@pytest.mark.slow
def test_scikit_learns_checks():
    check_estimator(BayesianNMF(2, chains=1, draws=8, warmup=8))
