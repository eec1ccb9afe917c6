import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.features import Analysis
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram, wiener_masks


@given(st.integers(1, 6000), st.integers(8000, 192_000), st.sampled_from([2, 4]))
def test_the_stft_inverts_at_any_length_and_rate(samples, rate, overlap):
    stft, signal = STFT.of(rate, 47, overlap), np.random.default_rng(0).normal(size=samples)
    assert stft.size / rate == pytest.approx(0.047, rel=0.06)
    np.testing.assert_allclose(stft.inverse(stft.forward(signal), samples), signal, atol=1e-12)


def test_the_stft_agrees_with_scipy(rng):
    stft, signal = STFT.of(8000, 32), rng.normal(size=1025)
    theirs = scipy.signal.stft(signal, window="hann", nperseg=256, noverlap=192)[2].T * 128
    np.testing.assert_allclose(stft.forward(signal), theirs[:17], atol=1e-5)


@pytest.mark.parametrize("level", [0, 1e-30, 1, 1e30])
def test_masks_sum_to_one(level, rng):
    estimates = np.float32(level * rng.gamma(0.3, size=(3, 5, 7)))
    np.testing.assert_allclose(wiener_masks(estimates, 2).sum(axis=0), 1, rtol=1e-6)
    np.testing.assert_allclose(wiener_masks(np.float32([1, 2]), 2), [0.2, 0.8])


def test_channels_in_opposite_phase_do_not_cancel_and_an_offset_goes_to_the_last_stem(rng):
    stft, signal = STFT.of(8000, 32), rng.normal(size=(3000, 1))
    signal -= signal.mean()
    mono, stereo, offset = (
        Spectrogram(x, stft, Bands.of(stft, 0.1)) for x in (signal, signal * [1, -1], signal + 3)
    )
    np.testing.assert_allclose(stereo.power, mono.power, rtol=1e-5)
    stems = offset.stems(np.full((2, *mono.power.shape), 0.5))
    np.testing.assert_allclose(stems, [signal / 2, signal / 2 + 3], atol=1e-5)


def test_columns_of_several_frames_fold_back(rng):
    analysis = Analysis(32, 2, power=2, span=3, span_step=2)
    spectrogram = analysis.spectrogram(rng.normal(size=(4000, 1)), 8000)
    np.testing.assert_allclose(
        analysis.frames(analysis.columns(spectrogram))[2:-2], spectrogram.power[2:-2], rtol=1e-5
    )
