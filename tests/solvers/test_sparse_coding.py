import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import kl_div

import bgsnmf
from bgsnmf.solvers.clustering import gaussian_mixture, kmeans


def problem(seed, features=12, atoms=30, frames=5):
    rng = np.random.default_rng(seed)
    return rng.gamma(1, size=(features, frames)), rng.gamma(0.5, size=(features, atoms)) * rng.uniform(
        0.1, 3, atoms
    )


def assert_optimal(X, B, sparsity, code):
    """The KKT conditions, from scratch in float64."""
    X, cost = X * B.any(axis=1)[:, None], B.sum(axis=0)[:, None] + sparsity
    gradient = cost - B.T @ np.divide(X, B @ code.weights, out=np.zeros_like(X), where=X > 0)
    assert code.converged.all() and code.weights.min() >= 0
    assert (gradient >= -2e-4 * cost).all()
    assert (np.abs(gradient * code.weights) <= 2e-4 * X.sum(axis=0)).all()
    np.testing.assert_array_equal(code.active, (code.weights > 0).sum(axis=0))


@pytest.mark.parametrize("method", ["asna", "multiplicative", "dna"])
@pytest.mark.parametrize("sparsity", [0, 1.5])
def test_the_optimum_agrees_with_scipy(method, sparsity):
    X, B = problem(0)
    code = bgsnmf.sparse_code(X, B, sparsity=sparsity, method=method, tolerance=1e-5, max_steps=100_000)
    for x, w in zip(X.T, code.weights.T, strict=True):

        def objective(w, x=x):
            return kl_div(x, B @ w).sum() + sparsity * w.sum(), B.T @ (1 - x / (B @ w)) + sparsity

        best = minimize(objective, np.full(30, 0.1), jac=True, bounds=[(1e-12, None)] * 30, tol=1e-14)
        assert objective(w)[0] == pytest.approx(best.fun, abs=1e-4 if method == "asna" else 1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_kkt_with_duplicates_and_zeros_at_any_level(seed):
    X, B = problem(seed, frames=40)
    rng = np.random.default_rng(seed)
    B *= rng.random(B.shape) > seed / 14
    X *= (rng.random(X.shape) > 0.1) * 10.0 ** rng.integers(-12, 12, 40)
    B[:, 1], B[:, 2], B[3], X[:, 0] = B[:, 0], 0, 0, 0
    code = bgsnmf.sparse_code(X, B, sparsity=seed % 2)
    assert_optimal(X, B, seed % 2, code)
    assert code.steps[0] == 0 and not code.weights[:, 0].any()


@pytest.mark.slow
def test_the_buffers_grow():
    X, B = problem(0, features=90, atoms=90)
    B = np.eye(90) + 0.001 * B
    code = bgsnmf.sparse_code(X + 1, B)
    assert_optimal(X + 1, B, 0, code)
    assert code.active.min() == 90


def test_a_step_limit_is_never_silent():
    with pytest.warns(bgsnmf.InputWarning, match="max_steps=1"):
        code = bgsnmf.sparse_code(*problem(0), max_steps=1)
    assert not code.converged.any() and (code.steps == 1).all() and (code.kkt_residual > 1e-4).all()


def test_bad_input():
    X, B = problem(0)
    for arguments, cause in [((X, B[1:]), "12 rows"), ((-X, B), "negative"), ((X, B * np.inf), "infinite")]:
        with pytest.raises(bgsnmf.InputError, match=cause):
            bgsnmf.sparse_code(*arguments)


def test_kl_clusters_ignore_the_level_and_a_mixture_finds_its_classes():
    rng = np.random.default_rng(1)
    truth = np.arange(200) % 2
    points = np.array([[5, 1, 1], [1, 1, 5]])[truth] * rng.gamma(50, size=(200, 3))
    for labels in (
        kmeans(points * 10 ** rng.uniform(-2, 2, (200, 1)), 2, rng, kl=True)[1],
        gaussian_mixture(points, np.where(np.arange(200) < 120, rng.integers(2, size=200), truth), 2),
    ):
        assert abs(np.corrcoef(labels, truth)[0, 1]) > 0.999
