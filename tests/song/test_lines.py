"""The bass and the voice: their cues on spectra made for them, and their stems."""

import jax
import numpy as np
import pytest

import bgsnmf
from bgsnmf.song import grid, parameters
from bgsnmf.song.lines.line import BASS, VOICE
from bgsnmf.song.lines.line_cues import LineCues
from bgsnmf.tasks.scores import sdr

AT = grid.Grid.of(grid.analysis(44_100)[1])
RATE = 8000


def partials(pitch, heights):
    return (
        sum(h * np.exp(-((AT.frequencies - k * pitch) ** 2) / 160) for k, h in enumerate(heights, 1)) + 1e-3
    )


def cues_of(line, rest, estimate, *names):
    def found(rest, estimate):
        seen = {"masked": rest, "left": rest}
        cues = LineCues(line, parameters.current(), AT, seen, 0 * rest, np.ones(len(rest), np.float32))
        vars(cues)["_estimate"] = estimate[:, : line.bands]
        return [cues[name] for name in names]

    return jax.jit(found)(np.float32(rest), np.float32(estimate))


@pytest.mark.parametrize(
    ("line", "octaves", "heights"),
    [(BASS, 1, (1, 0.6, 0.3, 0.2)), (BASS, 1, (0.5, 1, 0.6, 0.4)), (VOICE, 4, (0.5, 1, 0.6, 0.4))],
)
def test_the_line_is_followed_though_its_second_partial_is_the_strongest(line, octaves, heights):
    pitches = octaves * np.repeat([49.0, 73.4, 55.0, 98.0], 20)
    spectra = [partials(pitch, heights) for pitch in pitches]
    found = 70 * np.exp(cues_of(line, spectra, spectra, "pitch")[0][:, 0])
    np.testing.assert_allclose(found[10::20], pitches[10::20], rtol=0.04)


def test_a_sound_that_joins_one_of_several_like_notes_is_not_predicted():
    bass = np.float32([partials(55, (1, 0.6, 0.3, 0.2))] * 80)
    rest, third = bass.copy(), np.abs(AT.frequencies - 165).argmin()
    rest[30:40, third] += 2
    for cue in cues_of(BASS, rest, bass, "timbre", "same_note"):
        assert cue[35, third] < cue[10, third] - 1


@pytest.fixture(scope="module")
def song(piece):
    """The demo, and a wavering line that sings in its second half."""
    band = sum(piece.values())
    time = np.arange(len(band)) / RATE
    pitch = 230 * 2 ** (np.interp(time, np.arange(20) / 2, np.random.default_rng(0).integers(0, 9, 20)) / 12)
    phase = 2 * np.pi * np.cumsum(pitch * (1 + 0.03 * np.sin(2 * np.pi * 5.5 * time))) / RATE
    voice = sum(np.sin(k * phase) / k**0.7 for k in range(1, 9)) * (time > 4.5)
    return band, voice * band.std() / voice.std() * 0.7


def four_stems(audio):
    return bgsnmf.separate(audio, RATE, preset="fast", bass=True, vocals=True)


def test_the_voice_is_found_where_it_sings_and_the_stems_add_up(song):
    band, voice = song
    result = four_stems(band + voice)
    assert list(result.stems) == ["rhythmic", "harmonic", "bass", "vocals"]
    np.testing.assert_allclose(sum(result.stems.values()), band + voice, atol=1e-6)
    assert sdr(voice, result.stems["vocals"]) > 6
    assert result.stems["vocals"][: 4 * RATE].std() < 0.25 * band.std()
    assert sdr(band, result.remix({"vocals": "off"})) > sdr(band, band + voice) + 5


@pytest.mark.slow
@pytest.mark.parametrize("gains", [(1, 1), (1, 0), (1, -1), (0, 0, 1, 0, 0, 0)])
def test_the_voice_does_not_depend_on_how_one_channel_is_spread(song, gains):
    audio = sum(song)
    spread = four_stems(audio[:, None] * gains).stems["vocals"]
    assert sdr(four_stems(audio).stems["vocals"][:, None] * gains, spread) > 25


def test_silence_gives_four_silent_stems():
    assert not np.any(list(four_stems(np.zeros(RATE)).stems.values()))
