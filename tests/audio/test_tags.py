"""Tags go from a file into its stems unchanged. mutagen is the independent reader."""

import io
import struct

import mutagen
import numpy as np
import pytest
import soundfile
from mutagen import id3

from bgsnmf.audio import chunks, formats, writing
from bgsnmf.audio.recording import from_file

TITLE = "Café Müller"


def stem_of(source, name):
    recording, path = from_file(source), source.with_name(f"stem.{name}")
    shape = recording.frames, recording.channels
    writing.write_stems(
        [path], [recording.read()[None]], formats.FORMATS[name], recording.rate, shape, recording.about()
    )
    assert from_file(path).frames == recording.frames and not from_file(path).notices
    return path


def wav_with(path, name, content):
    file = io.BytesIO()
    soundfile.write(file, np.full(800, 0.1), 8000, format="WAV")
    whole = file.getvalue()
    body = whole[8:36] + name + struct.pack("<I", len(content)) + content + whole[36:]
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    return path


@pytest.mark.parametrize("version", [3, 4])
def test_id3_frames(tmp_path, version):
    soundfile.write(source := tmp_path / "a.mp3", np.full(8000, 0.1), 8000)
    frames = [id3.TIT2(0, TITLE), id3.TBPM(0, "128"), id3.TKEY(0, "Am"), id3.COMM(1, "deu", "", "für 曲")]
    tags = id3.ID3()
    for frame in (*frames, id3.TXXX(0, "Mood Board", "x"), id3.TXXX(0, "REPLAYGAIN_TRACK_GAIN", "-3 dB")):
        tags.add(frame)
    tags.save(source, v2_version=version)
    for name in ("mp3", "wav"):
        found = {key: str(frame) for key, frame in mutagen.File(stem_of(source, name)).tags.items()}
        assert found == {frame.HashKey: str(frame) for frame in frames} | {"TXXX:Mood Board": "x"}
    flac = stem_of(source, "flac").rename(tmp_path / "b.flac")
    assert [mutagen.File(flac)[key] for key in ("title", "bpm", "initialkey")] == [[TITLE], ["128"], ["Am"]]
    again = mutagen.File(stem_of(flac, "mp3"))
    assert [str(again[key]) for key in ("TIT2", "TBPM", "TKEY", "COMM::XXX")] == [
        TITLE,
        "128",
        "Am",
        "für 曲",
    ]


def test_accents_in_the_encoding_of_windows(tmp_path):
    text = TITLE.encode("cp1252") + b"\0"
    source = wav_with(tmp_path / "a.wav", b"LIST", b"INFOINAM" + struct.pack("<I", len(text)) + text)
    assert mutagen.File(stem_of(source, "flac"))["title"] == [TITLE]
    assert str(mutagen.File(stem_of(source, "wav"))["TIT2"]) == TITLE


def test_the_fields_of_broadcast_wav(tmp_path):
    fields = struct.pack(
        "<256s32s32s10s8sQ", b"Scene 4", b"Recorder", b"REF123", b"2024-05-06", b"07:08:09", 158_760_000
    )
    source = wav_with(tmp_path / "a.wav", b"bext", fields + b"\1\0" + bytes(254) + b"A=PCM\r\n\0")
    carried = chunks.wav_chunk(stem_of(source, "wav"), b"bext")
    assert carried.startswith(fields) and carried[602:].startswith(b"A=PCM")


def test_three_unmarked_channels_get_no_lfe(tmp_path):
    soundfile.write(source := tmp_path / "a.wav", np.full((800, 3), 0.1), 8000)
    assert from_file(stem_of(source, "flac")).about().layout == ("FL", "FR", "FC")
