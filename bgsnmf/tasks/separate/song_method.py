"""The default method: the song model's point fits and posterior, its masks, and the low band's refinement."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from bgsnmf.bayes.model.likelihoods.shaped import ShapedGaussian
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.reading.summaries import Arrays, describe_factors
from bgsnmf.song import edges, grid, parameters
from bgsnmf.song.drums import grade, mask, posterior
from bgsnmf.song.drums.low_band import refined
from bgsnmf.song.drums.point_fit import PointFit, point_fit
from bgsnmf.song.lines.evidence import of_the_model
from bgsnmf.song.lines.line import Line
from bgsnmf.song.lines.stems import with_lines
from bgsnmf.song.observation import Observation, observe
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.support.compiling import entry, tuned_jit
from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.separate.method import BlockFit, Method, Recipe, Request, Sampling, is_block_wide

_point_fit = tuned_jit(point_fit, static_argnames="alone")
_describe_factors = tuned_jit(describe_factors)
_evidence = tuned_jit(of_the_model)


@tuned_jit
def _odds(
    p: parameters.Parameters,
    problem: Problem,
    at: grid.Grid,
    parts: State,
    cues: State,
    example: Array | None,
) -> Array:
    return mask.drum_odds(p, problem, at, mask.drum_cues(problem, at, parts, cues), example)


@entry
def _described(problem: Problem, factors: State) -> Arrays:
    described = jax.device_get(_describe_factors(problem, factors))
    return {site: x[None] if is_block_wide(site) else x for site, x in described.items()}


class Effort(NamedTuple):
    segments: int  # of 3 s, in one block
    fits: int  # point fits, whose masks are averaged with the posterior's


EFFORTS = {"fast": Effort(4, 1), "default": Effort(4, 2), "best": Effort(4, 6)}
SCHEDULES = {"default": (4, "auto", 40), "best": (4, "auto", 60)}
SAMPLES = {"fast": "weights", "default": "weights", "best": "common"}


class SongMethod(Method):
    segment_frames = grid.SEGMENT_FRAMES
    settings = grid.SETTINGS

    def __init__(
        self,
        rate: int,
        effort: Effort,
        sample: str,
        lines: tuple[Line, ...] = (),
        example: np.ndarray | None = None,
        values: parameters.Parameters | None = None,
    ) -> None:
        (self.segments, self.fits), self.sample, self.lines = effort, sample, lines
        self.stft, self.bands = grid.analysis(rate)
        # Random starts alone end in nearly one fit, so each point fit has other knots and pitches.
        self.grids = [grid.Grid.of(self.bands, number / self.fits) for number in range(self.fits)]
        self.grid, self.p = self.grids[0], values or parameters.current()
        for line in lines:
            self.p = line.constants(self.p)
        self.example = self.kit = self.kit_power = None
        if example is not None:
            self.example = example[: self.block_samples]
            seen = self._observe(self.spectrogram(self.example))
            fit = _point_fit(self.p, jax.random.key(0), seen, self.grid, alone=True)
            self.kit = fit.factors["common_bases"]
            self.kit_power = grid.frame_mean(seen.problem.data**2, seen.problem.valid)

    def segments_for(self, frames: int) -> int:
        """Always a whole block: every recording at one sample rate then shares compiled code."""
        return self.segments

    def spectrogram(self, audio: np.ndarray, opens: bool = True, closes: bool = True) -> Spectrogram:
        sides = zip((edges.preceding, edges.continued), (opens, closes), strict=True)
        beyond = [extend(audio, self.stft.rate, self.stft.size * wanted) for extend, wanted in sides]
        return Spectrogram(audio, self.stft, self.bands, *beyond)

    def _observe(self, spectrogram: Spectrogram) -> Observation:
        return observe(spectrogram.spectra(), self.bands, self.segments)

    def point_fit(self, seen: Observation, key: Array, number: int = 0) -> PointFit:
        return jax.block_until_ready(_point_fit(self.p, key, seen, self.grids[number], self.kit))

    def sampled_problem(self, key: Array, spectrogram: Spectrogram) -> Problem:
        seen = self._observe(spectrogram)
        return posterior.sampled_problem(seen.problem, self.point_fit(seen, key), self.grid.sizes, "all")[0]

    def fit(self, key: Array, spectrogram: Spectrogram, sampling: Sampling | None) -> BlockFit:
        seen = self._observe(spectrogram)
        key, *keys = jax.random.split(key, self.fits + 1)
        fits = thread_map(lambda number: self.point_fit(seen, keys[number], number), range(self.fits))
        problem, run = seen.problem, None
        scale = seen.scale * spectrogram.peak
        members = [(fit.parts, fit.cues) for fit in fits]
        if sampling:
            sampled, kernel, state = posterior.sampled_problem(problem, fits[0], self.grid.sizes, self.sample)
            start = partial(posterior.scattered, problem=sampled, state=state)
            run = sampling.run(key, sampled, kernel, start, scale)
            members.append(
                ({space: jnp.asarray(run.means[space]) for space in problem.subspaces}, fits[0].cues)
            )
        odds = np.stack([_odds(self.p, problem, self.grid, *member, self.kit_power) for member in members])
        drums = expit(odds.mean(axis=0))
        evidence = _evidence(problem, fits[0], drums) if self.lines else {}
        signs = grade.signs(self.grid, problem.data * np.float64(scale), drums, fits[0].parts)
        exponent = np.asarray(self.grid.profile(self.p["mask.ratio"]))
        # What the factors need of the fit. The arrays with a value for each bin are not kept.
        likelihood = ShapedGaussian(replace(fits[0].shape, precision=jnp.ones(())), None)
        factors = partial(_described, replace(problem, data=None, likelihood=likelihood), fits[0].factors)
        return BlockFit(drums, scale, exponent, run, evidence, problem.valid, signs, factors)

    def grade(self, signs: list[Arrays]) -> dict[str, Any]:
        joined = {name: np.concatenate([each[name] for each in signs]) for name in signs[0]}
        return grade.graded(self.p, joined, self.stft.hop_seconds)

    def drums_and_rest(self, spectrogram: Spectrogram, fit: BlockFit) -> np.ndarray:
        return refined(self.p, spectrogram.split(fit.mask), self.stft.rate, self.block_samples, self.example)

    def stems(self, spectrogram: Spectrogram, fit: BlockFit) -> np.ndarray:
        stems = self.drums_and_rest(spectrogram, fit)
        if not self.lines:
            return stems
        return with_lines(
            self.p, self.grid, self.lines, spectrogram, stems, fit.evidence, fit.valid, fit.scale
        )


class SongRecipe(Recipe):
    schedules = SCHEDULES
    sample_choices = tuple(posterior.HELD)
    has_lines = True
    has_sizes = False  # its constants are fitted for one set of them
    takes_harmonic_example = False

    def usual_sample(self, preset: str) -> str:
        return SAMPLES[preset]

    def describe(self, values: parameters.Parameters) -> dict[str, Any]:
        return parameters.describe(values)

    def method(self, request: Request) -> Method:
        effort = EFFORTS[request.preset]
        return SongMethod(
            request.rate, effort, request.sample, request.lines, request.drums, request.parameters
        )
