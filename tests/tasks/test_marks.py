import json

import numpy as np
import pytest
import sounds
from sounds import RATE
from typer.testing import CliRunner

import bgsnmf
from bgsnmf.cli.main import app
from bgsnmf.tasks.extract.marks import Mark, from_label_track, from_text
from bgsnmf.tasks.scores import si_sdr

NOISE = 0.3 * sounds.hiss(0, 3, band=(100, 3900))
TUNE = np.pad(bgsnmf.demo_stems(2.5, RATE)["harmonic"], (RATE // 2, 0))


def test_a_short_mark_or_clip_takes_steady_noise_out():
    mix = NOISE + TUNE
    result = bgsnmf.extract(mix, RATE, marks={"noise": [(0, 0.4)]})
    assert list(result.stems) == ["noise", "rest"] and result.marks == {"noise": [(0, 0.4)]}
    np.testing.assert_allclose(sum(result.stems.values()), mix, atol=1e-6)
    assert not result.stems["rest"][: int(0.37 * RATE)].any()
    by_clip = bgsnmf.extract(mix, RATE, {"noise": 30 * mix[:3200]}, background=True).stems["background"]
    assert min(si_sdr(TUNE, result.stems["rest"]), si_sdr(TUNE, by_clip)) > si_sdr(TUNE, mix) + 6


@pytest.mark.slow
def test_marks_combine_with_examples_and_dictionaries_and_may_lie_far_from_a_block():
    hum, hiss = sounds.hum(0, 40), sounds.hiss(0, 40)
    hum[-RATE:] = 0
    for examples in ({}, {"hiss": bgsnmf.learn((sounds.hiss(2), RATE))}):
        result = bgsnmf.extract(
            hum + hiss, RATE, {"hum": sounds.hum(1)} | examples, marks={"hiss": ("0:39", 40)}
        )
        assert si_sdr(hum[: 5 * RATE], result.stems["hum"][: 5 * RATE]) > 20
        assert len(result.usage["hiss"]) == 1 + len(examples)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_label_track_as_audacity_saves_it(tmp_path, encoding):
    lines = [
        "0,000000\t1,500000\tGeräusch",
        "\\\t100,0\t2000,0",
        "2,0\t2,0\tcough",
        "3.25\t4\tgeräusch",
        "5\t6\t",
        "",
    ]
    (tmp_path / "labels.txt").write_bytes("\r\n".join(lines).encode(encoding))
    marks = from_label_track(tmp_path / "labels.txt", notices := [])
    assert marks == [("Geräusch", 0, 1.5), ("Geräusch", 3.25, 4), ("marked", 5, 6)]
    assert len(notices) == 1 and "point label 'cough'" in notices[0]


def test_typed_marks():
    assert from_text("cello=0:04-0:09,1:12-1:15.5") == [Mark("cello", 4, 9), Mark("cello", 72, 75.5)]
    with pytest.raises(bgsnmf.InputError, match="NAME=START-END"):
        from_text("noise=0-1,5")


@pytest.mark.parametrize(
    ("marks", "cause"),
    [
        ({"a": [(2, 1)]}, "a=2-1 is reversed"),
        ({"a": [(1, 9)]}, "a=1-9 goes past the end"),
        ({"a": [(0, 0.4)]}, "a=0-0.4 is silent"),
        ({"a": [(1, 1.01)]}, "a=1-1.01 is too short"),
        ({"a": [(1, 2)], "b": [(1.5, 2.5)]}, "a=1-2 overlaps the mark b"),
        ({"a": [(-1, 2)]}, "time -1"),
        ({"a": 3}, "list of"),
        ({"../a": [(1, 2)]}, "cannot name a file"),
        ({}, "needs a source"),
    ],
)
def test_bad_marks(marks, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        bgsnmf.extract(TUNE, RATE, marks=marks)


def test_marks_are_settings_of_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sounds.write(tmp_path / "take.wav", NOISE + TUNE)
    (tmp_path / "labels.txt").write_text("0\t0.4\tnoise\n")
    assert CliRunner().invoke(app, "extract take.wav --mark noise=0-0.4 --report").exit_code == 0
    record = json.loads((tmp_path / "separated/take/run.json").read_text())
    assert record["settings"]["marks"] == {"noise": [[0, 0.4]]} and "rest.wav" in record["files"]
    assert "The marks" in (tmp_path / "separated/take/report.html").read_text("utf-8")
    assert "skipped" in CliRunner().invoke(app, "extract take.wav --marks labels.txt").output
    assert "other settings" in CliRunner().invoke(app, "extract take.wav --mark noise=0-0.3").output


@pytest.mark.parametrize(
    "text",
    [
        "1\r\n00:00:00,000 --> 00:00:01,500\r\nhum & hiss\r\n\r\n2\r\n01:00:03,250 --> 01:00:04,000\r\n\r\n",
        "WEBVTT\n\nNOTE 1 2\n\n00:00.000 --> 00:01.500 align:left\n<b>hum &amp; hiss</b>\n\n"
        "1:00:03.250 --> 1:00:04.000\n",
    ],
    ids=["SRT", "WebVTT"],
)
def test_labels_as_subtitles(tmp_path, text):
    (tmp_path / "labels").write_bytes(text.encode())
    assert from_label_track(tmp_path / "labels", []) == [("hum & hiss", 0, 1.5), ("marked", 3603.25, 3604)]


def test_a_label_track_that_is_cut_inside_a_letter(tmp_path):
    (tmp_path / "labels").write_bytes("0\t1\thum\n".encode("utf-16-le")[:-1])
    assert from_label_track(tmp_path / "labels", [])[0][1:] == (0, 1)


def cleaned(audio, mark=(0, 0.5)):
    return bgsnmf.extract(audio, RATE, marks={"noise": [mark]}).stems["rest"]


@pytest.mark.parametrize("left_noise", [0, 0.01])
def test_each_channel_is_cleaned_as_well_as_alone(left_noise):
    left, right = TUNE + left_noise * NOISE[::-1], TUNE + NOISE
    together = cleaned(np.column_stack([left, right]))
    assert si_sdr(TUNE, together[:, 0]) > (si_sdr(TUNE, cleaned(left)) - 1 if left_noise else 100)
    assert si_sdr(TUNE, together[:, 1]) > si_sdr(TUNE, cleaned(right)) - 1


def test_silence_and_an_offset_inside_a_mark():
    mix, gap = NOISE + TUNE, slice(RATE // 10, 4 * RATE // 10)
    with_gap = mix.copy()
    with_gap[gap] = 0
    assert si_sdr(TUNE, cleaned(with_gap)) > si_sdr(TUNE, cleaned(mix)) - 1
    np.testing.assert_allclose(cleaned(mix + 0.1, (0.1, 0.4)), cleaned(mix, (0.1, 0.4)) + 0.1, atol=5e-3)


def test_whole_numbers_get_a_warning_that_says_how_to_scale():
    with pytest.warns(bgsnmf.InputWarning, match="audio / 32768"):
        rest = cleaned(np.int16(10_000 * (NOISE + TUNE)))
    assert np.abs(rest).max() > 1000
