"""GIS-NMF on the paper's synthetic data: 100 features, two groups of ten atoms, disjoint supports."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import bgsnmf
from bgsnmf.solvers import group_is
from bgsnmf.solvers.factorisation import random_atoms, random_weights
from bgsnmf.solvers.multiplicative import Factors

GROUPS = np.arange(20) // 10


def synthetic(frames):
    rng = np.random.default_rng(0)
    W, truth = rng.gamma(0.3, size=(100, 20)), np.arange(frames) % 2
    V = (
        W
        @ (rng.exponential(size=(20, frames)) * (GROUPS[:, None] == truth))
        * rng.exponential(size=(100, frames))
    )
    V = np.float32(V / V.mean())
    return (
        V,
        truth,
        Factors(*(np.stack([make(rng, V, 20) for _ in range(4)]) for make in (random_atoms, random_weights))),
    )


def mislabelled(choice, truth):
    """The share of frames in which the set of active groups is wrong."""
    norms = choice.factors.weights.reshape(2, 10, -1).sum(axis=1)
    active = norms > 0.01 * norms.sum(axis=0)
    return min(
        (active != (truth == order[:, None])).any(axis=0).mean() for order in np.array([[0, 1], [1, 0]])
    )


@cache
def choices(frames, strengths):
    V, truth, starts = synthetic(frames)
    found = group_is.choose(
        V, starts, [bgsnmf.FrameSparsity(GROUPS, each, 0.1) for each in strengths], 800, 1.0
    )
    return found, truth


@pytest.mark.parametrize("exponent", [0.5, 1])
def test_the_objective_falls_at_every_step(exponent):
    penalty = bgsnmf.FrameSparsity(GROUPS, 3, 0.1)
    result = bgsnmf.nmf(
        synthetic(100)[0],
        20,
        divergence="is",
        penalty=penalty,
        exponent=exponent,
        iterations=60,
        check_every=1,
    )
    assert (np.diff(result.objective) < 0).all()


@pytest.mark.slow
def test_mislabelled_frames_vanish_as_the_data_grows():
    few, many = (
        mislabelled(found[0], truth)
        for found, truth in (choices(frames, (1, 7, 50)) for frames in (100, 2000))
    )
    assert many < 0.03 and few > 4 * many


@pytest.mark.slow
def test_the_least_statistic_recovers_the_supports():
    found, truth = choices(2000, (1, 7, 50))
    assert found[0].penalty.strength == 7
    assert mislabelled(found[0], truth) < 0.03 < max(mislabelled(choice, truth) for choice in found)
    ratios = synthetic(2000)[0] / (found[0].factors.atoms @ found[0].factors.weights)
    assert found[0].statistic == pytest.approx(stats.kstest(ratios.ravel(), "expon").statistic, abs=1e-4)
