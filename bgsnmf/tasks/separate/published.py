"""The two models of Chien and Hsieh (2013) and their four baselines, at the paper's settings."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.kernels.gibbs import PublishedGibbs
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.bayes.running.start import with_hyperparameters
from bgsnmf.solvers.cofactorisation import cofactorise
from bgsnmf.solvers.multiplicative import Factors, descend
from bgsnmf.song.clustered_start import clustered_factors
from bgsnmf.song.observation import DATA_FLOOR
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram, wiener_masks
from bgsnmf.support.arrays import matmul, unit_mean
from bgsnmf.tasks.separate.method import BlockFit, Method, Sampling

WINDOW_MS = 23.22  # 1,024 samples at 44.1 kHz
SEGMENT_SECONDS = 3
SEGMENTS = 7
COMMON, INDIVIDUAL = 15, 10
ITERATIONS = 200  # of the methods that do not sample; the paper gives no figure
SAMPLED = ("bgs-lsm", "bgs-lp", "bnmf")
UNSAMPLED = ("nmf", "nmpcf", "gnmf")


def _nmf(data: Array, bases: Array, weights: Array) -> tuple[Array, Array]:
    """Euclidean NMF of one segment."""
    sums = bases.sum(axis=1, keepdims=True)
    start = Factors((bases / sums).T, weights * sums)
    run = descend(data.T, start, jnp.ones(len(bases), bool), divergence="euclidean", iterations=ITERATIONS)
    return run.factors.atoms.T, run.factors.weights


def two_parts(bases: Array, weights: Array) -> list[Array]:
    return [matmul(weights[:, group].mT, bases[:, group]) for group in (slice(COMMON), slice(COMMON, None))]


class Published(Method):
    def __init__(
        self, name: str, rate: int, drums: np.ndarray | None = None, rest: np.ndarray | None = None
    ) -> None:
        self.name = name
        self.stft = STFT.of(rate, WINDOW_MS, overlap=2)
        self.bands = Bands.of(self.stft)
        self.segment_frames = int(np.ceil(SEGMENT_SECONDS / self.stft.hop_seconds))
        # BNMF shares nothing between segments, so each is a block of its own.
        self.segments = 1 if name == "bnmf" else SEGMENTS
        self.settings = ModelSettings(COMMON, INDIVIDUAL, "lsm" if name == "bgs-lsm" else "laplace")
        solos = [
            None if audio is None else self.problem(self.spectrogram(audio))[0] for audio in (drums, rest)
        ]
        self.drums = solos[0] if name == "nmpcf" else None  # it factorises them along with the song
        self.start = partial(
            clustered_factors, solos=[each.data[each.valid > 0] if each else None for each in solos]
        )

    def problem(self, spectrogram: Spectrogram) -> tuple[Problem, float]:
        """The magnitudes at mean one, and the factor that restores their level."""
        magnitudes, scale = unit_mean(np.sqrt(spectrogram.power))
        data, valid = self.cut(magnitudes) + np.float32(DATA_FLOOR), self.cut(np.ones(len(magnitudes)))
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
        if self.name == "nmf":
            A, S = jax.vmap(_nmf)(data, A, S)
        else:
            S = S.at[own:, COMMON:].set(0)
            A, S = cofactorise(data, A, S, common=COMMON, shared=self.name == "nmpcf", iterations=ITERATIONS)
        return two_parts(A[:own], S[:own])

    def fit(self, key: Array, spectrogram: Spectrogram, sampling: Sampling | None) -> BlockFit:
        problem, scale = self.problem(spectrogram)
        if sampling is None:
            return BlockFit(wiener_masks(np.stack(self._point_parts(key, problem)), 2)[0], scale)
        run = sampling.run(
            key,
            problem,
            PublishedGibbs(),
            lambda key: with_hyperparameters(problem, self.start(key, problem)),
            scale,
        )
        return BlockFit(
            wiener_masks(np.stack([run.means["common"], run.means["individual"]]), 2)[0], scale, 2, run
        )
