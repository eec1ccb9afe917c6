import numpy as np
import pytest
from scipy.ndimage import median_filter

import bgsnmf
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram, wiener_masks
from bgsnmf.tasks.scores import sdr

RATE = 8000


def test_it_beats_median_filtering(piece, separated):
    stft = STFT.of(RATE, 46)
    view = Spectrogram(sum(piece.values())[:, None], stft, Bands.of(stft))
    masks = wiener_masks(np.stack([median_filter(view.power, size) for size in ((1, 31), (31, 1))]))
    assert (
        sdr(piece["rhythmic"], separated.stems["rhythmic"])
        > sdr(piece["rhythmic"], view.stems(masks)[0, :, 0]) + 3
    )


def test_what_the_result_holds(piece, separated):
    draws = separated.posterior.posterior
    assert draws["source_energy"].dims == ("chain", "draw", "source")
    assert draws["source"].values.tolist() == list(separated.stems) == ["rhythmic", "harmonic"]
    np.testing.assert_allclose(draws["segment_energy"].sum("segment"), draws["source_energy"], rtol=1e-4)
    assert all((draws[name].std("draw") > 0).all() for name in draws.data_vars)
    assert separated.posterior["factors"]["common_bases"].shape[:4] == (2, 3, 1, 2)
    assert separated.relevance["common"].shape == (2, 1, 2)
    values, hz, seconds = separated.uncertainty
    assert values.shape == (len(hz), len(seconds)) and seconds[-1] == pytest.approx(9, abs=0.03)
    assert values.min() >= 0 and 0.01 < values.max() <= 0.5
    assert ("disagree" in separated.diagnostics.verdict) == (max(separated.diagnostics.r_hat.values()) > 1.05)


def test_the_seed_decides_the_stems(piece, separated):
    same, other = (bgsnmf.separate(sum(piece.values()), RATE, seed=seed).stems["rhythmic"] for seed in (0, 1))
    np.testing.assert_array_equal(same, separated.stems["rhythmic"])
    assert not np.array_equal(other, same)


def test_a_whisper_gives_the_loud_stems_scaled(piece, separated):
    quiet = bgsnmf.separate(sum(piece.values()) * np.float32(1e-8), RATE)
    assert sdr(separated.stems["rhythmic"], quiet.stems["rhythmic"] * 1e8) > 50


@pytest.mark.parametrize("audio", [np.zeros((3000, 2)), np.array([0.5]), np.full(100, 0.25)])
def test_silence_and_single_samples_are_sampled_without_harm(audio):
    result = bgsnmf.separate(audio, RATE, draws=8, warmup=2)
    np.testing.assert_allclose(sum(result.stems.values()), audio, atol=1e-7)
    assert audio.any() or not np.any(list(result.stems.values()))
    assert "Failed" not in result.diagnostics.verdict and np.isfinite(result.uncertainty.values).all()


def test_a_long_recording_with_a_gap_and_an_offset():
    piece = bgsnmf.demo_stems(30, RATE)
    for stem in piece.values():
        stem[14 * RATE : 16 * RATE] = 0
    result = bgsnmf.separate(sum(piece.values()), RATE, draws=8, warmup=8)
    assert result.posterior.posterior.sizes["block"] == 3
    assert np.allclose(np.diff(result.uncertainty.times), 0.0235, atol=0.024)
    assert not result.stems["rhythmic"][int(14.5 * RATE) : int(15.5 * RATE)].round(5).any()
    for second in (*range(13), *range(17, 30)):
        part = slice(second * RATE, (second + 1) * RATE)
        assert sdr(piece["rhythmic"][part], result.stems["rhythmic"][part]) > 8
    lifted = bgsnmf.separate(sum(piece.values()) + 0.3, RATE, preset="fast")
    assert sdr(piece["rhythmic"], lifted.stems["rhythmic"]) > 10
    assert lifted.posterior is None and "no posterior" in lifted.diagnostics.verdict


def test_a_rhythm_example_helps(piece):
    mix, example = piece["rhythmic"] + 3 * piece["harmonic"], bgsnmf.demo_stems(5, 16000, seed=1)["rhythmic"]
    plain, informed = (
        bgsnmf.separate(mix, RATE, preset="fast", rhythm_example=each) for each in (None, (example, 16000))
    )
    assert sdr(piece["rhythmic"], informed.stems["rhythmic"]) > sdr(
        piece["rhythmic"], plain.stems["rhythmic"]
    )


@pytest.mark.parametrize("method", ["bgs-lsm", "bgs-lp", "bnmf", "nmf", "nmpcf", "gnmf"])
def test_the_papers_methods(piece, method):
    mix, samples = (
        sum(piece.values())[: 2 * RATE if method in ("bgs-lsm", "bgs-lp") else 5 * RATE],
        method.startswith("b"),
    )
    options = (
        {"draws": 8, "warmup": 2}
        if samples
        else {"rhythm_example": piece["rhythmic"][-RATE:]}
        if method == "nmpcf"
        else {}
    )
    result = bgsnmf.separate(mix, RATE, method=method, **options)
    np.testing.assert_allclose(sum(result.stems.values()), mix, atol=1e-6)
    assert all(stem.std() > 1e-3 * mix.std() for stem in result.stems.values())
    assert (result.posterior is not None) == samples
    if samples:
        assert ("common_sparsity_shape" in result.posterior.posterior) == (method == "bgs-lsm")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "hpss"}, "method must"),
        ({"preset": "fast", "chains": 2}, "does not sample"),
        ({"rhythm_example": np.zeros(99)}, "silent"),
        ({"draws": 10**6, "keep_factors": 1}, "over the limit"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        bgsnmf.separate(np.ones(RATE), RATE, **options)
