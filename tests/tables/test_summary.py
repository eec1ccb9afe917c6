"""The verdict on each component, and the note that a fit has reached its limit."""

from dataclasses import replace

import numpy as np
import pytest

from bgsnmf import BayesianNMF, InputError
from bgsnmf.tables.results.summary import summary

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.exponential(2000, (40, 3)) @ RNG.dirichlet(np.full(16, 0.3), 3))


def fit(components):
    return BayesianNMF(components, method="variational", chains=2).fit(COUNTS)


@pytest.fixture(scope="module")
def nmf():
    return fit(4)


def test_following_the_note_on_the_limit_finds_the_missing_component(nmf):
    assert "limit of 2 learnt components, so the table may hold more. Try n_components=4" in str(
        fit(2).diagnostics_
    )
    assert nmf.n_components_ == 3 and "limit" not in str(nmf.diagnostics_)


def test_one_component_on_which_the_chains_differ_does_not_condemn_the_others(nmf, rng):
    fitted, common = nmf._fit, nmf._fit.posterior.common
    profiles = common.profiles[:, :1] * rng.lognormal(0, 0.01, (4, 300, *common.profiles.shape[2:]))
    profiles[0, :, common.kept[1], 5] *= 1.05
    shares, on = (np.tile(each[:, :1], (4, 300, 1)) for each in (common.shares, common.on))
    posterior = fitted.posterior._replace(common=common._replace(profiles=profiles, shares=shares, on=on))
    found = summary(replace(fitted, posterior=posterior, is_approximate=False))
    assert found["converged"].tolist() == [True, False, True] and found["r_hat"].idxmax() == "component1"
    assert nmf.summary()["share"].sum() == pytest.approx(1) and nmf.summary()["r_hat"].isna().all()


def test_weights_as_amounts(nmf):
    axes, table = nmf.plot_weights(amounts=True), nmf.weights_table()
    for ax, (_, own) in zip(axes, table.groupby("component"), strict=True):
        np.testing.assert_allclose(np.sort(ax.lines[0].get_ydata()), np.sort(own["weight"]))
        ends = np.array(ax.collections[0].get_segments())[..., 1]
        np.testing.assert_allclose(np.sort(ends, axis=0), np.sort(own[["low", "high"]], axis=0))
    with pytest.raises(InputError, match="an axes for each"):
        nmf.plot_weights(axes[0], amounts=True)
