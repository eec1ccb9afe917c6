import json

import mido
import mutagen
import numpy as np
import pandas as pd
import pytest
import sounds
from commands import run
from scipy.signal import butter, sosfilt
from typer.testing import CliRunner

import bgsnmf
from bgsnmf.cli.main import app
from bgsnmf.tasks.scores import sdr

RATE, BARS = 32_000, 8
TIMES = {
    "kick": np.arange(0.3, 2 * BARS),
    "snare": np.arange(0.8, 2 * BARS),
    "hihat": np.arange(0.55, 2 * BARS, 0.5),
}


@pytest.fixture(scope="module")
def drums():
    """Three pieces over two blocks. Every second kick is soft."""
    rng, time = np.random.default_rng(0), np.arange(RATE // 2) / RATE

    def noise(*band):
        return sosfilt(butter(2, band, "band", fs=RATE, output="sos"), rng.normal(size=len(time)))

    strokes = {
        "kick": lambda: np.sin(2 * np.pi * (52 * time + 1 - np.exp(-time / 0.02))) * np.exp(-time / 0.07),
        "snare": lambda: (
            (0.5 * noise(300, 6000) + 0.6 * np.sin(2 * np.pi * 200 * time)) * np.exp(-time / 0.05)
        ),
        "hihat": lambda: 0.15 * noise(6000, 15_000) * np.exp(-time / 0.025),
    }
    stems = {piece: np.zeros((2 * BARS + 1) * RATE) for piece in TIMES}
    for piece, times in TIMES.items():
        for number, at in enumerate(times):
            stems[piece][round(at * RATE) :][: len(time)] += strokes[piece]() * (
                0.2 if piece == "kick" and number % 2 else 0.5
            )
    return stems


def test_the_pieces_and_their_hits(drums):
    mix = sum(drums.values())
    result = bgsnmf.kit(mix, RATE)
    np.testing.assert_allclose(sum(result.stems.values()), mix, atol=1e-6)
    assert not result.stems["toms"].any() and not result.stems["cymbals"].any()
    assert list(result.hits.columns) == ["time", "piece", "velocity", "probability"]
    for piece, hits in result.hits.groupby("piece"):
        times = hits["time"].to_numpy()
        if piece == "hihat":  # a snare's hiss hides whether a hi-hat strikes with it
            times = times[np.abs(times[:, None] - TIMES["snare"]).min(axis=1) > 0.01]
        np.testing.assert_allclose(times, TIMES[piece], atol=0.01)
        assert sdr(drums[piece], result.stems[piece]) > 10
    velocities = result.hits.query("piece == 'kick'")["velocity"].to_numpy()
    assert (
        set(result.hits["piece"]) == set(TIMES) and 100 < velocities[::2].min() > 1.4 * velocities[1::2].max()
    )


@pytest.mark.parametrize(
    "audio", [np.zeros(RATE), np.ones(1), bgsnmf.demo_stems(9, RATE)["harmonic"]], ids=range(3)
)
def test_no_drums_give_no_hits(audio):
    result = bgsnmf.kit(audio, RATE)
    assert result.hits.empty
    np.testing.assert_allclose(sum(result.stems.values()), audio, atol=1e-6)


def test_a_song_on_the_command_line(piece, tmp_path):
    song = sounds.write(tmp_path / "song.wav", sum(piece.values()), subtype="FLOAT")
    done = CliRunner().invoke(
        app, ["kit", str(song), "--song", "--preset", "fast", "--report", "-o", str(tmp_path)]
    )
    assert done.exit_code == 0, done.output
    folder = tmp_path / "song"
    stems = json.loads((folder / "run.json").read_text())["stems"]
    np.testing.assert_allclose(
        sum(bgsnmf.read(folder / each)[0] for each in stems.values()), bgsnmf.read(song)[0], atol=1e-6
    )
    hits, clock, notes = pd.read_csv(folder / "hits.csv"), 0, []
    for message in mido.MidiFile(folder / "drums.mid"):
        clock += message.time
        notes += [(clock, message.velocity, message.channel)] if message.type == "note_on" else []
    np.testing.assert_allclose(notes, hits[["time", "velocity"]].assign(channel=9), atol=1e-3)
    np.testing.assert_allclose(hits.query("piece == 'kick'")["time"], 1.1 * np.arange(9), atol=0.02)
    assert "harmonic" in stems and "The hits." in (folder / "report.html").read_text("utf-8")


def share_found(audio, times, piece):
    found = bgsnmf.kit(audio, RATE).hits.query("piece == @piece")["time"].to_numpy()
    return np.mean(np.abs(found - times[:, None]).min(axis=1, initial=1) < 0.025)


@pytest.mark.parametrize("kind", ["tone", "notes"])
def test_hits_after_another_sound(drums, kind):
    mix, tone = sum(drums.values())[: 8 * RATE], np.sin(2 * np.pi * 1000 * np.arange(3 * RATE) / RATE)
    lead_in = tone if kind == "tone" else bgsnmf.demo_stems(3, RATE)["harmonic"]
    audio = np.concatenate([0.2 * lead_in / lead_in.std(), mix])
    for piece, times in TIMES.items():
        assert share_found(audio, 3 + times[times < 7.9], piece) >= 0.8


@pytest.mark.parametrize("before", [0, 5])
def test_a_roll_on_the_snare(drums, before):
    stroke = drums["snare"][round(0.8 * RATE) :][: RATE // 2]
    audio = np.concatenate([sum(drums.values())[: before * RATE], np.zeros(3 * RATE)])
    times = before + 0.5 + np.arange(20) / 16
    for time in times:
        audio[round(time * RATE) :][: len(stroke)] += stroke
    assert share_found(audio, times, "snare") >= 0.8


@pytest.mark.parametrize(
    ("tag", "flags", "tempo"), [("128", [], 128), ("128", ["--tempo", 93.5], 93.5), ("0", [], 120)]
)
def test_the_midi_has_the_tempo_that_is_given_or_tagged_and_keeps_its_times(
    piece, tmp_path, tag, flags, tempo
):
    drums = mutagen.File(sounds.write(tmp_path / "drums.flac", piece["rhythmic"]))
    drums["BPM"] = tag
    drums.save()
    run("kit", tmp_path / "drums.flac", "-o", tmp_path, *flags)
    messages = list(mido.MidiFile(tmp_path / "drums" / "drums.mid"))
    times = np.cumsum([each.time for each in messages])[[each.type == "note_on" for each in messages]]
    assert mido.tempo2bpm(messages[1].tempo) == pytest.approx(tempo, abs=0.001) and len(times) > 10
    np.testing.assert_allclose(times, pd.read_csv(tmp_path / "drums" / "hits.csv")["time"], atol=5e-4)


def test_write_midi(piece, tmp_path):
    result = bgsnmf.kit(piece["rhythmic"], 8000)
    result.write_midi(tmp_path / "a.mid", tempo=138)
    assert mido.MidiFile(tmp_path / "a.mid").length == pytest.approx(9, abs=0.01)
    with pytest.raises(bgsnmf.InputError, match="tempo must be"):
        result.write_midi(tmp_path / "a.mid", tempo=0)
