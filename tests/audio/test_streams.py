"""Files whose sound changes on the way, has gaps, or is not there at all."""

import io
import zipfile
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile

import bgsnmf
from bgsnmf.audio.recording import from_file


def tone(hz, seconds, rate, channels=1):
    return np.float32(0.3 * np.sin(2 * np.pi * hz * np.arange(round(seconds * rate)) / rate))[
        :, None
    ] * np.ones(channels, np.float32)


def frame_of(audio, rate, start=0):
    frame = av.AudioFrame.from_ndarray(
        np.ascontiguousarray(audio.T), "fltp", ("mono", "stereo")[audio.shape[1] - 1]
    )
    frame.rate, frame.pts, frame.time_base = rate, start, Fraction(1, rate)
    return frame


def coded(container, codec, audio, rate, bit_rate=64_000, **options):
    file = io.BytesIO()
    with av.open(file, "w", container, container_options=options) as output:
        stream = output.add_stream(codec, rate, layout=frame_of(audio, rate).layout.name, bit_rate=bit_rate)
        output.mux(stream.encode(frame_of(audio, rate)) + stream.encode())
    return file.getvalue()


def pitch(audio, rate):
    return np.abs(np.fft.rfft(audio, rate, axis=0)).argmax(axis=0).tolist()


PAGE = (
    "<!DOCTYPE html><html><head><title>404</title></head><body>" + '<a href="/x">Not found: café</a>\n' * 300
)


@pytest.mark.parametrize(
    "content",
    [PAGE.encode(), PAGE.encode("utf-16"), PAGE.encode("latin-1"), b"<" * 9000, b"\x3c\0" * 9000],
    ids=range(5),
)
def test_text_is_refused_whatever_its_name(tmp_path, content):
    (tmp_path / "a.mp3").write_bytes(content)
    with pytest.raises(bgsnmf.InputError, match="not an audio file"):
        from_file(tmp_path / "a.mp3")


def test_an_archive_and_noise_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "0", "w") as archive:
        archive.writestr("a.mp3", coded("mp3", "libmp3lame", tone(300, 3, 44_100), 44_100))
    for seed in range(1, 20):
        (tmp_path / str(seed)).write_bytes(np.random.default_rng(seed).bytes(100_000))
    for path in tmp_path.iterdir():
        with pytest.raises(bgsnmf.InputError, match="not an audio file"):
            from_file(path)


@pytest.mark.parametrize(
    ("container", "codec", "low"),
    [("ogg", "libopus", 48_000), ("mp3", "libmp3lame", 22_050), ("adts", "aac", 22_050)],
)
def test_joined_streams_are_read_whole_at_their_best(tmp_path, container, codec, low):
    parts = (
        coded(container, codec, tone(300, 2, low), low),
        coded(container, codec, tone(13_000, 2, 48_000, 2) * np.float32([1, -1]), 48_000, 128_000),
    )
    (tmp_path / "a").write_bytes(b"".join(parts))
    recording = from_file(tmp_path / "a")
    audio = recording.read()
    assert (recording.rate, recording.channels) == (48_000, 2) and recording.seconds == pytest.approx(
        4, abs=0.2
    )
    assert (pitch(audio[24_000:], 48_000), pitch(audio[-60_000:], 48_000)) == ([300] * 2, [13_000] * 2)
    assert audio[24_000:72_000].std(axis=0) == pytest.approx(0.212, rel=0.1)
    assert np.corrcoef(audio[-60_000:].T)[0, 1] < -0.9


def film(path, tracks, default=0):
    """Each track is a list of (start in seconds, audio at 8 kHz)."""
    with av.open(str(path), "w", "matroska") as file:
        picture = file.add_stream("mpeg4", 5, width=16, height=16)
        streams = [file.add_stream("pcm_s16le", 8000, layout="mono") for _ in tracks]
        for number, stream in enumerate(streams):
            stream.disposition = av.stream.Disposition(int(number == default))
        for number in range(25):
            image = av.VideoFrame(16, 16, "yuv420p")
            image.pts = number
            file.mux(picture.encode(image))
        for stream, pieces in zip(streams, tracks, strict=True):
            for start, audio in pieces:
                packet = av.Packet(np.int16(audio * 2**15).tobytes())
                packet.stream, packet.time_base = stream, Fraction(1, 8000)
                packet.pts = packet.dts = round(start * 8000)
                file.mux(packet)
    return path


@pytest.mark.parametrize(
    "starts", [(0, 1, 2.8), (0.8, 1.8, 2.8), (0, 0.9, 1.8, 2.8)], ids=["gap", "late", "overlap"]
)
def test_the_sound_stays_in_step_with_the_picture(tmp_path, starts):
    pieces = [(start, 0 * tone(300, 1, 8000)) for start in starts[:-1]] + [(2.8, tone(300, 1, 8000))]
    with pytest.warns(bgsnmf.InputWarning, match="in step"):
        audio = bgsnmf.read(film(tmp_path / "a", [pieces]))[0]
    assert np.flatnonzero(audio)[0] / 8000 == pytest.approx(2.8, abs=0.002)


def test_the_default_track_is_read_and_another_can_be_chosen(tmp_path):
    path = film(tmp_path / "a", [[(0, tone(hz, 2, 8000))] for hz in (300, 900)], default=1)
    with pytest.warns(bgsnmf.InputWarning, match="tracks 1.*2.*read 2"):
        assert pitch(*bgsnmf.read(path)) == [900]
    assert pitch(from_file(path, 1).read(), 8000) == [300] and not from_file(path, 1).notices
    soundfile.write(tmp_path / "one.wav", tone(300, 1, 8000), 8000)
    for file in (path, tmp_path / "one.wav"):
        with pytest.raises(bgsnmf.InputError, match="no sound track 3"):
            bgsnmf.read(file, track=3)


def test_an_estimated_length_is_no_sign_of_damage(tmp_path):
    bare = {"write_xing": "0", "id3v2_version": "0"}
    (tmp_path / "a").write_bytes(
        b"".join(
            coded("mp3", "libmp3lame", tone(300, 4, 44_100), 44_100, bits, **bare)
            for bits in (32_000, 320_000)
        )
    )
    with av.open(str(tmp_path / "a")) as file:
        assert file.duration > 10e6
    assert not from_file(tmp_path / "a").notices
