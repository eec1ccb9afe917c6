"""`stft`, `istft` and `wiener`, on NumPy's arrays and on JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import ShortTimeFFT, get_window

import bgsnmf


@given(st.integers(1, 3000), st.integers(2, 300), st.floats(0, 0.95))
def test_it_reconstructs_at_any_length_window_and_hop(samples, window, share):
    audio, hop = np.random.default_rng(0).normal(size=(samples, 2)), max(int(share * window), 1)
    np.testing.assert_allclose(
        bgsnmf.istft(bgsnmf.stft(audio, window, hop), window, hop, samples), audio, atol=1e-9
    )


@pytest.mark.parametrize(("window", "hop"), [(64, 16), (50, 17), (33, 8)])
def test_numpy_and_jax_agree_with_scipy_and_keep_their_kind(window, hop, rng):
    audio = rng.normal(size=(300, 2)).astype(np.float32)
    Z = bgsnmf.stft(audio, window, hop)
    theirs = ShortTimeFFT(get_window("hann", window), hop, 1, phase_shift=None).stft(audio.T, 0, Z.shape[2])
    traced = jax.jit(lambda x: bgsnmf.stft(x, window, hop))(audio)
    for ours in (Z, traced):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    masked = Z * rng.random(Z.shape, np.float32)
    back = [bgsnmf.istft(each, window, hop, 300) for each in (masked, jnp.asarray(masked))]
    np.testing.assert_allclose(*back, atol=1e-5)
    assert [type(x) is np.ndarray for x in (Z, traced, *back)] == [True, False, True, False]
    assert Z.dtype == np.complex64 and back[0].dtype == np.float32


def test_the_parts_add_up_and_silence_is_shared(rng):
    Z, powers = (
        bgsnmf.stft(rng.normal(size=(99, 2)), 16),
        rng.random((3, 9, 26)) * (rng.random((9, 26)) > 0.2),
    )
    parts = bgsnmf.wiener(Z, powers)
    np.testing.assert_allclose(parts.sum(axis=0), Z)
    np.testing.assert_allclose(parts[1], Z * (powers[1] + 1e-99) / (powers + 1e-99).sum(axis=0))
    np.testing.assert_allclose(jax.vmap(bgsnmf.wiener, (0, None), 1)(Z, powers), parts, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: bgsnmf.stft(np.ones((2, 500))), "transpose it"),
        (lambda: bgsnmf.istft(np.ones((9, 4)), 32), "has 17 bins"),
        (lambda: bgsnmf.istft(np.ones((9, 4)), 16, 16), "no inverse"),
        (lambda: bgsnmf.istft(np.ones((9, 4)), 16, 4, 99), "length must be"),
        (lambda: bgsnmf.wiener(np.ones((9, 4)), np.ones((2, 4, 9))), r"\(sources, 9, 4\)"),
        (lambda: bgsnmf.wiener(np.ones((9, 4)), -np.ones((2, 9, 4))), "negative"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        call()
