"""Whole commands: time against a librosa script, peak memory, length, and the files that they read."""

import csv
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from cases import COMMAND, RATE, load, measured, mixture, row, run_parts, write_song

from bgsnmf.audio import writing
from bgsnmf.audio.formats import FORMATS
from bgsnmf.audio.recording import from_file

PEER = """
import sys, librosa, soundfile
audio, rate = soundfile.read(sys.argv[1], dtype="float32")
for name, stem in zip("hr", librosa.effects.hpss(audio.T)):
    soundfile.write(f"{sys.argv[1]}.{name}.wav", stem.T, rate, "FLOAT")
"""


def speed(data):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        song, similar = (
            write_song(folder / "song.flac", data, 180),
            write_song(folder / "similar.flac", data, 193),
        )
        cache = {"BGSNMF_CACHE": str(folder / "cache")}
        soundfile.write(folder / "turns.flac", mixture(next(iter(load(data / "blind").values()))) / 2, RATE)
        measured(sys.executable, "-c", PEER, folder / "turns.flac")  # librosa compiles on its first run too
        peer, memory = measured(sys.executable, "-c", PEER, song)
        row("3 minutes of stereo", "seconds", "against HPSS", "peak GB")
        row("HPSS", peer, 1.0, memory)

        def timed(label, job, file, *flags):
            time, memory = measured(*COMMAND, job, file, "-o", folder / "out", "--overwrite", *flags, **cache)
            if label:
                row(label, time, time / peer, memory)

        timed("default, first run ever", "separate", song)
        timed("default", "separate", song)
        timed("fast", "separate", song, "--preset", "fast")
        timed(None, "separate", write_song(folder / "short.flac", data, 3), "--preset", "best")
        timed("best", "separate", song, "--preset", "best")
        timed("default with --report", "separate", song, "--report")
        row("report, MB", (folder / "out" / "song" / "report.html").stat().st_size / 1e6)
        timed(None, "blind", folder / "turns.flac")
        timed("blind, on 15 s", "blind", folder / "turns.flac")
        timed(None, "blind", folder / "turns.flac", "--method", "gis")
        timed("blind --method gis, on 15 s", "blind", folder / "turns.flac", "--method", "gis")
        arguments = [*COMMAND, "separate", similar, "-o", folder / "out"]
        log = subprocess.run(
            arguments,
            env=os.environ | cache | {"JAX_LOG_COMPILES": "1"},
            capture_output=True,
            text=True,
            check=True,
        ).stderr
        row(
            "programs compiled for a similar song",
            log.count("Finished XLA compilation") - log.count("Persistent compilation cache hit"),
        )


def start_up(data):
    row("--help, seconds", min(measured(*COMMAND, "--help")[0] for _ in range(3)))
    row("import bgsnmf, seconds", min(measured(sys.executable, "-c", "import bgsnmf")[0] for _ in range(3)))


def length(data):
    row("minutes of stereo", "seconds", "peak GB")
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (0.25, 3, 30):  # the first compiles
            song = write_song(Path(folder) / "song.flac", data, int(60 * minutes))
            row(minutes, *measured(*COMMAND, "separate", song, "-o", folder, "--overwrite"))


def long_jobs(data):
    """The other two jobs on 10 minutes of stereo."""
    with tempfile.TemporaryDirectory() as folder:
        song = write_song(Path(folder) / "song.flac", data, 600)
        drums = f"drums={next((data / 'songs').iterdir()) / 'rhythmic.flac'}"
        for job in (["blind"], ["extract", "--source", drums, "--background"]):
            row(f"{job[0]}: seconds, peak GB", *measured(*COMMAND, *job, song, "-o", folder, "--overwrite"))


def large_stem(data):
    piece = np.random.default_rng(0).uniform(-1, 1, (1, 2**22, 2)).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "stem.wav"
        writing.write_stems([path], [piece] * 130, FORMATS["wav"], RATE, (130 * 2**22, 2))
        intact = np.array_equal(soundfile.read(path, start=129 * 2**22, dtype="float32")[0], piece[0])
        row("GB, format, end intact", path.stat().st_size / 1e9, soundfile.info(path).format, intact)


def formats(data):
    with (data / "formats" / "expected.csv").open(encoding="utf-8") as file:
        expected = [line for line in csv.DictReader(file) if int(line["frames"])]
    found = [from_file(data / "formats" / line["path"]) for line in expected]
    wrong = [
        line["path"]
        for line, each in zip(expected, found, strict=True)
        if (each.rate, each.channels, each.frames)
        != tuple(int(line[name]) for name in ("rate", "channels", "frames"))
    ]
    row("files with audio, and those not read exactly", len(expected), wrong)


if __name__ == "__main__":
    run_parts(__doc__, speed, start_up, length, long_jobs, large_stem, formats)
