"""Choose the constants of the method solo one at a time. Each fold is scored with the others' choice."""

import argparse
import itertools
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import turn_cases
from remix import RATE

import bgsnmf
from bgsnmf.audio.recording import from_array
from bgsnmf.support.compile_cache import keep_compiled_code
from bgsnmf.tasks import scores
from bgsnmf.tasks.blind.job import METHODS, Blind, analysis, hear
from bgsnmf.tasks.blind.solo import Solo, Tuning

FIRST = Tuning(0.15, 8.0, 1.6, 0.25, 0.07)
TRIED = {
    "premium": (0.1, 0.2),
    "change": (4.0,),
    "mask_power": (1.2,),
    "compression": (0.5,),
    "tolerance": (0.03, 0.16),
}
IMPORTANCE = 0.25, 1, 1  # of each overlap; without any, the stems are clean under most settings
CLEAN_DB = 25  # no case counts for more than this


def prepared(truth):
    """What the SI-SDR of any mask needs."""
    stft, bands = analysis(RATE)
    spectra = np.stack([stft.forward(stem.astype(np.float32)) for stem in truth.values()])
    products = bands.pool((spectra * spectra.sum(axis=0).conj()).real) * bands.sizes.astype(np.float32)
    return (
        hear(from_array(sum(truth.values()), RATE))[0],
        products,
        np.square(np.abs(spectra)).sum(axis=(1, 2)),
    )


def quick_score(case, tuning):
    """The SI-SDR of one start's masks, taken on the bands."""
    heard, products, energies = case
    masks = Solo(Blind(sources=len(energies)), heard, 1, np.random.default_rng(0), tuning).fit(None)[0]
    target = np.einsum("itf,jtf->ij", products, masks) ** 2 / energies[:, None]
    pairs = 10 * np.log10(
        target
        / np.maximum((masks**2 * products.sum(axis=0)).sum(axis=(1, 2)) - target, 1e-4 * target + 1e-20)
        + 1e-6
    )
    return max(pairs[range(len(pairs)), order].mean() for order in itertools.permutations(range(len(pairs))))


def delivered(stems, tuning):
    """The SI-SDR of `blind` itself, with all its starts, at each overlap."""
    found = []
    with patch.dict(METHODS, solo=partial(Solo, tuning=tuning)):
        for overlap in turn_cases.OVERLAPS:
            truth = turn_cases.taking_turns(stems, overlap)
            ours = bgsnmf.blind(sum(truth.values()), RATE, len(truth)).stems
            found.append(
                np.mean([scores.si_sdr(truth[a], ours[b]) for a, b in scores.matching(ours, truth).items()])
            )
    return found


def main(data):
    groups = turn_cases.groups(data)
    folds = np.array([fold for fold, _ in groups])
    cases = [
        [prepared(turn_cases.taking_turns(stems, overlap)) for overlap in turn_cases.OVERLAPS]
        for _, stems in groups
    ]

    @cache
    def tried(tuning):
        found = np.array([[quick_score(case, tuning) for case in each] for each in cases])
        print(tuning, found.mean(axis=0).round(2), flush=True)
        return found

    def chosen(seen):
        def best(name):
            values = getattr(FIRST, name), *TRIED[name]
            return max(
                values,
                key=lambda x: (
                    np.minimum(tried(replace(FIRST, **{name: x}))[seen], CLEAN_DB) @ IMPORTANCE
                ).mean(),
            )

        return Tuning(**{name: best(name) for name in TRIED})

    print("on all:", chosen(folds >= 0), flush=True)
    held = np.array([delivered(stems, chosen(folds != fold)) for fold, stems in groups])
    print(
        "cross-validated SI-SDR at each overlap:",
        held.mean(axis=0).round(2),
        "worst:",
        held.min(axis=0).round(2),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of multitracks")
    keep_compiled_code()
    main(parser.parse_args().data)
