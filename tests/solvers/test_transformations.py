"""`nmf` and `sparse_code` under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bgsnmf

GROUPS = [0, 0, 1, 1]
CASES = {
    "is": lambda strength: bgsnmf.GroupSparsity(GROUPS, strength, gamma=1),
    "kl": lambda strength: [
        bgsnmf.L1(strength),
        bgsnmf.GroupSparsity(GROUPS, strength, gamma=0.5, inside=True),
    ],
    "euclidean": lambda strength: bgsnmf.FrameSparsity(GROUPS, strength, 1.0),
}


def test_a_batch_gives_what_each_plain_call_does(rng):
    tables, options = rng.gamma(1, size=(3, 8, 12)), {"iterations": 55, "tolerance": 0.02}
    batch = jax.jit(jax.vmap(lambda X: bgsnmf.nmf(X, 2, **options)))(tables)
    for k, X in enumerate(tables):
        plain = bgsnmf.nmf(X, 2, **options)
        np.testing.assert_allclose(batch.atoms[k] @ batch.weights[k], plain.atoms @ plain.weights, rtol=1e-3)
        assert (batch.iterations[k], batch.stopped[k]) == (plain.iterations, plain.stopped)
        assert np.isfinite(batch.objective[k]).sum() == len(plain.objective)
    inside = jax.jit(lambda gain: gain * bgsnmf.nmf(X, 2, **options).weights)(1.0)  # of plain arrays
    np.testing.assert_allclose(inside, plain.weights, rtol=1e-3)


def test_traced_input_is_checked_as_far_as_it_can_be():
    fit = jax.jit(lambda X: bgsnmf.nmf(X, 1, iterations=2).weights)
    assert np.isnan(fit(jnp.array([[1.0, -1], [1, 1]]))).any()
    with pytest.raises(bgsnmf.InputError, match="2 dimensions"):
        fit(jnp.ones(3))


def denoised(divergence, audio, atoms, strength, weights):
    Z = bgsnmf.stft(audio, 16, 4)
    options = {"divergence": divergence, "penalty": CASES[divergence](strength), "iterations": 20}
    fit = bgsnmf.nmf(abs(Z) ** 2, atoms, weights=weights, free=[False, False, True, True], **options)
    powers = [fit.atoms[:, own] @ fit.weights[own] for own in (slice(2), slice(2, 4))]
    return bgsnmf.istft(bgsnmf.wiener(Z, powers)[0], 16, 4, len(audio)) @ np.cos(np.arange(len(audio)))


@pytest.mark.parametrize("divergence", CASES)
def test_gradients_agree_with_finite_differences_and_stay_finite(divergence, rng):
    point = rng.normal(size=81), rng.uniform(0.2, 1, (9, 4)), np.array(0.05), rng.uniform(0.5, 1, (4, 21))
    both = jax.jit(jax.value_and_grad(lambda point: denoised(divergence, *point)))
    slopes = both(point)[1]
    for k, x in enumerate(point):
        step = 3e-3 * x * rng.normal(size=x.shape)
        up, down = (both((*point[:k], x + sign * step, *point[k + 1 :]))[0] for sign in (1, -1))
        assert float((slopes[k] * step).sum()) == pytest.approx(float(up - down) / 2, rel=0.03, abs=1e-5)
    audio, atoms, strength, weights = point
    for awkward in (
        (0 * audio, atoms, strength, weights),
        (audio * (np.arange(81) > 40), atoms * [1, 0, 1, 1], strength, weights),
        (1e-9 * audio, atoms, strength, weights * (np.arange(21) > 5)),
        (audio, atoms, 1e3 * strength, weights * np.array([[0], [0], [1], [1]])),
    ):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(both(awkward)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["asna", "dna"])
def test_sparse_code_under_jit_and_vmap_finds_the_same_optimum(method, rng):
    """The frames need more atoms than the first slots hold."""
    atoms = rng.gamma(0.2, size=(50, 70))
    tables = atoms @ rng.random((2, 70, 5)) * [1, 1, 1, 1, 0]
    batch = jax.jit(jax.vmap(lambda X: bgsnmf.sparse_code(X, atoms, sparsity=0.1, method=method)))(tables)
    plain = bgsnmf.sparse_code(tables[1], atoms, sparsity=0.1)
    assert plain.active.max() > 32 and (method == "dna" or batch.converged.all())
    np.testing.assert_allclose(atoms @ batch.weights[1], atoms @ plain.weights, rtol=0.01)
