"""Whole commands: time against a librosa script, peak memory, length, and the files that they read."""

import csv
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from cases import COMMAND, RATE, load, measured, median_of_three, mixture, row, run_parts, write_song

from bgsnmf.audio import writing
from bgsnmf.audio.formats import FORMATS
from bgsnmf.audio.recording import from_file

PEER = """
import sys, librosa, soundfile
audio, rate = soundfile.read(sys.argv[1], dtype="float32")
for name, stem in zip("hr", librosa.effects.hpss(audio.T)):
    soundfile.write(f"{sys.argv[1]}.{name}.wav", stem.T, rate, "FLOAT")
"""
CALLER = """
import sys, time, bgsnmf
audio, rate = bgsnmf.read(sys.argv[1])
bgsnmf.separate(audio, rate)
print(flush=True)
input()
for _ in range(6):
    start = time.perf_counter()
    bgsnmf.separate(audio, rate)
    print(time.perf_counter() - start)
"""
FIRST_CALLER = """
import sys, time, bgsnmf
audio, rate = bgsnmf.read(sys.argv[1])
audio, separate = audio[int(sys.argv[2]) * rate :][: 11 * rate], bgsnmf.separate
for _ in range(2):
    start = time.perf_counter()
    separate(audio, rate)
    print(time.perf_counter() - start)
"""


def command(folder, *arguments, cache="cache"):
    """Its seconds and peak GB, with a cache of compiled code in the folder."""
    return measured(
        *COMMAND, *arguments, "-o", folder / "out", "--overwrite", BGSNMF_CACHE=str(folder / cache)
    )


def speed(data):
    with tempfile.TemporaryDirectory() as name:
        folder, empty_caches = Path(name), iter(("cache", "second", "third"))
        song, short = (write_song(folder / f"{length}.flac", data, length) for length in (180, 3))
        measured(sys.executable, "-c", PEER, short)  # librosa compiles on its first run too
        runs = {
            "HPSS": lambda: measured(sys.executable, "-c", PEER, song),
            "default, first run ever": lambda: command(folder, "separate", song, cache=next(empty_caches)),
            "default": lambda: command(folder, "separate", song),
            "fast": lambda: command(folder, "separate", song, "--preset", "fast"),
            "default with --report": lambda: command(folder, "separate", song, "--report"),
            "kit": lambda: command(folder, "kit", song),
        }
        row("3 minutes of stereo", "seconds", "against HPSS", "peak GB")
        found = median_of_three(lambda: [run() for run in runs.values()])  # in turns, as a machine drifts
        for label, (taken, memory) in zip(runs, found, strict=True):
            row(label, taken, f"{taken / found[0, 0]:.3f}", memory)


def other_jobs(data):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        soundfile.write(folder / "turns.flac", mixture(next(iter(load(data / "blind").values()))) / 2, RATE)
        for label, *arguments in (
            (
                "best, on 3 minutes",
                "separate",
                write_song(folder / "song.flac", data, 180),
                "--preset",
                "best",
            ),
            ("blind, on 15 s", "blind", folder / "turns.flac"),
        ):
            row(f"{label}: seconds, peak GB", *median_of_three(partial(command, folder, *arguments)))


def two_processes(data):
    """Six calls of `bgsnmf.separate` on 12 s in each process, once both have compiled."""

    def calls(song, count):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        callers = [subprocess.Popen([sys.executable, "-c", CALLER, song], **pipes) for _ in range(count)]
        for each in callers:
            each.stdout.readline()
        for each in callers:
            print(file=each.stdin, flush=True)
        return [float(taken) for each in callers for taken in each.communicate()[0].split()]

    with tempfile.TemporaryDirectory() as folder:
        song = write_song(Path(folder) / "song.flac", data, 12)
        alone, shared = np.median(calls(song, 1)), calls(song, 2)
    row(
        "seconds alone; side by side, the median and the most over that",
        alone,
        *np.quantile(shared, [0.5, 1]) / alone,
    )


def first_call(data):
    """`bgsnmf.separate` on three stretches of 11 s, without the imports. One process fills the cache."""
    with tempfile.TemporaryDirectory() as folder:
        song, env = write_song(Path(folder) / "song.flac", data, 131), os.environ | {"BGSNMF_CACHE": folder}
        row("process", "seconds of the first call", "of the second", "ratio")
        for label, start in (("first ever", 60), ("later", 0), ("later", 60), ("later", 120)):
            output = subprocess.check_output([sys.executable, "-c", FIRST_CALLER, song, str(start)], env=env)
            first, second = map(float, output.split())
            row(label, first, second, first / second)


def start_up(data):
    row("--help, seconds", min(measured(*COMMAND, "--help")[0] for _ in range(3)))
    row("import bgsnmf, seconds", min(measured(sys.executable, "-c", "import bgsnmf")[0] for _ in range(3)))


def length(data):
    """Each is run once, as half an hour of sound takes minutes."""
    row("job", "seconds for 3 minutes", "peak GB", "seconds for 30", "peak GB", "ratio of the times")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        songs = [write_song(folder / f"{length}.flac", data, length) for length in (30, 180, 1800)]
        for job in (["separate"], ["extract", "--mark", "opening=0-5"], ["kit"]):
            _, short, long = (command(folder, *job, song) for song in songs)  # the first compiles
            row(job[0], *short, *long, long[0] / short[0])
            shutil.rmtree(folder / "out")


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
    run_parts(__doc__, speed, other_jobs, two_processes, first_call, start_up, length, large_stem, formats)
