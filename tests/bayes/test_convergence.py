from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

from bgsnmf.bayes.reading.alignment import orders
from bgsnmf.bayes.reading.convergence import r_hat_and_ess
from bgsnmf.bayes.reading.diagnostics import judge
from bgsnmf.bayes.reading.inference_data import arviz
from bgsnmf.bayes.running.schedule import may_stop


@pytest.mark.parametrize("draws", [9, 50, 401])
@pytest.mark.parametrize("memory", [-0.5, 0, 0.6, 0.99])
def test_the_figures_are_arvizs(draws, memory):
    x = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(3, draws, 6)), axis=1)
    x[..., 0] = x[..., 0].round()  # ties
    x[0, :, 1] *= 3
    tail_ess = partial(arviz().ess, method="tail", prob=(0.05, 0.95))
    expected = [[float(each(x[..., k])) for k in range(6)] for each in (arviz().rhat, arviz().ess, tail_ess)]
    np.testing.assert_allclose(r_hat_and_ess(x), expected, rtol=1e-6)


def test_identical_chains_prove_nothing():
    found = judge({"x": np.tile(np.random.default_rng(0).normal(size=500), (4, 1))})
    assert not found.converged and "copies" in found.verdict


def test_divergences_and_stuck_tails_are_no_convergence(rng):
    x = rng.normal(size=(4, 500))
    assert judge({"x": x}).converged and "diverged" in judge({"x": x}, divergent=0.03).verdict
    for chain, start in zip(x, (20, 120, 270, 420), strict=True):
        chain[start : start + 25] = -3 - rng.random(25)  # one long visit to the lower tail
    found = judge({"x": x})
    assert found.tail_ess["x"] < 100 < found.ess["x"] and not found.converged


def test_one_lucky_check_does_not_stop_the_chains():
    draws = {"x": np.zeros((2, 100))}
    assert not may_stop(draws, lambda some: some["x"].shape[1] == 100) and may_stop(draws, lambda some: True)


def test_shuffled_components_are_put_back():
    rng = np.random.default_rng(0)
    shuffles = np.array([rng.permutation(5) for _ in range(40)])
    components, shares = (
        rng.dirichlet(np.ones(n), 5)[shuffles] * rng.uniform(0.7, 1.3, (40, 5, n)) for n in (12, 9)
    )
    restored = np.take_along_axis(shuffles, orders(components, shares), 1)
    assert (restored == restored[0]).all()
