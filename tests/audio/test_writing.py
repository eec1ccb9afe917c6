import numpy as np
import pytest
import soundfile

import bgsnmf
from bgsnmf.audio import formats, writing
from bgsnmf.audio.ffmpeg import About
from bgsnmf.audio.recording import from_file

STEMS = np.float32(np.sin(np.arange(50_000)[:, None] * [0.05, 0.08]) * np.array([2, 0.25])[:, None, None])


def written(folder, name):
    paths = [folder / "a", folder / "b"]
    gain = writing.write_stems(
        paths, np.array_split(STEMS, 3, axis=1), formats.FORMATS[name], 44100, STEMS.shape[1:]
    )
    return gain, paths


@pytest.mark.parametrize("name", formats.FORMATS)
def test_all_stems_get_one_gain_where_they_would_clip(tmp_path, name):
    gain, paths = written(tmp_path, name)
    assert gain == pytest.approx(1 if name == "wav" else 0.5, rel=1e-3)
    stems = np.stack([soundfile.read(path)[0] for path in paths])
    assert np.std(stems - gain * STEMS) < (0.02 if name in ("mp3", "ogg") else 1e-4)


def test_a_wav_too_large_for_riff_is_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "RIFF_BYTES", 1000)
    path = written(tmp_path, "wav")[1][0]
    assert soundfile.info(path).format == "RF64"
    np.testing.assert_array_equal(bgsnmf.read(path)[0], STEMS[0])


@pytest.mark.parametrize(
    ("name", "rate", "channels"), [("mp3", 96000, 2), ("mp3", 44100, 6), ("flac", 44100, 9)]
)
def test_a_format_that_cannot_keep_the_input_is_refused(name, rate, channels):
    with pytest.raises(bgsnmf.InputError, match="use --format wav"):
        formats.check_format(name, rate, channels)


def round_trip(path, name, about, rate=48_000, frames=72_001):
    """Channel k holds 200 (k + 1) Hz."""
    channels = len(about.layout) or 2
    audio = 0.3 * np.sin(2 * np.pi * 200 * np.arange(1, channels + 1) * np.arange(frames)[:, None] / rate)
    writing.write_stems(
        [path],
        [audio[None]],
        formats.check_format(name, rate, channels, about.layout),
        rate,
        audio.shape,
        about,
    )
    recording = from_file(path)
    assert (recording.rate, recording.frames, recording.notices) == (rate, frames, ())
    assert [each.name for each in path.parent.iterdir()] == [path.name]
    return recording


@pytest.mark.parametrize("name", ["wav", "wav16", "flac", "ogg"])
@pytest.mark.parametrize("speakers", ["FL FR FC LFE BL BR", "FL FC FR", "FL FR FC LFE"])
def test_every_speaker_keeps_its_sound_or_the_format_is_refused(tmp_path, name, speakers):
    layout = tuple(speakers.split())
    if (name, len(layout)) == ("ogg", 4):
        with pytest.raises(bgsnmf.InputError, match="layout FL FR FC LFE"):
            round_trip(tmp_path / "a", name, About(layout))
        return
    recording = round_trip(tmp_path / "a", name, About(layout))
    places = np.abs(np.fft.rfft(recording.read(), 48_000, axis=0)).argmax(axis=0) // 200 - 1
    assert tuple(layout[k] for k in places) == recording.about().layout


@pytest.mark.parametrize("name", formats.FORMATS)
def test_tags_and_the_time_reference_are_carried(tmp_path, name):
    tags = {"artist": "Björk <&> 曲", "time_reference": "158760000"}
    assert (
        tags.items()
        <= dict(round_trip(tmp_path / "a", name, About((), tuple(tags.items()))).about().tags).items()
    )
    if name.startswith("wav"):
        assert (tmp_path / "a").read_bytes().partition(b"bext")[2][342:350] == (158_760_000).to_bytes(
            8, "little"
        )


@pytest.mark.parametrize(
    ("name", "rate", "frames"),
    [("flac", 88_201, 9000), ("flac", 8000, 1), ("wav24", 768_000, 3), ("mp3", 8000, 3000)],
)
def test_odd_rates_and_lengths(tmp_path, name, rate, frames):
    assert round_trip(tmp_path / "a", name, About(), rate, frames).channels == 2
