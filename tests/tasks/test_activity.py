"""`extract` works only where a source sounds."""

import numpy as np
import pytest
import sounds
from commands import run
from sounds import RATE

import bgsnmf
from bgsnmf.tasks.extract.marks import from_label_track
from bgsnmf.tasks.scores import sdr

TIMES = np.arange(12 * RATE) / RATE
TUNE = np.pad(bgsnmf.demo_stems(10.5, RATE)["harmonic"], (3 * RATE // 2, 0))
BARKS = sounds.hiss(0, 12, band=(300, 2500)) * (1.1 + np.sin(40 * TIMES))
BARKS *= ((TIMES < 1.4) | ((TIMES > 7) & (TIMES < 8.4))) * TUNE.std() / BARKS.std()
AWAY = ((TIMES > 1.8) & (TIMES < 6.7)) | (TIMES > 8.7)


def test_a_sound_that_comes_and_goes_is_taken_out_only_where_it_is():
    result = bgsnmf.extract(TUNE + BARKS, RATE, marks={"dog": [(0, 1.4)]})
    np.testing.assert_allclose(result.activity["dog"], [(0, 1.4), (7, 8.4)], atol=0.2)
    np.testing.assert_array_equal(result.stems["rest"][AWAY], TUNE[AWAY])
    under = (TIMES > 7) & (TIMES < 8.4)
    assert sdr(TUNE[under], result.stems["rest"][under]) > 5
    first = np.flatnonzero(result.stems["dog"] * (TIMES > 6))[0]
    assert np.abs(result.stems["dog"][first : first + 8]).max() < 0.01 * BARKS.std()  # it fades in
    weights = result.subspaces["dog"]
    assert (
        weights.weights[:, abs(weights.times - 7.7) < 0.5].any()
        and not weights.weights[:, weights.times > 9].any()
    )
    assert [each.get_text() for each in result.plot_weights("dog").get_yticklabels()] == ["marked 0-1.4 s"]


def test_within_leaves_all_else_as_it_was_even_the_mark():
    for marks in ({"dog": [(0, 1.4)]}, {"dog": [(0, 1.4)], "tune": [(2, 5)]}):
        result = bgsnmf.extract(TUNE + BARKS, RATE, marks=marks, within=[(7, 8.4)])
        outside = (TIMES < 7) | (TIMES > 8.4)
        np.testing.assert_array_equal(result.stems["rest"][outside], (TUNE + BARKS)[outside])
        assert result.activity["dog"] == [(7, 8.4)] and sdr(BARKS * ~outside, result.stems["dog"]) > 4


def test_blocks_outside_the_stretches_pass_through():
    audio = np.r_[TUNE + BARKS, np.tile(TUNE, 3)]
    result = bgsnmf.extract(audio, RATE, marks={"dog": [(0, 1.4)]}, within=[(7, 8.4)])
    np.testing.assert_array_equal(result.stems["rest"][9 * RATE :], audio[9 * RATE :])
    assert result.activity["dog"] == [(7, 8.4)] and result.subspaces["dog"].times[-1] > 47.9


@pytest.mark.parametrize(
    ("within", "cause"),
    [([(3, 2)], "must end after"), ([(40, 41)], "after the end"), ([], "one or more"), ("7", "7-8.4")],
)
def test_bad_stretches(within, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        bgsnmf.extract(BARKS, RATE, marks={"dog": [(0, 1.4)]}, within=within)


def test_one_noise_print_cleans_a_folder_and_the_labels_open(tmp_path):
    noises = [0.3 * sounds.hiss(seed, 4, band=(100, 3900)) for seed in range(3)]
    take, tune = sounds.write(tmp_path / "take.wav", noises[0]), TUNE[2 * RATE : 6 * RATE]
    for number in (1, 2):
        sounds.write(tmp_path / "takes" / f"{number}.wav", noises[number] + tune)
    run("learn", take, "--mark", "noise=0-1.5", "-o", tmp_path / "noise.npz")
    assert bgsnmf.Dictionary.load(tmp_path / "noise.npz").sound.shape == (1.5 * RATE, 1)
    run(
        "extract",
        tmp_path / "takes",
        "--source",
        f"noise={tmp_path / 'noise.npz'}",
        "-o",
        tmp_path,
        "--remix",
        "noise=-12",
    )
    rest, remix = (bgsnmf.read(tmp_path / "2" / name)[0][:, 0] for name in ("rest.wav", "remix.wav"))
    assert sdr(tune, rest) > sdr(tune, remix) > sdr(tune, tune + noises[2]) + 4
    assert from_label_track(tmp_path / "2" / "activity.txt", []) == [("noise", 0, 4)]
    with pytest.raises(bgsnmf.InputError, match="holds one source"):
        bgsnmf.learn(take, marks={"a": [(0, 1)], "b": [(2, 3)]})
