"""Catalogues that are not exact, opportunities, and proportions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bgsnmf import BayesianNMF, InputError
from bgsnmf.bayes.running import soft_catalogue
from bgsnmf.tables.fitting.likelihood_choice import why_proportional

FEATURES = [f"f{n}" for n in range(24)]
KNOWN = pd.DataFrame(np.random.default_rng(0).dirichlet(np.full(24, 0.5), 4), list("abcd"), FEATURES)
WEIGHTS = np.random.default_rng(1).uniform(3000, 15000, (60, 4)) * [1, 1, 0, 0]
WEIGHTS[::3, 1] = WEIGHTS[1::3, 0] = 0
SHORT = {"n_components": 0, "likelihood": "poisson", "draws": 150}


def cohort(components):
    return pd.DataFrame(np.random.default_rng(0).poisson(WEIGHTS @ np.asarray(components)), columns=FEATURES)


def wide(frame, column):
    return frame.pivot(index="sample", columns="component", values=column).to_numpy()


@pytest.fixture(scope="module")
def of_another_lab():
    true = KNOWN * np.random.default_rng(2).lognormal(0, 0.25, KNOWN.shape)
    return cohort(true.div(true.sum(axis=1), axis=0))


@pytest.mark.slow
def test_a_deviation_is_learnt_and_not_filled_with_false_components(of_another_lab, tmp_path):
    nmf = BayesianNMF(known=KNOWN, **SHORT).fit(of_another_lab)
    assert ((wide(nmf.weights_table(), "presence") > 0.9) == (WEIGHTS > 0)).all()
    assert "does not fit" in nmf.diagnostics_.verdict and "tempered by" in nmf.diagnostics_.verdict
    nmf.save(tmp_path / "fit.npz")
    nmf = BayesianNMF.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(nmf.components_, KNOWN.loc[nmf.get_feature_names_out()], rtol=1e-5)
    assert nmf.summary()["moved"].between(0.005, 0.1).all()
    fit = nmf.inverse_transform(nmf.transform(of_another_lab))
    assert np.mean((fit - of_another_lab) ** 2 / (fit + 1)) < 1.3


@pytest.mark.slow
def test_a_fit_that_is_stopped_while_the_catalogue_moves_goes_on_to_the_same_end(of_another_lab):
    whole = BayesianNMF(known=KNOWN, max_sweeps=10_000, **SHORT).fit(of_another_lab)
    stopped = BayesianNMF(known=KNOWN, max_sweeps=300, warm_start=True, **SHORT).fit(of_another_lab)
    assert stopped.n_sweeps_ == 0
    stopped.set_params(max_sweeps=10_000).fit(of_another_lab)
    pd.testing.assert_frame_equal(stopped.weights_table(), whole.weights_table())


def test_the_deviations_are_those_of_the_highest_marginal_likelihood(rng):
    entries, weights, precision = (
        rng.gamma(2, size=(2, 5)),
        rng.gamma(2, size=(7, 2)),
        rng.gamma(9, size=(7, 5)),
    )
    cells = weights @ (entries + rng.normal(0, 0.2, entries.shape)) + rng.normal(0, precision**-0.5)
    fit = soft_catalogue._Fit(weights, cells, precision, precision)
    deviations, spread = soft_catalogue._deviations([fit], entries)

    def law(feature, s):
        prior = np.diag(s**2 * (entries[:, feature] + soft_catalogue.COURSE.floor))
        covariance = weights @ prior @ weights.T + np.diag(1 / precision[:, feature])
        return stats.multivariate_normal(weights @ entries[:, feature], covariance), prior

    evidence = [sum(law(f, s)[0].logpdf(cells[:, f]) for f in range(5)) for s in soft_catalogue.SPREADS]
    assert spread == soft_catalogue.SPREADS[np.argmax(evidence)]
    marginal, prior = law(0, spread)
    expected = prior @ weights.T @ np.linalg.solve(marginal.cov, cells[:, 0] - marginal.mean)
    np.testing.assert_allclose(deviations[:, 0], expected)


def test_opportunities_and_the_scale_of_the_entries():
    factors = pd.Series(np.random.default_rng(3).lognormal(0, 0.7, 24), FEATURES)
    counts, bright = cohort(KNOWN * factors), KNOWN.mul([10, 1, 1, 1], axis=0)
    nmf = BayesianNMF(known=bright, **SHORT).fit(counts, opportunities=factors[::-1])
    assert "held exactly" in nmf.diagnostics_.verdict and not nmf.summary()["moved"].any()
    np.testing.assert_allclose(nmf.components_, KNOWN.loc[nmf.get_feature_names_out()], rtol=1e-4)
    np.testing.assert_allclose(nmf.transform(counts).sum(axis=1), counts.sum(axis=1), rtol=0.01)
    true = WEIGHTS / [10, 1, 1, 1]
    true /= true.sum(axis=1, keepdims=True)
    found = nmf.proportions()
    assert list(found) == ["sample", "component", "proportion", "low", "high"]
    np.testing.assert_allclose(wide(found, "proportion"), true, atol=0.01)
    covers = (wide(found, "low") <= true) & (true <= wide(found, "high"))
    assert covers[2::3, :2].mean() > 0.7 and (found["high"] - found["low"]).quantile(0.95) < 0.02


@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        (pd.Series(1.0, FEATURES[1:]), "lacks 'f0'"),
        (dict.fromkeys(FEATURES, 1.0) | {"f3": 0}, "'f3' is 0"),
        (np.r_[np.nan, np.ones(23)], "'f0' is nan"),
        (np.ones((2, 24)), "one factor for each feature"),
    ],
)
def test_wrong_opportunities_are_named(factors, cause):
    with pytest.raises(InputError, match=cause):
        BayesianNMF(known=KNOWN, **SHORT).fit(cohort(KNOWN), opportunities=factors)


def test_only_noise_that_plainly_grows_is_taken_for_proportional(rng):
    mean = rng.gamma(1, size=(80, 4)) @ rng.gamma(0.5, size=(4, 40))
    even = mean + rng.normal(0, 0.4, mean.shape)
    assert not any(why_proportional(x, 12, 0) for x in (mean, even, even.clip(0)))
    assert all(why_proportional(mean + rng.normal(0, 0.1 * mean**power), 12, 0) for power in (0.5, 1))


@pytest.mark.slow
def test_the_power_of_the_noise_is_learnt(rng):
    mean = rng.dirichlet(np.ones(2), 60) @ KNOWN[:2] * 1000
    cells = mean + rng.normal(0, np.sqrt(0.05 + 0.003 * mean**1.7))
    cells.iloc[2, mean.iloc[2].argmin()] = -0.01
    nmf = BayesianNMF(0, known=KNOWN[:2], chains=2, draws=100).fit(cells)
    assert nmf.likelihood_ == "proportional" and (cells < 0).any(axis=None)
    assert float(nmf.posterior_.posterior["noise_power"].mean()) == pytest.approx(1.7, abs=0.15)
    again = cells[:2] * 1.001
    np.testing.assert_allclose(nmf.proportions(again)["low"], nmf.proportions()["low"][:4], atol=0.01)
