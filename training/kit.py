"""Fit the constants of `bgsnmf kit`.

The templates are first fitted on grooves that are played on sampled kits, and then go on with real drums
among them. Each of the two folds gets a file in training/folds/, fitted without it. A run that was cut off
goes on from its checkpoints.
"""

import argparse
import pickle
from pathlib import Path

import fit
import jax
import jax.numpy as jnp
import kit_cases
import kit_hits
import numpy as np
import parameter_file
from descent import Stage, descend
from kit_cases import RATE

from bgsnmf.song import parameters
from bgsnmf.song.kit import model
from bgsnmf.spectral.stft import STFT
from bgsnmf.support.compile_cache import keep_compiled_code
from bgsnmf.support.parallel import thread_map
from bgsnmf.support.storage import whole_file

FRAMES, GROOVES = 448, 600
TRANSFORM = STFT.of(RATE, model.WINDOW_MS)
SAMPLES = (FRAMES - 1) * TRANSFORM.hop + 1
FLOOR = 3e-4  # of the mixture's energy: an error below it hardly counts
IMPORTANCE = np.array([1, 1.5, 0.6, 1.2, 0.6])
REAL_SHARE = 0.45  # of the cases, in the second stage
RUNS = "0", "1", "all"  # the fold that is left out
UNITS = {
    "templates": "log prior mean of each template, by lag knot and band",
    "strength": "log strength of each template's prior, by frequency",
    "lag_strength": "added to that, by lag knot",
    "band_weights": "log weight in the divergence, by frequency",
    "evenness": "the power of a band's mean level that divides its weight",
    "floor": "log of what no piece needs to explain, over the band's mean, by frequency",
    "start": "log first activation per unit of a band's rise, by frequency",
    "least_start": "log first activation per unit of level",
    "price": "log surcharge on an activation",
    "sparsity": "log surcharge on a weak activation",
    "step": "log power of an update",
    "mask_exponent": "the power of a part in its mask, by frequency",
    "mask_bias": "log factor on each piece's mask, by frequency",
    "hit_odds": "log odds of a hit per unit of each cue",
    "song_hit_odds": "the same, for drums that were separated from a song",
    "band_odds": "log odds of a hit in a song: a bias, and per unit of those odds, the rest and the voice",
    "stretch_odds": "log odds that a stretch holds drums, per unit of each cue",
    "drums_odds": "log odds that a block holds drums, per unit of each cue",
    "delay": "seconds from the peak of an activation to the hit",
}


def file_of(run):
    return model.FILE if run == "all" else fit.FOLDS / f"kit-without-{run}.json"


def case_of(recorded, start=0):
    """What the loss needs of FRAMES frames."""
    matrix, cut = model.band_matrix(TRANSFORM), slice(start, start + SAMPLES)
    spectrum = TRANSFORM.forward(recorded.audio[cut])
    stems = (
        np.zeros((5, *spectrum.shape))
        if recorded.stems is None
        else np.stack([TRANSFORM.forward(x[cut]) for x in recorded.stems])
    )
    power, labels = np.abs(spectrum) ** 2, np.zeros((5, FRAMES), np.float32)
    for piece, times in enumerate(recorded.onsets or ()):
        frames = np.round((times * RATE - start) / TRANSFORM.hop).astype(int)
        labels[piece, frames[(frames >= 0) & (frames < len(power))]] = 1
    products, padding = (stems * spectrum.conj()).real @ matrix, ((0, 0), (0, FRAMES - len(power)), (0, 0))
    return {
        "heard": model.hear(power, TRANSFORM, FRAMES)[0],
        "power": np.float32(np.pad(power @ matrix, padding[1:]) / power.sum()),
        "products": np.float32(np.pad(products, padding) / power.sum()),
        "energies": np.float32(np.sum(np.abs(stems) ** 2, axis=(1, 2)) / power.sum()),
        "labels": labels,
        "known": np.float32([recorded.stems is not None, recorded.onsets is not None]),
    }


def loss(p, key, case):
    """The stems' errors in dB, and how badly the activations alone tell hits from quiet stretches."""
    found = model.fit_kit(p, case["heard"])
    errors = case["energies"] + (found.masks**2 * case["power"] - 2 * found.masks * case["products"]).sum(
        axis=(1, 2)
    )
    decibels = 10 * jnp.log10((jnp.maximum(errors, 0) + FLOOR) / (case["energies"] + FLOOR))

    def widest(x, reach):
        return jax.lax.reduce_window(x, -jnp.inf, jax.lax.max, (1, 2 * reach + 1), (1, 1), "SAME")

    peaks = widest(found.activations, 1)
    odds = p["head"][:, :1] + p["head"][:, 1:2] * jnp.log(peaks / peaks.max(axis=1, keepdims=True) + 0.01)
    odds += p["head"][:, 2:] * jnp.log(peaks / peaks.max() + 0.003)
    missed, false = (
        case["labels"] * jax.nn.softplus(-odds),
        (1 - widest(case["labels"], 3)) * jax.nn.softplus(odds),
    )
    confusion = (missed + 0.35 * false * case["heard"].frames).sum(axis=1) / (case["labels"].sum(axis=1) + 8)
    return IMPORTANCE @ (case["known"][0] * decibels + 6 * case["known"][1] * confusion) / 5


def first_values(kits):
    """Each template is the mean of its instruments' loudest samples."""
    templates = []
    for role in kit_cases.instruments(kits):
        sounds = (
            np.pad(kit_cases.sample(files[-1]), (model.LEAD * TRANSFORM.hop, RATE))[:RATE]
            for _, files in role
        )
        seen = np.array(
            [model.hear(np.abs(TRANSFORM.forward(x)) ** 2, TRANSFORM, FRAMES)[0].magnitudes for x in sounds]
        )
        templates.append(
            np.log(
                model.LAGS @ seen.mean(axis=0)[: model.LAGS.shape[1]] / model.LAGS.sum(axis=1)[:, None] + 1e-3
            )
        )
    count, knots = len(templates), len(model.PROFILE)
    attack = np.exp(templates)[:, model.LEAD] @ model.PROFILE.T
    values = {
        "templates": templates,
        "strength": np.zeros((count, knots)),
        "lag_strength": np.zeros((count, len(model.LAGS))),
        "band_weights": np.zeros(knots),
        "evenness": 0.5,
        "floor": np.full(knots, -3.0),
        "start": np.log(attack / attack.max(axis=1, keepdims=True) + 0.01),
        "least_start": np.full(count, -3.0),
        "price": np.array([-3, -3, -2, -1, -1, -3, -2, -1.5, -1.5]),
        "sparsity": np.full(count, -3.0),
        "step": 0.3,
        "mask_exponent": np.full(knots, 2.0),
        "mask_bias": np.zeros((5, knots)),
        "head": np.tile([3.0, 1.5, 0.3], (5, 1)),
    }
    return {name: np.array(x, np.float32) for name, x in values.items()}


def remembered(path, make):
    if not path.exists():
        with whole_file(path) as partial:
            partial.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def write_with_odds(run, fitted, data, kits, work):
    others = remembered(work / "others", lambda: kit_hits.other_sounds(data, kits))
    seen = [each for each in kit_cases.recordings(data) if str(kit_cases.fold_of(data, each)) != run]
    fitted |= kit_hits.fit_odds(fitted, seen, others)
    fitted["band_odds"] = kit_hits.band_odds(fitted, data, seen)
    parameter_file.write(file_of(run), UNITS, fitted, {"grooves": GROOVES, "recordings": len(seen)})


def only_the_odds(data, kits, work):
    for run in RUNS:
        write_with_odds(run, dict(parameters.load(file_of(run))), data, kits, work)


def main(data, kits, work):
    grooves = remembered(
        work / "grooves",
        lambda: thread_map(lambda n: case_of(kit_cases.synthetic(kits, n, SAMPLES)), range(GROOVES)),
    )
    values = first_values(kits)
    stage = Stage("kit", tuple(values), loss, 700, 6, 0.03)
    values = descend(stage, values, lambda rng: grooves[rng.integers(GROOVES)], work / "sampled.npz", 0)
    real = [
        (
            each,
            [case_of(each, start) for start in range(0, max(len(each.audio) - SAMPLES, 1), SAMPLES // 2)][
                :12
            ],
        )
        for each in kit_cases.recordings(data)
    ]
    for run in RUNS:
        seen = [pair for pair in real if str(kit_cases.fold_of(data, pair[0])) != run]

        def draw(rng, seen=seen):
            cases = seen[rng.integers(len(seen))][1] if rng.random() < REAL_SHARE else grooves
            return cases[rng.integers(len(cases))]

        fitted = descend(stage._replace(steps=120, rate=0.012), values, draw, work / f"real-{run}.npz", 0)
        del fitted["head"]
        write_with_odds(run, fitted, data, kits, work)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="the folder that holds kits/, hits/, multitracks/ and voices/"
    )
    parser.add_argument("kits", type=Path, help="the folder of Hydrogen's drum kits")
    parser.add_argument("work", type=Path, help="for cases and checkpoints")
    parser.add_argument(
        "--odds", action="store_true", help="keep the templates, and fit only the odds of hits"
    )
    arguments = parser.parse_args()
    keep_compiled_code()
    arguments.work.mkdir(parents=True, exist_ok=True)
    (only_the_odds if arguments.odds else main)(arguments.data, arguments.kits, arguments.work)
