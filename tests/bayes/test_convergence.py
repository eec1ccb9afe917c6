from functools import partial

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import bgsnmf
from bgsnmf.bayes.kernels.gibbs import PublishedGibbs
from bgsnmf.bayes.reading.alignment import orders
from bgsnmf.bayes.reading.convergence import r_hat_and_ess
from bgsnmf.bayes.reading.diagnostics import judge
from bgsnmf.bayes.reading.inference_data import arviz
from bgsnmf.bayes.running.driver import Driver
from bgsnmf.bayes.running.monitors import SourceMonitor
from bgsnmf.bayes.running.schedule import Schedule, may_stop
from bgsnmf.bayes.running.start import random_start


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


@pytest.mark.slow
@pytest.mark.parametrize("hopeless_from, sweeps", [(0.3, 20), (2, 60)])
def test_hopeless_chains_stop_before_the_cap(hopeless_from, sweeps):
    problem = bgsnmf.Problem.of(np.ones((1, 4, 4), np.float32), common=1, individual=1)
    schedule = Schedule(chains=1, draws=10, warmup=0, most_thinning=6)
    driver = Driver(problem, PublishedGibbs(), SourceMonitor(problem.valid, np.ones(4, np.float32)), schedule)
    chains = driver.warmed(jax.random.key(0), lambda key: random_start(key, problem))
    assert driver.sample(chains, is_hopeless=lambda _, share: share > hopeless_from).sweeps == sweeps
