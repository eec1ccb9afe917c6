import importlib.util
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sounds
from commands import run
from mir_eval.separation import bss_eval_sources

import bgsnmf
from bgsnmf.tasks.bss_eval import bss_eval

A, B, NOISE = np.random.default_rng(0).normal(size=(3, 40_000))


def test_known_values():
    halved = bgsnmf.score({"a": (A + B) / 2, "b": B + 0.1 * A + 0.01 * NOISE}, {"a": A, "b": B}, 8000)
    assert (halved["a"]["sdr"], halved["a"]["si_sdr"]) == pytest.approx((3.01, 0), abs=0.1)
    assert (halved["b"]["bss_sir"], halved["b"]["bss_sar"]) == pytest.approx((20, 40), abs=0.3)


def test_stems_of_other_names_are_matched_and_phase_is_nothing_to_the_papers_sir():
    scores = bgsnmf.score({"source1": -0.9 * B, "source2": A + 0.1 * NOISE}, {"a": A, "b": B}, 8000)
    assert [row["estimate"] for row in scores.values()] == ["source2", "source1"]
    assert scores["b"]["paper_sir"] == pytest.approx(20) and scores["b"]["sdr"] < 0


def test_a_silent_stem_and_stems_that_do_not_fit():
    assert bgsnmf.score({"a": 0 * A}, {"a": A}, 8000)["a"]["sdr"] == 0
    with pytest.raises(bgsnmf.InputError, match="differ"):
        bgsnmf.score({"a": A[1:]}, {"a": A}, 8000)
    with pytest.raises(bgsnmf.InputError, match="too few"):
        bgsnmf.score({"a": A}, {"a": A, "b": B}, 8000)


def test_integers_are_at_full_scale_unless_the_floats_are_in_their_units():
    whole, estimate = np.int16(3000 * A), 3000 * (A + 0.1 * NOISE)
    for reference, scale in ((whole, 2**-15), (whole, 1), (whole.astype(np.int32) << 16, 2**-15)):
        assert bgsnmf.score({"a": scale * estimate}, {"a": reference}, 8000)["a"]["sdr"] == pytest.approx(
            20, abs=0.2
        )


def test_a_silent_reference_spoils_only_its_own_scores():
    scores = bgsnmf.score({"a": A + 0.1 * B, "b": B, "c": NOISE}, {"a": A, "b": B, "c": 0 * A}, 8000)
    assert scores["a"]["bss_sir"] == pytest.approx(20, abs=0.3) and np.isnan(scores["c"]["bss_sdr"])


def test_references_that_are_not_independent():
    scores = bgsnmf.score({"a": A + 0.1 * NOISE, "b": A + 0.1 * B}, {"a": A, "b": A}, 8000)
    assert [row["bss_sdr"] for row in scores.values()] == pytest.approx([20, 20], abs=0.3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_bss_eval_is_mir_evals():
    truth = np.stack([A, np.convolve(B, [1, 0.9], "same")])
    guess = np.stack([np.roll(A, 3) + 0.3 * B + 0.1 * NOISE, B - 0.2 * np.roll(A, 40) + NOISE])
    expected = bss_eval_sources(truth, guess, compute_permutation=False)[:3]
    np.testing.assert_allclose(bss_eval(truth[..., None], guess[..., None]), expected, atol=1e-4)


def test_the_sdr_of_frames_is_musevals_also_with_silent_frames(rng):
    """The package itself cannot be imported without FFmpeg's program, but its measures can."""
    museval = runpy.run_path(str(Path(importlib.util.find_spec("museval").origin).with_name("metrics.py")))
    truth = rng.normal(size=(2, 60_000, 2)) * np.linspace(0.1, 3, 60_000)[:, None]
    guess = truth + rng.normal(size=truth.shape)
    truth[0, 7000:25_000], guess[1, 48_000:] = 0, 0
    theirs = museval["bss_eval"](truth, guess, window=8000, hop=8000, filters_len=16)[0]
    ours = bgsnmf.score(dict(zip("ab", guess, strict=True)), dict(zip("ab", truth, strict=True)), 8000)
    assert np.isnan(theirs).sum() == 6
    assert [row["frame_sdr"] for row in ours.values()] == pytest.approx(
        np.nanmedian(theirs, axis=1), abs=1e-3
    )


def test_a_tree_like_musdb_in_two_commands(tmp_path, piece):
    drums, rest = (stem[:24_000] for stem in piece.values())
    for track in ("A - One", "Bé - Two?"):
        for name, stem in {
            "drums": drums,
            "bass": rest / 4,
            "other": rest * 0.75,
            "mixture": drums + rest,
        }.items():
            sounds.write(tmp_path / "test" / track / f"{name}.wav", stem)
    out, table = tmp_path / "out", tmp_path / "scores.csv"
    run("separate", tmp_path / "test", "--pattern", "mixture.wav", "--preset", "fast", "-o", out)
    assert sorted(each.name for each in out.iterdir()) == ["A - One", "Bé - Two_"]
    printed = run("score", out, tmp_path / "test", "--csv", table).output
    rows = pd.read_csv(table)
    assert rows["track"].tolist() == ["A - One"] * 2 + ["Bé - Two?"] * 2
    assert rows[["stem", "estimate"]][:2].to_numpy().tolist() == [
        ["drums", "rhythmic"],
        ["bass+other", "harmonic"],
    ]
    assert rows["frame_sdr"].min() > 5 and "median" in printed and f"{rows['sdr'][0]:.2f}" in printed
    with pytest.raises(bgsnmf.InputError, match="add --overwrite"):
        run("score", out, tmp_path / "test", "--csv", table)


def test_a_name_that_looks_like_a_formula_stays_text_in_the_table(tmp_path, piece):
    for name, stem in zip(("=drums", "rest"), piece.values(), strict=True):
        sounds.write(tmp_path / "true" / f"{name}.wav", stem[:24_000])
        sounds.write(tmp_path / "ours" / f"{name}.wav", 0.9 * stem[:24_000])
    run("score", tmp_path / "ours", tmp_path / "true", "--csv", tmp_path / "scores.csv")
    assert set(pd.read_csv(tmp_path / "scores.csv")["stem"]) == {"'=drums", "rest"}
