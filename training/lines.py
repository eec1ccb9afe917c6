"""Fit the masks of the bass and the voice, and the drums' second pass, on what the drums' constants leave.

Each mask is a logistic regression, fitted by Gauss-Newton on a sample of each case's bins. The loss is the
case's error in dB. Each fold's file is fitted on the other folds, and the package's file on all.

With --cues, nothing is written. It prints what each cue adds on the folds that a mask was not fitted on.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import NamedTuple

import fit
import jax
import jax.numpy as jnp
import line_cases
import numpy as np
import remix
from masks import GRID
from scipy.optimize import minimize
from scipy.special import expit
from start import ENTRIES, FIRST_PASS_OF_THE_BASS

from bgsnmf.song import parameters
from bgsnmf.song.lines import second_pass
from bgsnmf.song.lines.line import BASS, VOICE
from bgsnmf.song.lines.stems import followed
from bgsnmf.support.compile_cache import keep_compiled_code
from bgsnmf.support.compiling import tuned_jit

BINS = 2500  # of each case
FLOOR, ABSENT_FLOOR = 1e-3, 0.025  # of the mixture's energy: an error below it hardly counts
ABSENT_WEIGHT = 0.15  # of a case that lacks the stem
RIDGE = 1e-3  # dB for each case, per square of a constant's distance from where it starts
ITERATIONS = 6


class Mask(NamedTuple):
    prefix: str
    stem: str
    line: object  # the last that it needs


MASKS = {
    each.prefix: each
    for each in (
        Mask("bass_again", "bass", BASS),
        Mask("vocals", "vocals", VOICE),
        Mask("vocals_again", "vocals", VOICE),
        Mask(second_pass.PREFIX, "drums", VOICE),
    )
}


def names_of(mask):
    return [name for name in ENTRIES if name.startswith(f"{mask.prefix}.")]


@partial(tuned_jit, static_argnames="mask")
def _sampled(p, case, uniforms, mask):
    """The cues at bins that are picked by their power, and what makes a mask's error at those."""
    seen = {name: x.astype(float) for name, x in case["seen"].items()}
    found = followed(p, GRID, seen, case["valid"], mask.line)
    cues, width = found[-1][0], len(found[-1][0].hz)
    if mask.stem == "drums":
        own = {name: x.astype(float) for name, x in case["of_drums"].items()}
        cues, width = second_pass.drum_cues(found[0][0], found[1][0], seen, own), len(GRID.sizes)
        left, share, odds = own["left"], 2.0, 0.0
    else:
        left, share = seen["left"][:, :width], 1 - cues["taken"]
        odds = cues.first_odds if mask.prefix.endswith("_again") else 0.0
    power = (share * left) ** 2 * GRID.sizes[:width] + 1e-20
    product = share * case["products"][mask.stem][:, :width] * GRID.sizes[:width]
    chances = (power**0.8).ravel() / (power**0.8).sum()
    at = jnp.unravel_index(
        jnp.searchsorted(jnp.cumsum(chances), uniforms).clip(0, power.size - 1), power.shape
    )

    def picked(values):
        return jnp.broadcast_to(values, power.shape)[at]

    target = (product / power).clip(-1, 2)
    least_error = case["energies"][mask.stem] + (target**2 * power - 2 * target * product).sum()
    columns = []
    for name in names_of(mask):
        units = jnp.eye(len(ENTRIES[name][1]))
        profile = GRID.profile if mask.stem == "drums" else partial(mask.line.profile, hz=GRID.frequencies)
        columns += [picked(cues[name.partition(".")[2]]) * profile(unit)[at[1]] for unit in units]
    weights = picked(power) / picked(chances.reshape(power.shape)) / len(uniforms)
    return jnp.stack(columns, axis=1), picked(odds), picked(target), weights, jnp.maximum(least_error, 0)


class Regression:
    """The sampled bins of some cases. Every array starts with the case."""

    def __init__(self, p, mask, cases):
        uniforms = (np.arange(BINS, dtype=np.float32) + 0.5) / BINS
        rows = [jax.device_get(_sampled(p, case.arrays, uniforms, mask)) for case in cases]
        self.cues, self.odds, self.target, self.weights, self.least = map(np.stack, zip(*rows, strict=True))
        energy, whole = (np.array([x.arrays["energies"][name] for x in cases]) for name in (mask.stem, "all"))
        self.is_absent = energy < 1e-4 * whole
        self.floor = np.where(self.is_absent, ABSENT_FLOOR, FLOOR) * whole
        self.counts, self.energy, self.whole = np.where(self.is_absent, ABSENT_WEIGHT, 1), energy, whole

    def errors(self, constants):
        shares = expit(self.odds + self.cues @ constants.astype(np.float32))
        return self.least + (self.weights * (shares - self.target) ** 2).sum(axis=1), shares

    def loss(self, constants, chosen):
        return (self.counts * 10 * np.log10(self.errors(constants)[0] + self.floor))[chosen].sum()

    def fitted(self, start, chosen, first=None):
        """The constants, and the curvature of the loss there."""
        constants, ridge = start if first is None else first, RIDGE * chosen.sum()

        def objective(x):
            return self.loss(x, chosen) + ridge * ((x - start) ** 2).sum()

        for _ in range(ITERATIONS):
            errors, shares = self.errors(constants)
            weights = (
                self.weights
                * np.float32(chosen * self.counts * 20 / np.log(10) / (errors + self.floor))[:, None]
            )
            slopes = shares * (1 - shares)
            gradient = np.einsum("cb,cbk->k", weights * slopes * (shares - self.target), self.cues)
            curvature = 2 * ridge * np.eye(len(start))
            for case in np.flatnonzero(chosen):
                rows = self.cues[case] * (np.sqrt(weights[case]) * slopes[case])[:, None]
                curvature += rows.T @ rows
            step = np.linalg.solve(curvature, gradient + 2 * ridge * (constants - start))
            constants = min((constants - size * step for size in (0, 0.3, 1, 1.8)), key=objective)
        return constants, curvature


def _flat(values, mask):
    return np.concatenate([values[name] for name in names_of(mask)]).astype(float)


def _by_name(constants, mask):
    ends = np.cumsum([len(ENTRIES[name][1]) for name in names_of(mask)])[:-1]
    return dict(zip(names_of(mask), np.split(constants.astype(np.float32), ends), strict=True))


@tuned_jit
@jax.value_and_grad
def _pitch_loss(own, p, case):
    """The cross-entropy against the pitch of the true voice, with each frame counted by the voice's level."""
    seen = {name: x.astype(float) for name, x in case["seen"].items()}
    cues = followed(p | own, GRID, seen, case["valid"], VOICE)[-1][0]
    true = jnp.sqrt(jnp.maximum(case["products"]["vocals"][:, : VOICE.bands], 0))
    salience = jnp.einsum(
        "tb,hpb,h->tp", true**0.5, cues.readers, np.float32([1, 0.9, 0.8, 0.7, 0.6, 0.5, -1, -1, -1, -1])
    )
    level = jnp.sqrt((true**2).sum(axis=1))
    target = jax.nn.softmax(30 * salience / (salience.max(axis=1, keepdims=True).clip(0) + 1e-6))
    return -(level[:, None] * target * jnp.log(cues.chances + 1e-4)).sum() / level.sum()


def fitted_pitch(p, cases):
    """The constants by which the voice's pitch is followed, on the songs as they are."""
    first = {name: p[name] for name in ("vocals_line.template", "vocals_line.prior", "vocals_line.support")}
    flat, unravel = jax.flatten_util.ravel_pytree(first)
    sung = [
        x
        for x in cases
        if x.kind == "song" and x.arrays["energies"]["vocals"] > 0.02 * x.arrays["energies"]["all"]
    ]

    def loss(x):
        each = [_pitch_loss(unravel(np.float32(x)), p, case.arrays) for case in sung]
        gradient = np.mean(
            [jax.flatten_util.ravel_pytree(slope)[0] for _, slope in each], axis=0, dtype=float
        )
        return float(np.mean([value for value, _ in each])), gradient

    return jax.device_get(
        unravel(np.float32(minimize(loss, flat, jac=True, method="L-BFGS-B", options={"maxfun": 4}).x))
    )


def show_cues(regression, mask, start, cases):
    """Each fold is scored by constants from the others, and by those after a Newton step without one cue."""
    folds, gains = np.array([case.fold for case in cases]), dict.fromkeys(names_of(mask), 0.0)
    errors, best = np.zeros(len(cases)), None
    for fold in np.unique(folds):
        best, curvature = regression.fitted(start, folds != fold, best)
        errors[folds == fold], covariance = (
            regression.errors(best)[0][folds == fold],
            np.linalg.inv(curvature),
        )
        for name, at in _by_name(np.arange(len(start)), mask).items():
            at = at.astype(int)
            without = best - covariance[:, at] @ np.linalg.solve(covariance[np.ix_(at, at)], best[at])
            gains[name] += (
                regression.loss(without, folds == fold) - regression.loss(best, folds == fold)
            ) / len(cases)
    print(
        mask.prefix,
        "dB that each cue adds:",
        *(f"{name.partition('.')[2]} {x:.3f}," for name, x in gains.items()),
    )
    kinds, shares = np.array([case.kind for case in cases]), regression.energy / regression.whole
    first = 10 * np.log10(regression.errors(start)[0] / errors)
    for kind in dict.fromkeys(kinds):
        sdr = 10 * np.log10(regression.energy / errors + 1e-9)[(kinds == kind) & (shares > 0.02)]
        leak = 10 * np.log10(errors / regression.whole)[(kinds == kind) & regression.is_absent]
        figures = [f"SDR {sdr.mean():.2f}, worst {sdr.min():.2f}"] if len(sdr) else []
        figures += (
            [f"over the start {first[(kinds == kind) & (shares > 0.02)].mean():.2f}"] if len(sdr) else []
        )
        print(f"  {kind}:", *figures, f"leak {np.median(leak):.1f}" if len(leak) else "", flush=True)
    return best


def fit_run(cases, run, shows_cues):
    """The bass's second mask starts from that which `fit.py` found for the cues that it knows."""
    stored = parameters.load(fit.file_of(run))
    values = {name: value for name, (_, value) in ENTRIES.items()}
    values |= {name: x for name, x in stored.items() if name in ENTRIES and not is_fitted_here(name)}
    values |= {name: stored[name] for name in FIRST_PASS_OF_THE_BASS}
    cases = [case for case in cases if str(case.fold) != run]
    for mask in MASKS.values():
        regression, start = Regression(values, mask, cases), _flat(values, mask)
        first = show_cues(regression, mask, start, cases) if shows_cues else None
        values |= _by_name(regression.fitted(start, np.ones(len(cases), bool), first)[0], mask)
        if mask.prefix == "vocals":
            values |= fitted_pitch(values, cases)
    return values


def is_fitted_here(name):
    return name.startswith((*(f"{prefix}." for prefix in MASKS), "vocals_line."))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds songs.csv and a folder for each song")
    parser.add_argument("work", type=Path, help="for the cases, about 2 GB")
    parser.add_argument("runs", nargs="*", default=fit.RUNS, help="all, or a fold to leave out")
    parser.add_argument("--cues", action="store_true")
    arguments = parser.parse_args()
    keep_compiled_code()
    every_case = line_cases.every_case(arguments.data, arguments.work)
    for each in ["all"] if arguments.cues else arguments.runs:
        found = fit_run(every_case, each, arguments.cues)
        if not arguments.cues:
            fit.write(each, found, [x for x in remix.songs_in(arguments.data) if str(x.fold) != each], 0)
