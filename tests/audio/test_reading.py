import struct

import av
import numpy as np
import pytest
import soundfile

import bgsnmf
from bgsnmf.audio.folders import recordings_in
from bgsnmf.audio.recording import from_array, from_file

RATE = 48000
TONES = np.float32(0.4 * np.sin(np.arange(2 * RATE)[:, None] * [0.05, 0.08]))


def encode(path, container, codec, video=False):
    with av.open(str(path), "w", format=container) as file:
        stream = file.add_stream(codec, RATE, layout="stereo", bit_rate=128_000)
        if video:
            picture = file.add_stream("mpeg4", 5, width=16, height=16)
            file.mux(picture.encode(av.VideoFrame(16, 16, "yuv420p")) + picture.encode())
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(TONES.T), "fltp", "stereo")
        frame.rate, frame.pts = RATE, 0
        file.mux(stream.encode(frame) + stream.encode())
    return path


@pytest.mark.parametrize(
    ("container", "subtype", "endian"),
    [
        ("WAV", "PCM_24", "BIG"),
        ("WAV", "FLOAT", "FILE"),
        ("RF64", "PCM_16", "FILE"),
        ("AIFF", "PCM_16", "FILE"),
        ("FLAC", "PCM_24", "FILE"),
    ],
)
def test_lossless_files_are_read_by_content(tmp_path, container, subtype, endian):
    soundfile.write(tmp_path / "曲 [1].mp3", TONES, RATE, subtype, endian, container)
    audio, rate = bgsnmf.read(tmp_path / "曲 [1].mp3")
    assert rate == RATE
    np.testing.assert_allclose(audio, TONES, atol=1e-4)


@pytest.mark.parametrize(
    ("container", "codec", "video"),
    [
        ("mp3", "libmp3lame", False),
        ("mp4", "aac", True),
        ("ipod", "alac", False),
        ("webm", "libopus", False),
        ("ogg", "flac", False),
        ("asf", "wmav2", False),
    ],
)
def test_compressed_files_and_video(tmp_path, container, codec, video):
    recording = from_file(encode(tmp_path / "sound.wav", container, codec, video))
    assert (recording.rate, recording.channels, recording.notices) == (RATE, 2, ())
    assert abs(recording.frames - len(TONES)) < 0.1 * RATE
    assert np.abs(np.fft.rfft(recording.read(), 2**17, axis=0)).argmax(
        axis=0
    ) * 2 * np.pi / 2**17 == pytest.approx([0.05, 0.08], rel=0.01)


@pytest.mark.parametrize("container", ["WAV", "FLAC", "MP3", "AIFF", "OGG"])
def test_a_file_cut_short_gives_what_it_has(tmp_path, container):
    path = tmp_path / "cut"
    soundfile.write(path, np.random.default_rng(0).uniform(-0.5, 0.5, (4 * RATE, 2)), RATE, format=container)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.warns(bgsnmf.InputWarning, match="cut short"):
        assert 1.5 * RATE < len(bgsnmf.read(path)[0]) < 2.2 * RATE


@pytest.mark.parametrize("stated", [0, 4000, 2**32 - 1])
def test_a_wrong_data_size_loses_nothing(tmp_path, stated):
    path = tmp_path / "stream.wav"
    soundfile.write(path, TONES, RATE, "PCM_16")
    content = path.read_bytes()
    path.write_bytes(content[:40] + struct.pack("<I", stated) + content[44:])
    np.testing.assert_allclose(from_file(path).read(), TONES, atol=1e-4)


def test_tags_after_the_data_are_not_samples(tmp_path):
    path = tmp_path / "tagged.wav"
    soundfile.write(path, TONES, RATE, "PCM_16")
    path.write_bytes(path.read_bytes() + b"id3 " + struct.pack("<I", 4000) + b"x" * 4000)
    assert from_file(path).frames == len(TONES)


def test_files_that_hold_no_audio(tmp_path):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "text.mp3").write_text("not a song\n" * 200)
    soundfile.write(tmp_path / "header.wav", np.zeros(0), RATE)
    soundfile.write(tmp_path / "nan.wav", [0, np.nan], RATE, "FLOAT")
    soundfile.write(tmp_path / "good.wav", TONES, RATE)
    (tmp_path / "list").write_text("ffconcat version 1.0\nfile good.wav\n")
    causes = {
        "gone": "no such file",
        "empty.wav": "empty",
        "text.mp3": "not an audio",
        "header.wav": "no audio samples",
        "nan.wav": "NaN",
        "list": "not an audio",
    }
    for name, cause in causes.items():
        with pytest.raises(bgsnmf.InputError, match=cause):
            from_file(tmp_path / name)


@pytest.mark.parametrize(
    ("audio", "rate", "cause"),
    [
        (np.zeros(0), 8000, "empty"),
        (np.zeros((2, 9000)), 8000, r"pass \(frames, channels\)"),
        (np.zeros((100, 65)), 8000, "limit of 64"),
        (np.zeros(9), 10, "sample rate"),
        (np.zeros(9, complex), 8000, "real numbers"),
        (np.broadcast_to(0.0, 25 * 3600 * 48000), 48000, "24 hours"),
    ],
)
def test_limits(audio, rate, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        from_array(audio, rate)


def test_spans_may_overlap_and_skip(tmp_path):
    long = np.tile(TONES, (4, 1))
    soundfile.write(tmp_path / "long.wav", long, RATE, "FLOAT")
    bounds = [(0, 70_000), (60_000, 65_000), (300_000, 384_000)]
    for (start, stop), span in zip(bounds, from_file(tmp_path / "long.wav").spans(bounds), strict=True):
        np.testing.assert_array_equal(span, long[start:stop])


def test_a_folder_is_searched_by_content(tmp_path):
    for name in ("a.flac", "misnamed.txt", ".hidden.wav"):
        soundfile.write(tmp_path / name, TONES, RATE, format="WAV")
    (tmp_path / "cover.jpg").write_bytes(b"\xff\xd8")
    assert [path.name for path in recordings_in(tmp_path)] == ["a.flac", "misnamed.txt"]
