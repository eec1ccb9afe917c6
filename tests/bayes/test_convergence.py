import numpy as np
import pytest
from scipy.signal import lfilter

from bgsnmf.bayes.alignment import orders
from bgsnmf.bayes.convergence import r_hat_and_ess
from bgsnmf.bayes.diagnostics import judge
from bgsnmf.bayes.inference_data import arviz


@pytest.mark.parametrize("draws", [9, 50, 401])
@pytest.mark.parametrize("memory", [-0.5, 0, 0.6, 0.99])
def test_the_figures_are_arvizs(draws, memory):
    x = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(3, draws, 6)), axis=1)
    x[..., 0] = x[..., 0].round()  # ties
    x[0, :, 1] *= 3
    expected = [[float(each(x[..., k])) for k in range(6)] for each in (arviz().rhat, arviz().ess)]
    np.testing.assert_allclose(r_hat_and_ess(x), expected, rtol=1e-6)


def test_identical_chains_prove_nothing():
    found = judge({"x": np.tile(np.random.default_rng(0).normal(size=500), (4, 1))})
    assert not found.converged and "copies" in found.verdict


def test_shuffled_components_are_put_back():
    rng = np.random.default_rng(0)
    shuffles = np.array([rng.permutation(5) for _ in range(40)])
    components, shares = (
        rng.dirichlet(np.ones(n), 5)[shuffles] * rng.uniform(0.7, 1.3, (40, 5, n)) for n in (12, 9)
    )
    restored = np.take_along_axis(shuffles, orders(components, shares), 1)
    assert (restored == restored[0]).all()
