import numpy as np
import pytest
import soundfile

import bgsnmf
from bgsnmf.audio import writing

STEMS = np.float32(np.sin(np.arange(50_000)[:, None] * [0.05, 0.08]) * np.array([2, 0.25])[:, None, None])


def written(folder, name):
    paths = [folder / "a", folder / "b"]
    gain = writing.write_stems(
        paths, np.array_split(STEMS, 3, axis=1), writing.FORMATS[name], 44100, STEMS.shape[1:]
    )
    return gain, paths


@pytest.mark.parametrize("name", writing.FORMATS)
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
        writing.check_format(name, rate, channels)
