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
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.bayes.running.start import state_around
from bgsnmf.solvers.cofactorisation import cofactorise
from bgsnmf.solvers.multiplicative import Factors, descend
from bgsnmf.song.drums.clustered_start import clustered_factors
from bgsnmf.song.observation import DATA_FLOOR
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram, wiener_masks
from bgsnmf.support.arrays import matmul, unit_mean
from bgsnmf.support.errors import InputError
from bgsnmf.tasks.separate.method import BlockFit, Method, Recipe, Request, Sampling, Sizes

WINDOW_MS = 23.22  # 1,024 samples at 44.1 kHz
SEGMENT_SECONDS = 3
SEGMENTS = 7
COMMON, INDIVIDUAL = 15, 10
ITERATIONS = 200  # of the methods that do not sample; the paper gives no figure
# (chains, draws, warm-up). The paper has 1,000 sweeps.
SCHEDULES = {"fast": (2, 160, 40), "default": (2, 800, 200), "best": (4, 800, 200)}
# It takes the data, the bases, the weights and the common ones' number.
PointFit = Callable[..., tuple[Array, Array]]
LONGEST_HOP = 0.75  # of the window. Beyond that, a mask's edges are amplified between the frames.


@dataclass(frozen=True)
class PaperRecipe(Recipe):
    weights: str = "laplace"
    segments: int = SEGMENTS  # of a block
    point_fit: PointFit | None = None  # None samples
    cofactorises_drums: bool = False  # whether an example of the drums is factorised along with the song
    shares_bases: bool = False  # whether the point fit has one set of common bases for a whole block

    @property
    def schedules(self) -> Any:  # type: ignore[override]
        return {} if self.point_fit else SCHEDULES

    def method(self, request: Request) -> Method:
        return Published(self, request.rate, request.drums, request.rest, request.sizes)


def _nmf(data: Array, bases: Array, weights: Array) -> tuple[Array, Array]:
    """Euclidean NMF of one segment."""
    sums = bases.sum(axis=1, keepdims=True)
    start = Factors((bases / sums).T, weights * sums)
    run = descend(data.T, start, jnp.ones(len(bases), bool), divergence="euclidean", iterations=ITERATIONS)
    return run.factors.atoms.T, run.factors.weights


_cofactorise = partial(cofactorise, iterations=ITERATIONS)
PUBLISHED = {
    "bgs-lsm": PaperRecipe(weights="lsm"),
    "bgs-lp": PaperRecipe(),
    "bnmf": PaperRecipe(segments=1),  # it shares nothing between segments, so each is a block of its own
    "nmf": PaperRecipe(point_fit=lambda *arrays, common: jax.vmap(_nmf)(*arrays)),
    "nmpcf": PaperRecipe(
        point_fit=partial(_cofactorise, shared=True), cofactorises_drums=True, shares_bases=True
    ),
    "gnmf": PaperRecipe(point_fit=partial(_cofactorise, shared=False)),
}


def two_parts(bases: Array, weights: Array, common: int = COMMON) -> list[Array]:
    return [matmul(weights[:, group].mT, bases[:, group]) for group in (slice(common), slice(common, None))]


def _stft(rate: int, sizes: Sizes) -> STFT:
    size = sizes.window or STFT.of(rate, WINDOW_MS, overlap=2).size
    if (hop := sizes.hop or size // 2) > LONGEST_HOP * size:
        raise InputError(
            f"the hop must be at most three quarters of the window of {size:,} samples, not {hop:,}"
        )
    return STFT(rate, size, hop)


class Published(Method):
    def __init__(
        self,
        recipe: PaperRecipe,
        rate: int,
        drums: np.ndarray | None = None,
        rest: np.ndarray | None = None,
        sizes: Sizes = Sizes(),  # noqa: B008
    ) -> None:
        self.recipe = recipe
        self.segments = recipe.segments
        self.stft = _stft(rate, sizes)
        self.bands = Bands.of(self.stft)
        seconds = sizes.segment_seconds or SEGMENT_SECONDS
        self.segment_frames = int(np.ceil(seconds / self.stft.hop_seconds))
        if self.segment_frames < 2:
            raise InputError(
                f"a segment of {seconds:g} s holds only one frame, at a hop of {self.stft.hop:,} samples"
            )
        self.settings = ModelSettings(sizes.common or COMMON, sizes.individual or INDIVIDUAL, recipe.weights)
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

    def _point_fit(self, key: Array, problem: Problem) -> tuple[Array, Array]:
        """The bases and the weights of each segment, the common ones first."""
        own, common = len(problem.data), self.settings.common
        if self.drums:
            data = np.concatenate([problem.data, self.drums.data])
            problem = replace(problem, data=data, valid=np.concatenate([problem.valid, self.drums.valid]))
        A, S = problem.likelihood.side_by_side(problem, self.start(key, problem))
        data = problem.data * problem.valid[..., None]
        assert self.recipe.point_fit
        A, S = self.recipe.point_fit(data, A, S.at[own:, common:].set(0), common=common)
        return A[:own], S[:own]

    def _described(self, bases: Array, weights: Array) -> Arrays:
        """Where each segment has common bases of its own, it counts as a block."""
        common = self.settings.common
        mass = np.asarray(bases).sum(axis=2, keepdims=True)
        A = np.asarray(bases) / np.maximum(mass, 1e-30)
        S = np.asarray(weights) * mass
        return {
            "common_bases": A[: 1 if self.recipe.shares_bases else None, :common, None],
            "common_weights": S[:, :common],
            "individual_bases": A[:, common:],
            "individual_weights": S[:, common:],
        }

    def fit(self, key: Array, spectrogram: Spectrogram, sampling: Sampling | None) -> BlockFit:
        problem, scale = self.problem(spectrogram)
        if sampling is None:
            factors = self._point_fit(key, problem)
            mask = wiener_masks(np.stack(two_parts(*factors, self.settings.common)), 2)[0]
            return BlockFit(mask, scale, factors=partial(self._described, *factors))

        def start(key: Array) -> State:
            return state_around(problem, self.start(key, problem))

        run = sampling.run(key, problem, PublishedGibbs(), start, scale)
        mask = wiener_masks(np.stack([run.means["common"], run.means["individual"]]), 2)[0]
        return BlockFit(mask, scale, chains=run)
