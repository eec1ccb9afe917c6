import warnings

import jax
import numpy as np
import pytest
from sklearn.decomposition import non_negative_factorization

import bgsnmf
from bgsnmf import L1, FrameSparsity, GroupSparsity
from bgsnmf.solvers import multiplicative
from bgsnmf.solvers.divergences import DIVERGENCES

rng = np.random.default_rng(0)
W = rng.gamma(1, size=(20, 8))
W /= W.sum(axis=0)
H = rng.gamma(1, 2.5, size=(8, 30))
V = W @ (H * np.repeat([1, 0.1], 4)[:, None]) * rng.gamma(10, 0.1, size=(20, 30))
del rng  # a test takes its own
V /= V.mean()
BLOCKS, ROWS, SOURCES = np.arange(8) // 2, np.arange(8), np.arange(8) // 4


def penalties(strength):
    return {
        "none": (),
        "l1": (L1(strength),),
        "block": (GroupSparsity(BLOCKS, strength, SOURCES),),
        "relative block": (GroupSparsity(BLOCKS, strength, SOURCES, 1.0),),
        "relative component": (GroupSparsity(ROWS, [strength, 2 * strength], SOURCES, [1.0, 0.5]),),
        "eq. 9": (GroupSparsity(ROWS, strength, SOURCES, 0.8, 0.01, inside=True),),
        "both": (GroupSparsity(BLOCKS, strength, SOURCES, 1.0), GroupSparsity(ROWS, strength, SOURCES, 2.0)),
        "frames": (FrameSparsity(SOURCES, strength, 0.1),),
    }


def test_penalties_have_the_stated_values():
    blocks, sources = H.reshape(4, -1).sum(axis=1), np.repeat(H.reshape(2, -1).sum(axis=1), 2)
    expected = [
        (GroupSparsity(BLOCKS, 3, SOURCES, 0.7, 2.0), np.log((2 + blocks) / sources**0.7).sum()),
        (GroupSparsity(BLOCKS, 3, SOURCES, 0.7, 2.0, inside=True), np.log(2 + blocks / sources**0.7).sum()),
        (GroupSparsity([0, 0, 1, 1, -1, -1, -1, -1], 3, epsilon=2.0), np.log(2 + blocks[:2]).sum()),
        (FrameSparsity(SOURCES, 3, 2.0), np.log(2 + H.reshape(2, 4, -1).sum(axis=1)).sum()),
        (L1(3), H.sum()),
    ]
    for penalty, value in expected:
        assert float(penalty.value(H)) == pytest.approx(3 * value, rel=1e-5)


@pytest.mark.parametrize("divergence", DIVERGENCES)
@pytest.mark.parametrize("name", penalties(1))
def test_gradient_parts_match_autodiff(divergence, name):
    arguments = DIVERGENCES[divergence], penalties(3.0)[name]

    @jax.jit
    def both_ways(factors):
        whole = jax.grad(lambda factors: multiplicative.objective(V, factors, *arguments))(factors)
        return whole, [
            each(V, factors, *arguments)
            for each in (multiplicative.atom_gradient, multiplicative.weight_gradient)
        ]

    for whole, (positive, negative) in zip(*both_ways(multiplicative.Factors(W, H)), strict=True):
        assert positive.min() >= 0 and negative.min() >= 0
        np.testing.assert_allclose(positive - negative, whole, atol=1e-5 * float(positive.max()))


def solve(data, atoms, penalty, divergence="is"):
    """All calls share their static settings, and so their compiled code."""
    options = {
        "iterations": 150,
        "tolerance": 0,
        "check_every": 1,
        "exponent": 0.5 if divergence == "euclidean" else None,
    }
    return bgsnmf.nmf(data, atoms, free=ROWS == 7, divergence=divergence, penalty=penalty, **options)


@pytest.mark.slow
@pytest.mark.parametrize("divergence", DIVERGENCES)
@pytest.mark.parametrize("name", ["l1", "relative block", "eq. 9", "both", "frames"])
def test_the_objective_never_rises(divergence, name):
    result = solve(V, W, penalties(2.0)[name], divergence)
    assert len(result.objective) == 151 and result.stopped == "iteration limit"
    assert np.diff(result.objective).max() < 1e-5 * np.abs(result.objective).max()
    assert result.objective[-1] < result.objective[0]
    np.testing.assert_array_equal(result.atoms[:, :7], W[:, :7])


@pytest.mark.parametrize(("divergence", "loss"), [("is", 0), ("kl", 1), ("euclidean", 2)])
def test_it_agrees_with_scikit_learn(divergence, loss):
    ours = bgsnmf.nmf(5 * V, 3 * W, weights=H, free=True, divergence=divergence, iterations=30, tolerance=0)
    with warnings.catch_warnings(action="ignore"):
        weights, atoms, _ = non_negative_factorization(
            5 * V.T,
            H.T.copy(),
            3 * W.T.copy(),
            8,
            init="custom",
            solver="mu",
            beta_loss=loss,
            max_iter=30,
            tol=0,
        )
    np.testing.assert_allclose(ours.atoms @ ours.weights, (weights @ atoms).T, rtol=1e-3)


def test_it_says_when_it_has_converged():
    result = bgsnmf.nmf(V, 2, iterations=5000)
    assert result.stopped == "converged" and len(result.objective) == result.iterations // 10 + 1


def test_the_plain_penalty_silences_a_source_and_the_relative_one_does_not():
    def weaker_share(name, strength):
        result = solve(V, W, penalties(strength)[name])
        masses = (result.atoms.sum(axis=0) * result.weights.sum(axis=1)).reshape(2, 4).sum(axis=1)
        return masses.min() / masses.sum()

    assert weaker_share("block", 1e-3) > 0.02
    assert weaker_share("block", 100) < 1e-6
    assert min(weaker_share("relative block", strength) for strength in (1e-3, 1, 100, 1e4)) > 0.02


@pytest.mark.parametrize(
    "name", ["l1", "block", "relative block", "relative component", "eq. 9", "both", "frames"]
)
def test_everything_stays_finite(name):
    data, atoms = 1e-10 * V * (np.arange(30) % 7 > 0), W * (ROWS != 2)
    for power in range(-10, 3, 2):
        for divergence in ("is", "kl"):
            result = solve(data, atoms, penalties(10.0**power * V.size * 2)[name], divergence)
            assert all(np.isfinite(part).all() for part in (result.atoms, result.weights, result.objective))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"atoms": 0}, "atoms must"),
        ({"atoms": W[1:]}, "20 rows"),
        ({"atoms": -W}, "negative"),
        ({"atoms": W, "weights": H.T}, "shape"),
        ({"atoms": W, "free": [True]}, "free must"),
        ({"atoms": 3, "penalty": GroupSparsity(BLOCKS, 1)}, "groups for 8"),
        ({"atoms": 3, "divergence": "l1"}, "is, kl, euclidean"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        bgsnmf.nmf(V, **options)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("strength", [1, 1e3, 1e7])
def test_a_relative_penalty_neither_runs_away_nor_silences(strength, free):
    rng = np.random.default_rng(0)
    atoms, sources = rng.gamma(0.05, size=(30, 12)) + 1e-9, np.arange(12) // 6
    V = atoms @ rng.exponential(size=(12, 40))
    penalty = bgsnmf.GroupSparsity(np.arange(12), strength, sources, gamma=1)
    fit = bgsnmf.nmf(V, atoms, free=free, divergence="is", penalty=penalty)
    mass = np.bincount(sources, fit.atoms.sum(axis=0) * fit.weights.sum(axis=1))
    assert mass.sum() < 3 * V.sum() and mass.min() > 0.01 * V.sum()
