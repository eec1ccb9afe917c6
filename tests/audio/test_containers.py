"""Every container gives all of its audio, to the sample, or a warning says what is missing."""

import io
import struct

import av
import numpy as np
import pytest
import soundfile

from bgsnmf.audio.recording import from_file
from bgsnmf.support.errors import InputError

RATE = 16_000
NOISE = np.float32(np.random.default_rng(0).uniform(-0.5, 0.5, (3 * RATE, 2)))
NOISE[RATE - 2000 : RATE + 4000] = 0  # a pause, in which an understated length ends
PLAIN = ["WAV", "RF64", "W64", "AIFF", "CAF", "AU", "FLAC"]


def written(container, audio=NOISE, subtype="PCM_16", **options):
    file = io.BytesIO()
    soundfile.write(file, audio, RATE, subtype, format=container, **options)
    return file.getvalue()


def opened(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    return from_file(tmp_path / "a")


def coded(container, codec, layout="stereo"):
    file = io.BytesIO()
    with av.open(file, "w", container) as output:
        stream = output.add_stream(codec, RATE, layout=layout)
        for start in range(0, len(NOISE), 1000):
            frame = av.AudioFrame.from_ndarray(NOISE[start : start + 1000].T.copy(), "fltp", layout)
            frame.rate, frame.pts = RATE, start
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
    return file.getvalue()


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24"])
@pytest.mark.parametrize("container", PLAIN)
def test_a_header_that_understates_the_length(tmp_path, container, subtype):
    short, whole = (written(container, audio, subtype) for audio in (NOISE[:RATE], NOISE))
    header = 26 if container == "FLAC" else len(short) - RATE * 2 * int(subtype[4:]) // 8
    recording = opened(tmp_path, short[:header] + whole[header:])
    np.testing.assert_allclose(recording.read(), NOISE, atol=1e-4)
    assert not recording.notices


@pytest.mark.parametrize("container", [*PLAIN, "matroska", "mp4"])
def test_joined_files(tmp_path, container):
    one = written(container) if container in PLAIN else coded(container, "alac")
    np.testing.assert_allclose(opened(tmp_path, 2 * one).read(), np.tile(NOISE, (2, 1)), atol=1e-4)


@pytest.mark.parametrize("container", [*PLAIN, "NIST", "matroska", "avi"])
def test_a_file_that_lacks_its_last_fiftieth(tmp_path, container):
    whole = written(container) if container.isupper() else coded(container, "pcm_s16le")
    assert not opened(tmp_path, whole).notices
    recording = opened(tmp_path, whole[: len(whole) * 49 // 50])
    assert "cut short" in recording.notices[0] and recording.frames > 0.9 * len(NOISE)


def test_a_flac_file_that_states_no_length_is_whole(tmp_path):
    whole = written("FLAC")
    recording = opened(tmp_path, whole[:22] + bytes(20) + whole[42:])
    assert (recording.frames, recording.notices) == (len(NOISE), ())


def test_a_tag_after_understated_samples_is_not_sound(tmp_path):
    whole = written("WAV")
    content = (
        whole[:40] + struct.pack("<I", 4000) + whole[44:] + b"LIST" + struct.pack("<I", 200) + b"x" * 200
    )
    assert opened(tmp_path, content).frames == len(NOISE)


@pytest.mark.parametrize("container", ["mp4", "mov"])
def test_an_encoders_padding_is_dropped(tmp_path, container):
    audio = opened(tmp_path, coded(container, "aac")).read()
    assert audio.shape == NOISE.shape and np.corrcoef(audio[:, 0], NOISE[:, 0])[0, 1] > 0.8


def test_a_downmix_is_stereo(tmp_path):
    assert opened(tmp_path, coded("mov", "pcm_s16le", "downmix")).about().layout == ("FL", "FR")


def test_a_whole_stream_whose_clock_starts_late(tmp_path):
    with av.open(tmp_path / "late", "w", "ogg") as output:
        stream = output.add_stream("libopus", 48_000, layout="mono")
        frame = av.AudioFrame.from_ndarray(NOISE[None, :, 0].copy(), "fltp", "mono")
        frame.rate, frame.pts = 48_000, 45 * 48_000
        output.mux(stream.encode(frame) + stream.encode())
    found = from_file(tmp_path / "late")
    assert (found.frames, found.notices) == (len(NOISE), ())
    assert opened(tmp_path, (tmp_path / "late").read_bytes()[:-200]).notices


@pytest.mark.parametrize("after", [b"", b"TAG" + b"Title".ljust(125, b"\0")])
def test_a_whole_mp3_that_ends_in_a_picture(tmp_path, after):
    item = struct.pack("<II", 60_000, 2) + b"Cover Art (Front)\0" + np.random.default_rng(0).bytes(60_000)
    header, footer = (
        b"APETAGEX" + struct.pack("<IIII8x", 2000, len(item) + 32, 1, flags) for flags in (5 << 29, 4 << 29)
    )
    sound = coded("mp3", "libmp3lame")  # the delay that it states differs between releases of FFmpeg
    found = opened(tmp_path, sound + header + item + footer + after)
    assert (found.frames, found.notices) == (len(soundfile.read(io.BytesIO(sound))[0]), ())


@pytest.mark.parametrize("frames", [100, 1000, 3001, 6400, 20_000])
def test_short_vorbis_keeps_its_length(tmp_path, frames):
    content = written("OGG", NOISE[:frames], "VORBIS")
    found = opened(tmp_path, content)
    np.testing.assert_allclose(found.read(), soundfile.read(io.BytesIO(content))[0], atol=1e-4)
    assert not found.notices


def test_an_mp4_that_ends_after_its_first_word(tmp_path):
    (tmp_path / "a.m4a").write_bytes(b"\0\0\0\xe9ftyp")
    with pytest.raises(InputError, match=r"a\.m4a"):
        from_file(tmp_path / "a.m4a")
