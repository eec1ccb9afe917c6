"""The two models of Chien and Hsieh (2013) and their four baselines, at the paper's settings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.kernels.gibbs import PublishedGibbs
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.bayes.running.start import state_around
from bgsnmf.solvers.cofactorisation import cofactorise
from bgsnmf.solvers.multiplicative import Factors, descend
from bgsnmf.song.drums.clustered_start import clustered_factors
from bgsnmf.song.observation import DATA_FLOOR
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram, wiener_masks
from bgsnmf.support.arrays import matmul, unit_mean
from bgsnmf.tasks.separate.method import BlockFit, Method, Recipe, Request, Sampling

WINDOW_MS = 23.22  # 1,024 samples at 44.1 kHz
SEGMENT_SECONDS = 3
SEGMENTS = 7
COMMON, INDIVIDUAL = 15, 10
ITERATIONS = 200  # of the methods that do not sample; the paper gives no figure
SCHEDULES = {
    "fast": (2, 160, 40),
    "default": (2, 800, 200),
    "best": (4, 800, 200),
}  # the paper has 1,000 sweeps
PointFit = Callable[[Array, Array, Array], tuple[Array, Array]]  # of the data, the bases and the weights


@dataclass(frozen=True)
class PaperRecipe(Recipe):
    weights: str = "laplace"
    segments: int = SEGMENTS  # of a block
    point_fit: PointFit | None = None  # None samples
    cofactorises_drums: bool = False  # whether an example of the drums is factorised along with the song

    @property
    def schedules(self) -> Any:  # type: ignore[override]
        return {} if self.point_fit else SCHEDULES

    def method(self, request: Request) -> Method:
        return Published(self, request.rate, request.drums, request.rest)


def _nmf(data: Array, bases: Array, weights: Array) -> tuple[Array, Array]:
    """Euclidean NMF of one segment."""
    sums = bases.sum(axis=1, keepdims=True)
    start = Factors((bases / sums).T, weights * sums)
    run = descend(data.T, start, jnp.ones(len(bases), bool), divergence="euclidean", iterations=ITERATIONS)
    return run.factors.atoms.T, run.factors.weights


_cofactorise = partial(cofactorise, common=COMMON, iterations=ITERATIONS)
PUBLISHED = {
    "bgs-lsm": PaperRecipe(weights="lsm"),
    "bgs-lp": PaperRecipe(),
    "bnmf": PaperRecipe(segments=1),  # it shares nothing between segments, so each is a block of its own
    "nmf": PaperRecipe(point_fit=jax.vmap(_nmf)),
    "nmpcf": PaperRecipe(point_fit=partial(_cofactorise, shared=True), cofactorises_drums=True),
    "gnmf": PaperRecipe(point_fit=partial(_cofactorise, shared=False)),
}


def two_parts(bases: Array, weights: Array) -> list[Array]:
    return [matmul(weights[:, group].mT, bases[:, group]) for group in (slice(COMMON), slice(COMMON, None))]


class Published(Method):
    def __init__(
        self, recipe: PaperRecipe, rate: int, drums: np.ndarray | None = None, rest: np.ndarray | None = None
    ) -> None:
        self.recipe = recipe
        self.stft = STFT.of(rate, WINDOW_MS, overlap=2)
        self.bands = Bands.of(self.stft)
        self.segment_frames = int(np.ceil(SEGMENT_SECONDS / self.stft.hop_seconds))
        self.segments = recipe.segments
        self.settings = ModelSettings(COMMON, INDIVIDUAL, recipe.weights)
        solos = [
            None if audio is None else self.problem(self.spectrogram(audio))[0] for audio in (drums, rest)
        ]
        self.drums = solos[0] if recipe.cofactorises_drums else None
        self.start = partial(
            clustered_factors, solos=[each.data[each.valid > 0] if each else None for each in solos]
        )

    def problem(self, spectrogram: Spectrogram) -> tuple[Problem, float]:
        """The magnitudes at mean one, and the factor that restores their level."""
        magnitudes, scale = unit_mean(np.sqrt(spectrogram.power))
        data = self.cut(magnitudes) + np.float32(DATA_FLOOR)
        valid = self.cut(np.ones(len(magnitudes)))
        return Problem(data, valid, self.settings), scale * spectrogram.peak * bool(magnitudes.any())

    def sampled_problem(self, key: Array, spectrogram: Spectrogram) -> Problem:
        return self.problem(spectrogram)[0]

    def _point_parts(self, key: Array, problem: Problem) -> list[Array]:
        own = len(problem.data)
        if self.drums:
            data, valid = (
                np.concatenate([getattr(each, name) for each in (problem, self.drums)])
                for name in ("data", "valid")
            )
            problem = replace(problem, data=data, valid=valid)
        A, S = problem.likelihood.side_by_side(problem, self.start(key, problem))
        data = problem.data * problem.valid[..., None]
        assert self.recipe.point_fit
        A, S = self.recipe.point_fit(data, A, S.at[own:, COMMON:].set(0))
        return two_parts(A[:own], S[:own])

    def fit(self, key: Array, spectrogram: Spectrogram, sampling: Sampling | None) -> BlockFit:
        problem, scale = self.problem(spectrogram)
        if sampling is None:
            return BlockFit(wiener_masks(np.stack(self._point_parts(key, problem)), 2)[0], scale)
        run = sampling.run(
            key,
            problem,
            PublishedGibbs(),
            lambda key: state_around(problem, self.start(key, problem)),
            scale,
        )
        return BlockFit(
            wiener_masks(np.stack([run.means["common"], run.means["individual"]]), 2)[0], scale, 2, run
        )
