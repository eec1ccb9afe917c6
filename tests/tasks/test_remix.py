import json

import numpy as np
import pytest
import soundfile
import sounds
from commands import run

import bgsnmf
from bgsnmf.tasks.remix import Remix


def test_a_remix_changes_only_the_stems_that_it_names(separated):
    drums, rest = separated.stems.values()
    np.testing.assert_array_equal(separated.remix({}), drums + rest)
    np.testing.assert_allclose(separated.remix({"drums": -20, "other": "off"}), drums / 10, atol=1e-7)
    with pytest.warns(bgsnmf.InputWarning, match="dB over full scale"):
        assert np.abs(separated.remix({"rhythmic": 40})).max() > 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"vocals": "off"}, "the stems are rhythmic, harmonic"),
        ({"drums": "quiet"}, "must be off, or a change"),
        ({"drums": np.nan}, "must be off, or a change"),
        ({"drums": -3, "rhythmic": 3}, "rhythmic twice"),
        (["drums"], "must be like"),
    ],
)
def test_a_bad_remix_is_refused(separated, changes, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        separated.remix(changes)


def test_the_text_of_a_remix():
    gains = Remix.from_text("Drums = −20 dB, a, b=OFF").gains(
        ["kick", "snare", "toms", "hihat", "cymbals", "a, b", "c"]
    )
    assert list(gains.values()) == pytest.approx([0.1] * 5 + [0, 1])
    for text in ("drums", "drums=-6,5", "=3"):
        with pytest.raises(bgsnmf.InputError, match="must be like"):
            Remix.from_text(text)


def test_the_command_turns_on_a_named_stem_keeps_the_tags_and_says_when_it_scales(tmp_path, piece):
    song = sounds.write(tmp_path / "song.flac", sum(piece.values()))
    with soundfile.SoundFile(song, "w", 8000, 1) as file:
        file.title = "Café"
        file.write(sum(piece.values()))
    flags = song, "-o", tmp_path, "--preset", "fast", "--format", "flac", "--bass"
    assert run("separate", *flags, "--remix", "vocals=off,drums=30").exit_code == 0
    record = json.loads((tmp_path / "song" / "run.json").read_text())
    assert (
        "vocals" in record["stems"] and record["gain"] == 1 and "the remix was scaled" in record["notices"][0]
    )
    assert soundfile.SoundFile(tmp_path / "song" / "remix.flac").title == "Café"
    assert run("separate", *flags, "--remix", "vocals=0").exit_code == 1  # it would replace the first
    assert run("separate", *flags, "--remix", "vocals=0", "--overwrite").exit_code == 0
    np.testing.assert_allclose(
        bgsnmf.read(tmp_path / "song" / "remix.flac")[0], bgsnmf.read(song)[0], atol=1e-6
    )
