"""Fit the song model's constants on a folder of multitracks.

Each fold of songs.csv gets a file in training/folds/, fitted on the other folds. The package's own
file is fitted on all. A run that was cut off goes on from the checkpoints in the work folder.
"""

import argparse
import json
from pathlib import Path

import bass_stem
import errors
import masks
import numpy as np
import remix
import waveforms
from descent import descend
from start import ENTRIES

from bgsnmf.song import parameters
from bgsnmf.support.compile_cache import keep_compiled_code

RUNS = ["all", "0", "1", "2", "3"]
FOLDS = Path(__file__).with_name("folds")


def file_of(run):
    return parameters.FILE if run == "all" else FOLDS / f"without-{run}.json"


def write(run, values, songs, seed):
    fitted_on = {"songs": len(songs), "producers": len({song.producer for song in songs}), "seed": seed}
    lines = [
        f'  "{name}": '
        + json.dumps({"unit": unit, "value": np.round(np.asarray(values[name], float), 3).tolist()})
        for name, (unit, _) in ENTRIES.items()
    ]
    head = f'"format_version": {parameters.FORMAT_VERSION},\n"fitted_on": {json.dumps(fitted_on)},\n'
    FOLDS.mkdir(exist_ok=True)
    file_of(run).write_text(
        "{\n" + head + '"parameters": {\n' + ",\n".join(lines) + "\n}}\n", encoding="utf-8"
    )


def fit(data, work, run, seed):
    songs = [song for song in remix.songs_in(data) if str(song.fold) != run]
    folds, values = (
        sorted({song.fold for song in songs}),
        {name: value for name, (_, value) in ENTRIES.items()},
    )

    def plain(rng):
        return masks.without_example(masks.case(data, work, rng.choice(folds), rng.integers(masks.CASES)))

    def with_example(rng):
        return masks.case(data, work, rng.choice(folds), rng.integers(masks.EXAMPLES))

    for stage, cases in ((masks.PRIORS, plain), (masks.MASKS, plain), (masks.EXAMPLE, with_example)):
        values = descend(stage, values, cases, work / f"{run}-{stage.name}.npz", seed)
    values = descend(
        waveforms.LOW_BAND, values, waveforms.cases(data, folds, values), work / f"{run}-low.npz", seed
    )

    def wider(rng):
        if rng.random() > masks.SPARSE_SHARE:
            return plain(rng)
        return masks.case(data, work, rng.choice(folds), rng.choice(remix.SPARSE))

    values = descend(masks.SPARSE, values, wider, work / f"{run}-sparse.npz", seed)
    cases = bass_stem.cases(data, work, folds, values)
    write(run, descend(bass_stem.BASS, values, cases, work / f"{run}-bass.npz", seed), songs, seed)


def fit_errors(data, work, seed):
    """Each song's errors are those of the constants that never saw it."""
    songs = remix.songs_in(data)
    found = {song.name: errors.measured(song, file_of(song.fold), work) for song in songs}
    for run in RUNS:
        seen = [song for song in songs if str(song.fold) != run]
        own, first = (
            [found[song.name] for song in seen],
            {name: ENTRIES[name][1] for name in ENTRIES if name.startswith("error")},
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
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    keep_compiled_code()
    arguments.work.mkdir(parents=True, exist_ok=True)
    for run in arguments.runs:
        fit(arguments.data, arguments.work, run, arguments.seed)
    if len(arguments.runs) == len(RUNS):
        fit_errors(arguments.data, arguments.work, arguments.seed)
