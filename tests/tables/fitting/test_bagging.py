"""The bagged posterior, against the known spread of a resampled mean."""

import numpy as np
import pytest

from bgsnmf import BayesianNMF, InputError

SETTINGS = {"n_components": 5, "chains": 2, "draws": 20, "warmup": 80, "likelihood": "poisson"}
PROFILES = np.random.default_rng(0).dirichlet(np.full(24, 0.7), 3)
WEIGHTS = np.random.default_rng(1).gamma(0.5, 2000, (60, 3))


@pytest.mark.parametrize("wobble", [0, 0.15])
def test_one_component_varies_as_the_bootstrap_says(wobble, rng):
    """Its estimate is the pooled counts. Where each sample's profile wobbles, the model does not hold."""
    X = rng.poisson(2000 * (PROFILES[0] + 0.02) * rng.lognormal(0, wobble, (60, 24)))
    nmf = BayesianNMF(**SETTINGS | {"n_components": 1, "draws": 200}, resamples=150).fit(X)
    pooled = X[rng.integers(60, size=(2000, 60))].sum(axis=1)
    of_resampling = (pooled / pooled.sum(axis=1, keepdims=True)).var(axis=0)
    of_posterior = (nmf.components_ * (1 - nmf.components_)) / X.sum()
    assert nmf.summary()["widening"].item() == pytest.approx(
        np.median(np.sqrt(1 + of_resampling / of_posterior)), rel=0.15
    )
    assert ("plain intervals are too narrow" in nmf.diagnostics_.verdict) == (wobble > 0)
    plain, bagged = (np.diff(nmf.components_interval(bagged=each), axis=0).sum() for each in (False, True))
    assert bagged > 1.2 * plain and nmf.posterior_.bagged["components"].shape == (1, 150, 1, 24)
    assert "bagged intervals" in nmf.plot_components()[-1].get_xlabel()
    assert "posterior intervals" in nmf.plot_components(bagged=False)[-1].get_xlabel()


def test_a_component_of_one_sample_is_missing_from_a_third_of_the_resamples(rng):
    weights = WEIGHTS * [1, 1, 0]
    weights[0, 2] = 20_000
    nmf = BayesianNMF(**SETTINGS, resamples=80).fit(rng.poisson(weights @ PROFILES))
    *common, rare = nmf.summary()["reproducibility"]
    assert min(common) > 0.95 and rare == pytest.approx(1 - np.exp(-1), abs=0.17)
    found = nmf._fit.posterior.common
    assert np.delete(found.bagged.on, found.kept, axis=1).mean() < 0.02  # the spare ones stay off


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_resamples_change_nothing_else(rng):
    X = rng.poisson(WEIGHTS @ PROFILES)
    without, resampled = (BayesianNMF(**SETTINGS, resamples=count).fit(X) for count in (0, 5))
    np.testing.assert_array_equal(without.components_interval(), resampled.components_interval())
    assert without.summary()["widening"].isna().all()
    with pytest.raises(InputError, match="resamples="):
        without.components_interval(bagged=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "measured"])
def test_with_groups_a_known_component_missing_cells_and_uncertainties(kind, rng):
    groups = np.tile(["a", "b", "b"], 20)
    mean = WEIGHTS * np.where(groups[:, None] == "a", 1, [1, 1, 0]) @ PROFILES
    errors = None if kind == "counts" else 0.05 * mean + 1
    X = rng.poisson(mean) if errors is None else rng.normal(mean, errors)
    X = np.where(rng.random(X.shape) < 0.05, np.nan, X)
    nmf = BayesianNMF(2, n_individual=1, known=PROFILES[:1], chains=2, draws=200, resamples=60)
    summary = nmf.fit(X, groups=groups, uncertainty=errors).summary()
    assert len(summary) == 3 and (summary["reproducibility"] == 1).all()
    assert summary["widening"].isna().sum() == 1 and summary["widening"].dropna().between(1, 2).all()
    low, high = nmf.components_interval(0.9, "a", bagged=True)
    assert np.mean((low <= PROFILES[2]) & (PROFILES[2] <= high)) > 0.8
    assert nmf.posterior_.bagged["individual_components"].shape == (1, 60, 1, 24)
