import numpy as np
import pytest
from scipy.ndimage import median_filter
from scipy.signal import ShortTimeFFT, butter, get_window, sosfilt

import bgsnmf
from bgsnmf.bayes.reading import diagnostics
from bgsnmf.bayes.reading.diagnostics import IDENTIFIED
from bgsnmf.bayes.reading.inference_data import arviz
from bgsnmf.song.drums import error_model
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram, wiener_masks
from bgsnmf.tasks.scores import sdr
from bgsnmf.tasks.separate import job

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
    assert all((draws[name].std("draw") > 0).any("chain").all() for name in draws.data_vars)
    assert separated.posterior["factors"]["common_bases"].shape[:4] == (4, 12, 1, 2)
    assert separated.relevance["common"].shape == (4, 1, 2) and separated.relevance["note"].shape == (
        4,
        1,
        28,
    )
    values, hz, seconds = separated.uncertainty
    assert values.shape == (len(hz), len(seconds)) and seconds[-1] == pytest.approx(9, abs=0.03)
    assert values.min() >= 0 and 0.01 < values.max() <= 0.5


def test_the_default_converges_by_arvizs_own_figures_and_says_what_it_held(separated):
    found, names = separated.diagnostics, list(IDENTIFIED)
    assert found.converged and "conditional on all bases" in found.verdict
    for figures, measure, worst in ((found.r_hat, arviz().rhat, np.max), (found.ess, arviz().ess, np.min)):
        table = measure(separated.posterior, var_names=names)
        assert figures == pytest.approx({name: worst(table[name].values) for name in names}, rel=1e-3)
    assert (separated.settings["sample"], separated.settings["draws"]) == ("weights", "auto")


@pytest.mark.parametrize(
    ("sample", "moving"),
    [
        ("weights", []),
        pytest.param("common", ["common"], marks=pytest.mark.slow),
        pytest.param("all", ["common", "individual", "note"], marks=pytest.mark.slow),
    ],
)
def test_what_is_sampled_and_that_chains_start_far_apart(piece, sample, moving):
    result = bgsnmf.separate(
        sum(piece.values()), RATE, sample=sample, chains=2, draws=8, warmup=0, keep_factors=1
    )
    factors, energy = result.posterior["factors"], result.posterior.posterior["total_log_likelihood"].values
    assert [
        space
        for space in ("common", "individual", "note")
        if np.ptp(factors[f"{space}_bases"].values, axis=1).any()
    ] == moving
    assert energy.shape == (2, 8) and not result.diagnostics.converged
    first = np.log(factors["individual_weights"].values[:, 0, :3])
    assert np.median(np.abs(first[0] - first[1])) > 0.1 and (energy[:, 0] < energy[:, -1] - 100).all()


def test_auto_goes_on_until_the_limits_are_met_or_to_the_cap(piece, monkeypatch):
    monkeypatch.setitem(job.MOST_THINNING, "weights", 3)
    monkeypatch.setattr(diagnostics, "ESS_LIMIT", 10_000)
    result = bgsnmf.separate(sum(piece.values()), RATE)
    assert result.chosen["sweeps"] == 360 and result.posterior.posterior.sizes["draw"] == 120
    assert not result.diagnostics.converged


def test_the_error_bound_covers_in_scipys_units(piece, separated):
    stft, shares = STFT.of(RATE, 93), []
    theirs = ShortTimeFFT(get_window("hann", stft.size), stft.hop, RATE, scale_to="magnitude")
    for level in (0.5, 0.9, 0.999):
        values, hz, times = separated.error_bound(level)
        error = np.abs(theirs.stft(piece["rhythmic"] - separated.stems["rhythmic"], 0, len(times)))
        shares.append(np.mean(error <= values))
    np.testing.assert_allclose(hz, theirs.f)
    assert 0.2 < shares[0] < shares[1] < shares[2] and 0.7 < shares[1] < 0.995
    (ours,) = error_model.powers(piece["rhythmic"][:, None], stft, 1)
    np.testing.assert_allclose(ours.T**0.5, np.abs(theirs.stft(piece["rhythmic"], 0, len(ours))), atol=1e-6)
    with pytest.raises(bgsnmf.InputError, match="between 0 and 1"):
        separated.error_bound(90)


def test_the_grade_falls_with_the_drums_level(piece, separated):
    buried = bgsnmf.separate(0.1 * piece["rhythmic"] + piece["harmonic"], RATE, preset="fast")
    assert buried.grade["sdr"] < separated.grade["sdr"] - 3 and len(buried.grade["segment_sdr"]) == 3


def bass_line(seconds=9):
    time = np.arange(seconds * RATE) / RATE
    phase = (
        2
        * np.pi
        * np.cumsum(55 * 2 ** (np.array([0, 0, 7, 5, 3])[(time / 0.21).astype(int) % 5] / 12))
        / RATE
    )
    return np.float32(
        0.15
        * np.sin(np.pi * np.minimum(time % 0.21 / 0.18, 1)) ** 0.3
        * sum(np.sin(k * phase) / k**2 for k in range(1, 6))
    )


def test_short_bass_notes_stay_out_of_the_drums_and_get_a_stem(piece):
    rest = sosfilt(butter(8, 200, "high", fs=RATE, output="sos"), piece["harmonic"]).astype(np.float32)
    mix, options = piece["rhythmic"] + rest + bass_line(), {"preset": "fast", "bass": True}
    stems = bgsnmf.separate(mix, RATE, **options).stems
    assert list(stems) == ["rhythmic", "harmonic", "bass"]
    np.testing.assert_allclose(sum(stems.values()), mix, atol=1e-6)
    np.testing.assert_array_equal(
        stems["rhythmic"], bgsnmf.separate(mix, RATE, preset="fast").stems["rhythmic"]
    )
    assert sdr(piece["rhythmic"], stems["rhythmic"]) > 8 and sdr(bass_line(), stems["bass"]) > 5
    assert bgsnmf.separate(piece["rhythmic"] + rest, RATE, **options).stems["bass"].var() < 0.01 * mix.var()


def test_the_edge_of_a_file_is_no_onset_but_a_hit_there_is(piece):
    time = np.arange(3 * RATE) / RATE + 0.123
    chord = np.float32(0.7 / 3 * sum(np.sin(2 * np.pi * hz * time) for hz in (110, 277.2, 329.6)))
    assert np.abs(bgsnmf.separate(chord, RATE, preset="fast").stems["rhythmic"]).max() < 0.01
    drums = piece["rhythmic"][: 3 * RATE]
    found = bgsnmf.separate(drums + 0.2 * chord, RATE, preset="fast").stems["rhythmic"]
    assert sdr(drums[: RATE // 5], found[: RATE // 5]) > 6


@pytest.mark.parametrize("method", ["nmf", pytest.param("bgs-lsm", marks=pytest.mark.slow)])
def test_the_papers_methods_profit_from_solos_within_the_input(piece, method):
    drums, rest = (stem[: 5 * RATE].copy() for stem in piece.values())
    drums[RATE : 3 * RATE] = rest[:RATE] = 0
    options = {"method": method} | ({"chains": 1, "draws": 8, "warmup": 0} if method != "nmf" else {})
    plain, informed = (
        bgsnmf.separate(drums + rest, RATE, **options, **solos).stems["rhythmic"]
        for solos in ({}, {"rhythm_example": (0, 1), "harmonic_example": "1-3"})
    )
    assert sdr(drums, informed) > sdr(drums, plain) + 1


def test_the_seed_decides_the_stems(piece, separated):
    mix = sum(piece.values())
    same, other = (
        bgsnmf.separate(mix, RATE, seed=seed, keep_factors=10).stems["rhythmic"] for seed in (0, 1)
    )
    np.testing.assert_array_equal(same, separated.stems["rhythmic"])
    assert not np.array_equal(other, same)


def test_a_whisper_gives_the_loud_stems_scaled(piece, separated):
    quiet = bgsnmf.separate(sum(piece.values()) * np.float32(1e-8), RATE, keep_factors=10)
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


@pytest.mark.slow
def test_a_rhythm_example_helps_under_a_loud_bass(piece):
    mix, example = sum(piece.values()) + 3 * bass_line(), bgsnmf.demo_stems(5, 16000, seed=1)["rhythmic"]
    plain, informed = (
        bgsnmf.separate(mix, RATE, preset="fast", rhythm_example=each) for each in (None, (example, 16000))
    )
    assert (
        sdr(piece["rhythmic"], informed.stems["rhythmic"])
        > sdr(piece["rhythmic"], plain.stems["rhythmic"]) + 2
    )


@pytest.mark.slow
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
        ({"sample": "weights", "method": "bgs-lsm"}, "sample must be one of all"),
        ({"bass": True, "method": "nmf"}, "only the method bgs"),
        ({"draws": "many"}, "auto"),
        ({"rhythm_example": (0.5, 2)}, "within the 1.00 s"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        bgsnmf.separate(np.ones(RATE), RATE, **options)


def test_digital_silence_around_a_song_changes_nothing(piece):
    mix, pause = sum(piece.values()), 5 * RATE
    plain, padded = (bgsnmf.separate(np.pad(mix, each), RATE, preset="fast") for each in (0, pause))
    drums = padded.stems["rhythmic"]
    assert np.std(drums[pause:-pause] - plain.stems["rhythmic"]) < 0.02 * drums.std()
    assert not drums[:pause].any() and len(drums) == len(mix) + 2 * pause and padded.grade["times"][0] >= 5


@pytest.mark.slow
@pytest.mark.parametrize("gains", [(1, 0), (1, -1), (0.3, 1)])
def test_the_bass_is_the_same_anywhere_in_the_stereo_image(piece, gains):
    mix = sum(piece.values())[:, None]
    usual, placed = (
        bgsnmf.separate(mix * each, RATE, preset="fast", bass=True).stems["bass"] for each in ((1, 1), gains)
    )
    assert np.std(placed - usual * gains) < 0.05 * placed.std()


@pytest.mark.parametrize(("method", "blocks"), [("nmf", 3), ("nmpcf", 1)])
def test_a_published_method_takes_its_sizes_and_gives_its_factors(piece, method, blocks):
    audio, sizes = sum(piece.values())[:24_000], {"segment_seconds": 1.1, "window": 250, "hop": 100}
    result = bgsnmf.separate(audio, 8000, method=method, common=4, individual=3, **sizes)
    common, own = result.subspaces["common"], result.subspaces["individual"]
    assert (common.bases.shape, own.bases.shape, own.weights.shape) == (
        (blocks, 4, 1, 126),
        (3, 3, 126),
        (3, 241),
    )
    first = common.bases[0, :, 0].T @ common.weights[:, :88] + own.bases[0].T @ own.weights[:, :88]
    magnitudes = np.abs(bgsnmf.stft(audio, 250, 100))[:, :88]
    assert np.linalg.norm(first - magnitudes) < 0.3 * np.linalg.norm(magnitudes)
    assert result.settings["window"] == 250


def test_the_point_fit_of_a_song_has_the_factors_of_its_posterior(piece, separated):
    fast = bgsnmf.separate(sum(piece.values()), 8000, preset="fast")
    for name, sampled in separated.subspaces.items():
        assert [x.shape for x in fast.subspaces[name]] == [x.shape for x in sampled]
        assert fast.subspaces[name].weights.sum() == pytest.approx(sampled.weights.sum(), rel=0.3)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"common": 3}, "bgs has no common"),
        ({"method": "nmf", "window": 256, "hop": 250}, "three quarters"),
        ({"method": "nmf", "segment_seconds": 0.001}, "only one frame"),
        ({"method": "nmf", "individual": 0}, "individual must be"),
    ],
)
def test_sizes_that_cannot_be_are_refused(piece, sizes, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        bgsnmf.separate(piece["harmonic"], 8000, **sizes)


@pytest.mark.slow
def test_a_songs_posterior_serves_loo_and_predictive_checks(separated):
    from bgsnmf.bayes.reading.inference_data import arviz

    data = separated.posterior
    observed, predicted = data.observed_data["X"], data.posterior_predictive["X"]
    assert arviz().loo(data).n_data_points == observed.size and np.isfinite(data.sample_stats["lp"]).all()
    assert np.corrcoef(observed, predicted.mean(("chain", "draw")))[0, 1] > 0.7
