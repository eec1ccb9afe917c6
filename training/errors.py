"""Fits the error bound and the grade."""

import jax.numpy as jnp
import numpy as np
import remix
from descent import Stage

from bgsnmf.audio.recording import from_array
from bgsnmf.song import parameters
from bgsnmf.song.drums import error_model
from bgsnmf.song.drums import grade as grading
from bgsnmf.song.drums.error_model import LEVELS
from bgsnmf.support.storage import whole_file
from bgsnmf.tasks.scores import sdr
from bgsnmf.tasks.separate.job import Separate
from bgsnmf.tasks.stream import gather

BINS = 20_000  # of each song evenly, and as many in proportion to their level
BATCH_BINS = 2_000
STRETCH_FRAMES = 128
SETS = "even", "loud"


def _arrays(song, file):
    recording = from_array(sum(song.stems.values()), remix.RATE)
    separator = Separate(preset="fast", song_parameters=parameters.load(file)).open(recording, np.inf)
    drums, rest = gather(recording, separator)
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
        picked = {cue: x[frames, bins] for cue, x in cues.items()}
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
    return arrays


def measured(song, file, work):
    path = work / "errors" / f"{song.name}-{file.stem}.npz"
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
