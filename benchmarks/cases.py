"""What the benchmarks share: the data, the measures and the clock."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import soundfile

from bgsnmf.support.compile_cache import keep_compiled_code
from bgsnmf.tasks.scores import matching, sdr, si_sdr

sys.path.append(str(Path(__file__).parent.parent / "training"))  # its cases are used here too

RATE = 44_100  # of songs, pairs and blind
COMMAND = [sys.executable, "-m", "bgsnmf"]
FIGURES = Path(__file__).parent.parent / "docs" / "images"
WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9)
"""


def run_parts(description, *parts):
    """Take the data folder and the names of the parts to run from the command line, and run them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of recordings, or of tables")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    arguments = parser.parse_args()
    keep_compiled_code()
    sys.stdout.reconfigure(line_buffering=True)
    for name in arguments.parts or by_name:
        print(f"\n{name}")
        by_name[name](arguments.data)


def load(folder):
    """{case: {source: samples}}"""
    return {
        case.name: {
            file.stem: soundfile.read(file, dtype="float32")[0] for file in sorted(case.glob("*.flac"))
        }
        for case in sorted(folder.iterdir())
    }


def mixture(truth):
    return sum(truth.values())


def mean_sdr(truth, stems):
    return np.mean([sdr(truth[name], stems[name]) for name in truth])


def mean_si_sdr(truth, stems):
    return np.mean([si_sdr(truth[name], stems[found]) for name, found in matching(stems, truth).items()])


def hpss(audio, **options):
    import librosa

    return dict(zip(("harmonic", "rhythmic"), librosa.effects.hpss(audio, **options), strict=True))


def row(*cells):
    print(
        "| "
        + " | ".join(f"{cell:.2f}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells)
        + " |"
    )


def seconds(call, repeats=3):
    """The quickest of a few calls, after one that compiles."""
    call()
    return min(once(call) for _ in range(repeats))


def median_of_three(run):
    return np.median([run() for _ in range(3)], axis=0)


def timed(call, *arguments):
    """The result, and its seconds."""
    start = time.perf_counter()
    return call(*arguments), time.perf_counter() - start


def once(call):
    return timed(call)[1]


def measured(*arguments, **environment):
    """Run a program. Return its seconds and its peak memory in GB."""
    # A child inherits its parent's peak, so a small process stands between.
    command = [sys.executable, "-c", WATCHER, *map(str, arguments)]
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode
    return tuple(map(float, subprocess.check_output(command, env=os.environ | environment).split()))


def write_song(path, data, length):
    """`length` seconds of stereo: the songs end to end, over and over, the drums to the left."""
    songs = load(data / "songs").values()
    loop = np.concatenate(
        [song["rhythmic"][:, None] * [1, 0.7] + song["harmonic"][:, None] * [0.8, 1] for song in songs]
    )
    loop /= np.abs(loop).max()
    with soundfile.SoundFile(path, "w", RATE, 2) as file:
        for start in range(0, length * RATE, len(loop)):
            file.write(loop[: length * RATE - start])
    return path
