"""Learn a dictionary from clips: a block per example, all examples joined, or cluster centres."""

from collections.abc import Callable

import numpy as np

from bgsnmf.solvers.clustering import kmeans
from bgsnmf.solvers.factorisation import random_atoms, random_weights
from bgsnmf.solvers.multiplicative import Factors, improved
from bgsnmf.spectral.features import Analysis
from bgsnmf.support import checks
from bgsnmf.support.arrays import bucket, pad_to, unit_mean
from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.extract.dictionary import Dictionary
from bgsnmf.tasks.extract.methods import RECIPES, Recipe
from bgsnmf.tasks.extract.sources import Clip

TOP_RATE = 48_000  # Hz; examples above it are resampled
RATE_TOLERANCE = 0.9  # 44.1 kHz examples serve a 48 kHz mixture
SILENCE = 0.02  # frames below this share of a clip's loudest magnitude teach nothing
MAX_VALUES = 40_000_000  # in the matrix of all of one source's frames


def learning_rate(clips: list[Clip], mixture_rate: int | None) -> int:
    """The median example's sample rate, but no more than the mixture's."""
    return min(sorted(clip.rate for clip in clips)[len(clips) // 2], mixture_rate or TOP_RATE, TOP_RATE)


def fit_clips(clips: list[Clip], rate: int, notice: Callable[[str], None]) -> list[Clip]:
    """Leave out examples that lack the top of the band."""
    for clip in clips:
        if clip.rate < RATE_TOLERANCE * rate:
            notice(
                f"skipped the example {clip.credit['name']!r}: {clip.rate} Hz is below the others' {rate} Hz"
            )
    return [clip for clip in clips if clip.rate >= RATE_TOLERANCE * rate]


def _columns(clip: Clip, analysis: Analysis, rate: int, most_values: int) -> np.ndarray:
    columns = np.concatenate(
        [analysis.columns(analysis.spectrogram(part, rate)) for part in clip.excerpts(rate)], axis=1
    )
    levels = columns.sum(axis=0)
    loud = np.flatnonzero(levels >= SILENCE**analysis.power * levels.max())
    step = max(-(-len(loud) * len(columns) // most_values), analysis.span // 2)  # wide columns overlap
    return unit_mean(columns[:, loud[::step]])[0]


def _factorise(
    data: np.ndarray, count: int, recipe: Recipe, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    padded = pad_to(data, bucket(data.shape[1]), axis=1)
    start = Factors(random_atoms(rng, data, count), random_weights(rng, padded, count))
    atoms, weights = improved(padded, start, recipe.divergence, recipe.learn_iterations, free=True)
    return atoms, weights[:, : data.shape[1]]


def learn_dictionary(
    clips: list[Clip],
    method: str,
    analysis: Analysis,
    rate: int,
    atoms: int | None,
    seed: int,
    notice: Callable[[str], None],
) -> Dictionary:
    """`atoms` counts per example for a universal dictionary, and per source for the others."""
    recipe = RECIPES[method]
    count = recipe.atoms if atoms is None else atoms
    universal = recipe.learning == "universal"
    checks.count("the number of atoms", count * (len(clips) if universal else 1), 1, checks.MAX_ATOMS)
    rng = np.random.default_rng(seed)

    def block(numbered: tuple[int, Clip]) -> np.ndarray:
        data = _columns(numbered[1], analysis, rate, MAX_VALUES // 8)
        return _factorise(data, count, recipe, np.random.default_rng([seed, numbered[0]]))[0]

    if universal:
        learnt = np.concatenate(thread_map(block, enumerate(clips)), axis=1)
        origin = np.repeat(np.eye(len(clips)), count, axis=0)
    else:
        parts = [_columns(clip, analysis, rate, MAX_VALUES // len(clips)) for clip in clips]
        data = np.concatenate(parts, axis=1)
        owner = np.repeat(np.arange(len(clips)), [p.shape[1] for p in parts])
        if recipe.learning == "joined":
            learnt, weights = _factorise(data, count, recipe, rng)
            origin = weights @ np.eye(len(clips), dtype=np.float32)[owner]
        else:
            if count > len(owner):
                message = (
                    f"{count:,} atoms need as many frames of sound, but the examples have {len(owner):,}"
                )
                if atoms is not None:
                    raise InputError(message)
                notice(f"{message}; each frame is an atom")
                count = len(owner)
            centres, labels = kmeans(data.T, count, rng, kl=True, iterations=recipe.learn_iterations)
            learnt = centres.T / (np.linalg.norm(centres, axis=1) + 1e-30)
            origin = np.zeros((count, len(clips)))
            np.add.at(origin, (labels, owner), 1)
        origin = (origin + 1e-30) / (origin + 1e-30).sum(axis=1, keepdims=True)
    return Dictionary(
        learnt, origin.astype(np.float32), [clip.credit for clip in clips], analysis, rate, method
    )
