"""Fits the error bound and the grade. Run alone, it prints what each input adds to the bound."""

import argparse
import os
from collections import defaultdict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import remix
from descent import Stage, descend
from start import ENTRIES

from bgsnmf.audio.recording import from_array
from bgsnmf.song import error_model
from bgsnmf.song import grade as grading
from bgsnmf.song.error_model import LEVELS
from bgsnmf.support.storage import whole_file
from bgsnmf.tasks.scores import sdr
from bgsnmf.tasks.separate.job import Separate
from bgsnmf.tasks.stream import gather

BINS = 20_000  # of each song evenly, and as many in proportion to their level
BATCH_BINS = 2_000
TRIED = ("posterior", "fits", "residual")
STRETCH_FRAMES = 128
SETS = "even", "loud"


def _separated(song, file):
    """The stems, the separator, and maps (frame, band) of the inputs that are only tried."""
    os.environ["BGSNMF_SONG_PARAMETERS"] = str(file)
    recording = from_array(sum(song.stems.values()), remix.RATE)
    separator, fits = Separate().open(recording, np.inf), defaultdict(list)
    method, fit_once = separator.method, separator.method.point_fit

    def kept_fit(seen, key, number):
        fits[number].append((seen.problem.data, fit_once(seen, key, number)))
        return fits[number][-1][1]

    method.point_fit = kept_fit
    stems, found = gather(recording, separator), separator.findings(False)
    maps = {"fits": [], "residual": []}
    for block, (data, first), (_, second), signs in zip(
        separator.blocks, fits[0], fits[1], separator.signs, strict=True
    ):
        own = slice(-(-(block.first - block.start) // method.stft.hop), None)
        shares = [fit.parts["common"] / (sum(fit.parts.values()) + 1e-9) for fit in (first, second)]
        values = (
            np.log(np.abs(shares[0] - shares[1]) + 3e-3) / 2 + 2,
            np.abs(np.log(data / (sum(first.parts.values()) + 1e-4))),
        )
        for name, x in zip(maps, values, strict=True):
            maps[name].append(np.reshape(x, (-1, x.shape[2]))[own][: len(signs["drums"])])
    tried = {name: np.concatenate(each) for name, each in maps.items()}
    return stems, separator, found, tried | {"posterior": np.log(found.uncertainty.values.T + 1e-3) / 2 + 2}


def _arrays(song, file):
    (drums, rest), separator, found, tried = _separated(song, file)
    stft, truth, rng = error_model.transform(remix.RATE), song.stems["drums"], np.random.default_rng(0)
    D, H, E = (
        list(error_model.powers(x, stft, np.abs(drums).max() + np.abs(rest).max()))
        for x in (drums, rest, truth - drums)
    )
    spans, error = [error_model.cues(*pair) for pair in zip(D, H, strict=True)], np.sqrt(np.concatenate(E))
    cues = {
        name: np.concatenate([np.broadcast_to(span[name], d.shape) for span, d in zip(spans, D, strict=True)])
        for name in spans[0]
    }
    level, arrays = np.exp(cues["total"]).ravel().astype(float), {}
    for name, chances in zip(SETS, (None, level / level.sum()), strict=True):
        frames, bins = np.unravel_index(rng.choice(error.size, BINS, p=chances), error.shape)
        bands = np.searchsorted(separator.method.bands.edges, bins, "right") - 1
        rows = np.minimum(
            np.searchsorted(found.uncertainty.times, (frames - 0.5) * stft.hop_seconds),
            len(tried["fits"]) - 1,
        )
        picked = {cue: x[frames, bins] for cue, x in cues.items()} | {
            cue: x[rows, bands] for cue, x in tried.items()
        }
        picked |= {"error": error[frames, bins], "hz": stft.frequencies[bins]}
        arrays |= {f"{name}.{cue}": x.astype(np.float32) for cue, x in picked.items()}
    signs = {name: np.concatenate([each[name] for each in separator.signs]) for name in separator.signs[0]}
    starts = range(0, len(signs["drums"]) - STRETCH_FRAMES // 2, STRETCH_FRAMES)
    stretches = [slice(None), *(slice(start, start + STRETCH_FRAMES) for start in starts)]
    samples = [slice(*(x and x * stft.hop for x in (each.start, each.stop))) for each in stretches]
    arrays["predictors"] = np.array(
        [grading.predictors({name: x[each].sum() for name, x in signs.items()}) for each in stretches]
    )
    arrays["sdr"] = np.clip(
        [sdr(truth[each], drums[each]) for each in samples], -5, 25
    )  # the song's, then each stretch's
    print(
        f"{song.name}: {arrays['sdr'][0] - song.hpss_sdr:.2f} dB over HPSS, "
        f"{found.chosen['sweeps']} sweeps. {found.diagnostics.verdict[:90]}",
        flush=True,
    )
    return arrays


def measured(song, file, work):
    path = work / "errors" / f"{song.name}.npz"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with whole_file(path) as partial, partial.open("wb") as handle:
            np.savez(handle, **_arrays(song, file))
    with np.load(path) as stored:
        return dict(stored)


def _sets(song, rows=slice(None)):
    sets = [
        {name.partition(".")[2]: x[rows] for name, x in song.items() if name.startswith(f"{each}.")}
        for each in SETS
    ]
    return [each | {"anchors": error_model.anchor_weights(each["hz"])} for each in sets]


def cases(songs):
    def draw(rng):
        start = rng.integers(BINS - BATCH_BINS)
        return _sets(songs[rng.integers(len(songs))], slice(start, start + BATCH_BINS))

    return draw


def _bounds(p, bins):
    centre, spread, steps = error_model.log_bounds(p, bins, bins["anchors"], jnp)
    return centre[:, None] + spread[:, None] * steps


def pinball(gap, levels=np.array(LEVELS)):  # noqa: B008
    return jnp.maximum(levels * gap, (levels - 1) * gap)


def losses(p, case):
    """At each level: the pinball loss of the logarithms, and that of the magnitudes over the mean level."""
    even, loud = case
    logs = pinball(jnp.log(even["error"] + 1e-9)[:, None] - _bounds(p, even))
    linear = pinball((loud["error"][:, None] - jnp.exp(_bounds(p, loud))) / jnp.exp(loud["total"])[:, None])
    return logs.mean(axis=0), linear.mean(axis=0)


def bound_loss(p, key, case):
    logs, linear = losses(p, case)
    return ((logs + 6 * linear) * np.array([1, 1, 2, 1, 8, 2, 1])).sum()


BOUND = Stage("errors", ("error",), bound_loss, 600, 8, 0.03)


def grade(songs):
    """Ridge regression of the SDR on the predictors. A whole song counts as much as all its stretches."""
    weights = np.concatenate([[1, *[1 / (len(song["sdr"]) - 1)] * (len(song["sdr"]) - 1)] for song in songs])
    A, y = (np.concatenate([song[name] for song in songs]) for name in ("predictors", "sdr"))
    return np.linalg.solve(A.T * weights @ A + 10 * np.diag(np.arange(A.shape[1]) > 0), A.T * weights @ y)


def five_constants(p, case):
    """log bound = log(D + H)/2 + a + b log m + c log(1 − m) + d log f, with the tail's weight within a."""
    a, b, c, d = p["five"]
    logs = [x["total"] + a + b * x["drums"] + c * x["rest"] + d * jnp.log(x["hz"] / 500 + 0.02) for x in case]
    gaps = (
        jnp.log(case[0]["error"] + 1e-9) - logs[0],
        (case[1]["error"] - jnp.exp(logs[1])) / jnp.exp(case[1]["total"]),
    )
    return jnp.array([pinball(gap, 0.9).mean() for gap in gaps])


def compare(data, work):
    songs = remix.songs_in(data)
    found, ours = (
        [measured(song, None, work) for song in songs],
        {name: x for name, (_, x) in ENTRIES.items() if name.startswith("error")},
    )
    models = {"stems alone": ours} | {
        f"with {name}": ours | {f"error.{name}": np.zeros(5, np.float32)} for name in TRIED
    }
    trials = [
        (name, BOUND, first, lambda p, case: jnp.array(losses(p, case))[:, LEVELS.index(0.9)])
        for name, first in models.items()
    ]
    for k, name in enumerate(("logarithms", "magnitudes")):
        stage = BOUND._replace(
            prefixes=("five",), loss=lambda p, key, case, k=k: five_constants(p, case)[k], rate=0.05, batch=4
        )
        trials.append(
            (
                f"five constants, fitted for {name}",
                stage,
                {"five": np.float32([0, 0.8, 0.5, 0.1])},
                five_constants,
            )
        )
    print("pinball loss at 90 %, cross-validated: of the logarithms, of the magnitudes")
    predicted = [None] * len(songs)
    for name, stage, first, measure in trials:
        scores = []
        for fold in range(4):
            seen = [each for each, song in zip(found, songs, strict=True) if song.fold != fold]
            p = descend(
                stage,
                first,
                cases(seen),
                work / f"{fold}-{'errors' if first is ours else name}.npz",
                0,
                quiet=True,
            )
            for k in (k for k, song in enumerate(songs) if song.fold == fold):
                scores.append(jax.jit(measure)(p, _sets(found[k])))
                predicted[k] = found[k]["predictors"] @ grade(seen)
        print(name, np.mean(scores, axis=0).round(4), flush=True)
    for name, rows in (("songs", slice(1)), ("stretches", slice(1, None))):
        guess, truth = (
            np.concatenate([x[rows] for x in each]) for each in (predicted, [song["sdr"] for song in found])
        )
        print(
            f"grade of {name}: r = {np.corrcoef(guess, truth)[0, 1]:.2f}, "
            f"off by {np.std(guess - truth):.1f} dB, at most {np.abs(guess - truth).max():.1f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for folder in ("data", "work"):
        parser.add_argument(folder, type=Path, help="as given to fit.py, which must have run")
    compare(*vars(parser.parse_args()).values())
