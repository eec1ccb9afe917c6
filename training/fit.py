"""Fit the song model's constants on a folder of multitracks.

Each fold of songs.csv gets a file in training/folds/, fitted on the other folds. The package's own
file is fitted on all. A run that was cut off goes on from the checkpoints in the work folder,
in which instruments.py must have rendered its clips. The masks of lines.py rest on these constants, so that
script is run again afterwards.
"""

import argparse
from pathlib import Path

import bass_stem
import errors
import masks
import parameter_file
import remix
import waveforms
from descent import descend
from start import ENTRIES

from bgsnmf.song import parameters
from bgsnmf.support.compile_cache import keep_compiled_code
from bgsnmf.support.parallel import thread_map

RUNS = ["all", "0", "1", "2", "3"]
FOLDS = Path(__file__).with_name("folds")


def file_of(run):
    return parameters.FILE if run == "all" else FOLDS / f"without-{run}.json"


def write(run, values, songs, seed):
    fitted_on = {"songs": len(songs), "producers": len({song.producer for song in songs}), "seed": seed}
    parameter_file.write(file_of(run), {name: unit for name, (unit, _) in ENTRIES.items()}, values, fitted_on)


def fit(data, work, run, seed, start):
    songs = [song for song in remix.songs_in(data) if str(song.fold) != run]
    folds = sorted({song.fold for song in songs})
    values = {name: value for name, (_, value) in ENTRIES.items()}
    if start:
        values |= parameters.load(start / file_of(run).name)

    def plain(rng):
        return masks.without_example(masks.case(data, work, rng.choice(folds), rng.integers(masks.CASES)))

    def with_example(rng):
        return masks.case(data, work, rng.choice(folds), rng.integers(masks.EXAMPLES))

    for stage, cases in ((masks.PRIORS, plain), (masks.MASKS, plain), (masks.EXAMPLE, with_example)):
        values = descend(stage, values, cases, work / f"{run}-{stage.name}.npz", seed)
    cases = waveforms.cases(data, work, folds, values)
    values = descend(waveforms.LOW_BAND, values, cases, work / f"{run}-low.npz", seed)
    cases = bass_stem.cases(data, work, folds, values)
    write(run, descend(bass_stem.BASS, values, cases, work / f"{run}-bass.npz", seed), songs, seed)


def fit_errors(data, work, seed):
    """A fold's file learns from its own constants' errors on the other folds, so its fold never touches it.

    The package's file learns from each song's errors under the constants that never saw that song.
    """
    first = {name: ENTRIES[name][1] for name in ENTRIES if name.startswith("error")}
    for run in RUNS:
        seen = [song for song in remix.songs_in(data) if str(song.fold) != run]
        own = thread_map(
            lambda song, run=run: errors.measured(song, file_of(song.fold if run == "all" else run), work),
            seen,
        )
        values = descend(errors.BOUND, first, errors.cases(own), work / f"{run}-errors.npz", seed)
        write(run, parameters.load(file_of(run)) | values | {"grade": errors.grade(own)}, seen, seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds songs.csv and a folder for each song")
    parser.add_argument("work", type=Path, help="for cases and checkpoints, about 3 GB")
    parser.add_argument(
        "runs",
        nargs="*",
        default=RUNS,
        help="all, or a fold to leave out; without any, each of them and then the errors",
    )
    parser.add_argument("--start", type=Path, help="a folder with earlier files of these runs, to go on from")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    keep_compiled_code()
    arguments.work.mkdir(parents=True, exist_ok=True)
    for run in arguments.runs:
        fit(arguments.data, arguments.work, run, arguments.seed, arguments.start)
    if len(arguments.runs) == len(RUNS):
        fit_errors(arguments.data, arguments.work, arguments.seed)
