"""No optimiser worsens its objective. Plain NMF and GIS-NMF have this test in their own files."""

import numpy as np
import pytest
from scipy.special import kl_div, logsumexp
from scipy.stats import norm

import bgsnmf
from bgsnmf.solvers import clustering, group_is
from bgsnmf.solvers.cofactorisation import cofactorise


def assert_falls(trace, slack=1e-5):
    trace = np.asarray(trace, float)
    assert np.diff(trace, axis=0).max() <= slack * np.abs(trace).max() and (trace[-1] < trace[0]).all()


@pytest.mark.filterwarnings("ignore::bgsnmf.InputWarning")  # the steps run out
@pytest.mark.parametrize("method", ["asna", "multiplicative", "dna"])
def test_sparse_coding(method, rng):
    X, atoms = rng.gamma(1, size=(12, 5)), rng.gamma(0.5, size=(12, 30))
    codes = (bgsnmf.sparse_code(X, atoms, sparsity=1.5, method=method, max_steps=n) for n in range(1, 15))
    assert_falls(
        [kl_div(X, atoms @ code.weights).sum(axis=0) + 1.5 * code.weights.sum(axis=0) for code in codes]
    )


@pytest.mark.parametrize("kl", [False, True])
def test_k_means(kl, rng):
    points = rng.gamma(0.7, size=(200, 6))

    def distance(iterations):
        centres, labels = clustering.kmeans(points, 5, np.random.default_rng(0), kl=kl, iterations=iterations)
        own = centres[labels]
        scaled = own * points.sum(axis=1, keepdims=True) / own.sum(axis=1, keepdims=True)
        return (kl_div(points, scaled) if kl else (points - own) ** 2).sum()

    assert_falls([distance(iterations) for iterations in range(1, 12)])


def test_the_gaussian_mixture(rng):
    points = np.vstack([rng.normal(0, 1, (80, 2)), rng.normal(2, 0.6, (40, 2))])
    belief, trace = np.eye(2)[(points[:, 0] > -1).astype(int)], []
    for _ in range(15):
        shares, means, variances = mixture = clustering.fitted_gaussians(points, belief)
        densities = norm.logpdf(points[:, None], means, variances**0.5).sum(axis=2)
        trace.append(-logsumexp(densities, axis=1, b=shares).sum())
        belief = clustering.memberships(points, *mixture)
    assert_falls(trace)


@pytest.mark.parametrize("shared", [True, False])
def test_cofactorisation(shared, rng):
    """Its bases go back to unit norm after each step, so their ℓ2 penalty is a constant."""
    data = rng.gamma(1, size=(3, 40, 4)) @ rng.gamma(1, size=(3, 4, 12))
    bases = np.broadcast_to(rng.uniform(0.1, 1, (4, 12)), (3, 4, 12))
    factors, trace = (
        (bases / np.linalg.norm(bases, axis=2, keepdims=True), rng.uniform(0.1, 1, (3, 4, 40))),
        [],
    )
    for _ in range(40):
        A, S = factors = cofactorise(data, *factors, common=2, shared=shared, iterations=1)
        apart = np.square(np.asarray(A[:, None] - A)).sum(axis=(0, 1, 3)) / 2
        trace.append(np.square(data - S.mT @ A).sum() + apart @ [0.2, 0.2, -0.2, -0.2] * (not shared))
    assert_falls(trace)


def test_regrouping_atoms(rng):
    weights, penalty = rng.gamma(0.2, size=(6, 50)), bgsnmf.FrameSparsity([0, 0, 0, 1, 1, 1], 1, 0.01)
    assert_falls([penalty.value(weights), penalty.value(weights[group_is.regrouped(weights, penalty)])])
