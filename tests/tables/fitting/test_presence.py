"""Which known components are in each sample."""

import numpy as np
import pandas as pd
import pytest

from bgsnmf import BayesianNMF, InputWarning
from bgsnmf.tables.inputs.files.mutation_types import SUBSTITUTIONS

TYPES = [f"{before}[{change}]A" for change in SUBSTITUTIONS for before in "ACGT"]
KNOWN = pd.DataFrame(
    np.random.default_rng(0).dirichlet(np.full(24, 0.5), 4), ["usual", "often", "rare", "unseen"], TYPES
)


def cohort(weights, seed=0, catalogue=KNOWN):
    return pd.DataFrame(np.random.default_rng(seed).poisson(weights @ np.asarray(catalogue)), columns=TYPES)


@pytest.fixture(scope="module")
def fitted():
    weights = np.random.default_rng(1).uniform(300, 1500, (60, 4)) * [1, 1, 0, 0]
    weights[::2, 1], weights[7, 2] = 0, 400
    return BayesianNMF(0, known=KNOWN, likelihood="poisson").fit(cohort(weights)), weights


def test_presence_weights_and_intervals(fitted):
    nmf, weights = fitted
    table, truth = nmf.weights_table(), weights.ravel()
    assert list(table.columns) == ["sample", "component", "presence", "weight", "low", "high"]
    assert nmf.diagnostics_.converged and {"weights"} < set(nmf.diagnostics_.r_hat)
    assert list(nmf.get_feature_names_out()) == ["usual", "often", "rare"]
    assert ((table["weight"] > 0) == (truth > 0)).all() and table["presence"][truth > 0].min() > 0.99
    assert 0.8 < np.mean(((table["low"] <= truth) & (truth <= table["high"]))[truth > 0]) < 0.98
    np.testing.assert_allclose(
        nmf.transform(cohort(weights)), table["weight"].to_numpy().reshape(60, 4)[:, :3]
    )
    assert len({bar.get_facecolor() for bar in nmf.plot_components()[0].patches}) == 6
    assert nmf.plot_weights().get_legend().get_texts()[2].get_text() == "rare"


@pytest.mark.slow
def test_a_new_sample_is_solved_with_every_known_component(fitted):
    nmf, new = fitted[0], cohort(np.array([[0, 0, 0, 900], [500, 0, 0, 0]]))
    with pytest.warns(InputWarning, match="'unseen'.*weights_table"):
        assert not nmf.transform(new)[0].any()
    found = nmf.weights_table(new).query("weight > 0")
    assert found["component"].tolist() == ["unseen", "usual"]
    np.testing.assert_allclose(found["weight"], new.sum(axis=1), rtol=0.02)
    with pytest.warns(InputWarning, match=r"do not explain 1 .* 0 \(0\.\d\d\)"):
        nmf.weights_table(pd.DataFrame(1000 * np.eye(24)[[KNOWN.sum().argmin()]], columns=TYPES))


@pytest.mark.slow
def test_few_counts_give_doubt():
    alike = (KNOWN + 3 * KNOWN.mean()) / 4
    nmf = BayesianNMF(0, known=alike, likelihood="poisson", chains=2, draws=200).fit(
        cohort(np.full((40, 4), 5), 0, alike)
    )
    assert nmf.weights_table()["presence"].between(0.1, 0.9).mean() > 0.6 and nmf.n_components_ > 1


@pytest.mark.slow
def test_a_million_counts_collect_nothing_false_from_an_inexact_catalogue(rng):
    weights = rng.uniform(300, 1500, (30, 4)) * [1, 1, 0, 0]
    weights[0] *= 1000
    nmf = BayesianNMF(0, known=KNOWN).fit(cohort(weights, 0, KNOWN * rng.lognormal(0, 0.05, KNOWN.shape)))
    assert nmf.summary()["moved"].min() > 1e-4 and nmf.n_components_ == 2


def test_a_match_names_the_parts_of_a_mixture(fitted):
    catalogue = pd.concat(
        [
            KNOWN[2:],
            KNOWN[:1] * (np.arange(24) % 2),
            (KNOWN[:1] * (1 - np.arange(24) % 2)).rename({"usual": "even"}),
        ]
    )
    found = fitted[0].match(catalogue.iloc[:, ::-1])
    assert found.loc["rare", "nearest"] == "rare" and found.loc["rare", "mixture"] == "1.00 rare"
    assert (
        found.loc["usual", "cosine"] < 0.95 < found.loc["usual", "mixture_cosine"]
        and "even" in found.loc["usual", "mixture"]
    )
