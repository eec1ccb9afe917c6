"""A fit can be stopped at any point, repeated exactly, and taken further."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from bgsnmf import BayesianNMF, InputError
from bgsnmf.support import progress
from bgsnmf.tables.fitting.supervision import Supervision

SETTINGS = {"n_components": 5, "chains": 2, "draws": 40, "warmup": 80, "resamples": 4}
PROFILES = np.random.default_rng(0).dirichlet(np.full(24, 0.7), 3)
X = np.random.default_rng(1).poisson(np.random.default_rng(2).exponential(300, (60, 3)) @ PROFILES)


def estimator(**changes):
    return BayesianNMF(**SETTINGS | {"likelihood": "poisson"} | changes)


def assert_same(first, second):
    np.testing.assert_array_equal(first.components_interval(), second.components_interval())
    np.testing.assert_array_equal(first.summary().astype(float), second.summary().astype(float))


@pytest.fixture(scope="module")
def whole():
    return estimator().fit(X)


@pytest.mark.parametrize("sweeps", [10, 30, 100, 120])
def test_a_stopped_fit_goes_on_to_the_very_result_of_a_whole_one(whole, sweeps, tmp_path):
    stopped = estimator(max_sweeps=sweeps).fit(X)
    assert f"stopped by max_sweeps={sweeps}" in stopped.diagnostics_.verdict
    assert stopped.n_sweeps_ == max(sweeps - 80, 0)
    assert (stopped.diagnostics_.status == "not checked") == (sweeps < 80)
    assert np.isfinite(stopped.transform(X)).all()
    stopped.save(tmp_path / "fit.npz")
    resumed = BayesianNMF.load(tmp_path / "fit.npz").set_params(warm_start=True, max_sweeps=None).fit(X)
    assert_same(resumed, whole)
    assert resumed.diagnostics_ == whole.diagnostics_


@pytest.mark.parametrize("looks", [0, 25, 130])
def test_a_fit_that_the_clock_stopped_can_be_repeated(looks, monkeypatch):
    """The clock runs out at any look at it, also in the middle of a round."""
    clock = iter(range(10**6))
    with monkeypatch.context() as patch:
        patch.setattr(Supervision, "is_late", lambda self: next(clock) >= looks)
        stopped = estimator(max_seconds=60, draws=10_000).fit(X)
    sweeps = int(stopped.diagnostics_.verdict.partition("give max_sweeps=")[2].split()[0])
    assert_same(estimator(max_sweeps=sweeps, draws=10_000).fit(X), stopped)


@pytest.mark.parametrize("method", ["sampling", "variational"])
def test_the_real_clock(method):
    nmf = estimator(max_seconds=1e-3, method=method, resamples=0).fit(X)
    assert "stopped by max_seconds=0.001" in nmf.diagnostics_.verdict and not nmf.diagnostics_.converged


def test_more_draws_come_from_the_same_chains(whole):
    nmf = pickle.loads(pickle.dumps(whole)).set_params(warm_start=True, draws=60).fit(X)
    assert_same(nmf, estimator(draws=60).fit(X))
    assert nmf.fit(X).n_sweeps_ == 120


def test_ctrl_c_keeps_the_chains(whole, monkeypatch):
    def interrupted(stage, done):
        if stage.startswith("Sampling"):
            raise KeyboardInterrupt

    nmf = estimator(warm_start=True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress, "nullcontext", lambda _, kind=progress.nullcontext: kind(interrupted))
        nmf.fit(X)
    assert not hasattr(nmf, "components_")
    assert nmf.set_params(max_sweeps=20).fit(X).n_sweeps_ == 20
    assert_same(nmf.set_params(max_sweeps=None).fit(X), whole)


@pytest.mark.slow
def test_the_likelihood_and_a_drawn_seed_stay_as_they_were_chosen():
    first, second = (estimator(likelihood="auto", random_state=np.random.default_rng(0)) for _ in range(2))
    second.set_params(max_sweeps=50, warm_start=True)
    while "stopped" in second.fit(X).diagnostics_.verdict:
        pass
    assert_same(first.fit(X), second)


def test_what_cannot_go_on_says_why_and_is_kept(whole):
    nmf = pickle.loads(pickle.dumps(whole)).set_params(warm_start=True)
    with pytest.raises(InputError, match="another table; warm_start=False"):
        nmf.fit(X[1:])
    with pytest.raises(InputError, match="n_components=5"):
        nmf.set_params(n_components=6).fit(X)
    assert_same(nmf, whole)
    old = BayesianNMF.load(Path(__file__).parents[2] / "released" / "0.3.0" / "sampled.npz")
    with pytest.raises(InputError, match="holds no chains"):
        old.set_params(warm_start=True).fit(X)


def test_progress_shows_the_stage_and_the_time_left(monkeypatch):
    clock = iter([0, 10, 20, 21])
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    words = progress._TimeLeft().words
    shown = [
        words("Warming up", 0.1),
        words("Warming up", 0.4),
        words("Sampling", 0),
        words("Sampling", 0.001),
    ]
    assert shown == ["Warming up", "Warming up, 20 s left", "Sampling", "Sampling, 17 min left"]
