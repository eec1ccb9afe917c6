"""What every method of `separate` shares: its analysis, and what it returns for one block."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bgsnmf.bayes.kernels.base import Kernel
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, is_shared
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.bayes.reading.diagnostics import slow_sites
from bgsnmf.bayes.reading.summaries import Arrays, Draws
from bgsnmf.bayes.running.driver import WARMING_UP, Driver
from bgsnmf.bayes.running.held_shapes import with_exact_held_shapes
from bgsnmf.bayes.running.monitors import SourceMonitor
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.song.lines.line import Line
from bgsnmf.song.parameters import Parameters
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.support.arrays import pad_to


def is_block_wide(site: str) -> bool:
    return site.endswith("_bases") and is_shared(site.removesuffix("_bases"))


def _moving(problem: Problem, records: Arrays) -> Arrays:
    """Without the hyperparameters of held bases, which are drawn exactly afterwards."""
    exact = {f"{space}_{name}" for space in problem.held for name in ("shape", "rate")}
    return {site: x for site, x in records.items() if site not in exact}


class Sampling(NamedTuple):
    """How to sample one block."""

    schedule: Schedule
    monitor: SourceMonitor
    progress: Callable[[float], None]
    has_converged: Callable[[float, Arrays], bool]  # of the data's scale and the draws
    shows_posterior: bool = False  # whether the hyperparameters are kept, and so must mix too

    def run(
        self, key: Array, problem: Problem, kernel: Kernel, start: Callable[[Array], State], scale: float
    ) -> Draws:
        """The progress is that of the warm-up and the first draws, which are enough for most blocks."""
        warming = self.schedule.warmup / (self.schedule.warmup + self.schedule.draws)
        shown = 0.0

        def progress(stage: str, share: float) -> None:
            nonlocal shown
            shown = max(shown, warming * share if stage == WARMING_UP else warming + (1 - warming) * share)
            self.progress(shown)

        driver = Driver(problem, kernel, self.monitor, self.schedule, progress)
        chains = driver.warmed(key, start)
        has_converged = partial(self.has_converged, scale)
        draws = driver.sample(chains, has_converged)
        if self.shows_posterior and len(self.schedule.thinnings) > 1:

            def has_mixed(records: Arrays) -> bool:
                is_whole = len(records["total_log_likelihood"][0]) == self.schedule.draws
                return has_converged(records) and not (is_whole and slow_sites(_moving(problem, records)))

            # The stems rest on the means so far, so they do not depend on whether the posterior is kept.
            draws = driver.sample(chains, has_mixed)._replace(means=draws.means)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return draws._replace(records=with_exact_held_shapes(rng, problem, draws.records))


@dataclass(frozen=True, eq=False)
class BlockFit:
    """The rhythmic mask (segment, frame, band), and the chains if there were any."""

    mask: np.ndarray
    scale: float  # restores the level of the data that was fitted
    exponent: np.ndarray | float = 2.0  # of the ratio of the parts in the mask's odds, in each band
    chains: Draws | None = None
    evidence: State = field(default_factory=dict)  # for further stems: see `song.lines.evidence`
    valid: Any = None  # (segment, frame): which of its frames sound
    signs: Arrays = field(default_factory=dict)  # (segment, frame): see `song.drums.grade`
    factors: Callable[[], Arrays] = dict  # of a point fit: see `subspaces.BlockFactors`

    @property
    def described(self) -> Callable[[], Arrays]:
        """It gives the point fit's factors or the first chain's mean ones, and holds on to nothing else."""
        if self.chains is None:
            return self.factors
        means = self.chains.factor_means
        return partial(
            dict, {site: x[:1].copy() if is_block_wide(site) else x[0].copy() for site, x in means.items()}
        )

    @property
    def deviation(self) -> np.ndarray:
        """The mask's posterior standard deviation, to first order in the common part's share."""
        assert self.chains is not None
        share = self.chains.means["share"]
        slope = np.abs(self.exponent) * self.mask * (1 - self.mask) / np.maximum(share * (1 - share), 1e-9)
        return np.minimum(slope * self.chains.share_deviation, np.sqrt(self.mask * (1 - self.mask)))


class Method:
    """A way to fit blocks of `segments` segments. One object serves one recording, block by block."""

    stft: STFT
    bands: Bands
    segments: int
    segment_frames: int
    settings: ModelSettings

    @property
    def block_samples(self) -> int:
        return (self.segments * self.segment_frames - 1) * self.stft.hop + 1

    def segments_for(self, frames: int) -> int:
        return -(-frames // self.segment_frames)

    def cut(self, values: np.ndarray) -> np.ndarray:
        """(frames, ...) as (segment, frame, ...), padded with zeros."""
        padded = pad_to(values.astype(np.float32), self.segments_for(len(values)) * self.segment_frames)
        return padded.reshape(-1, self.segment_frames, *values.shape[1:])

    def spectrogram(self, audio: np.ndarray, opens: bool = True, closes: bool = True) -> Spectrogram:
        """Of a block that `opens` or `closes` the recording, or neither."""
        return Spectrogram(audio, self.stft, self.bands)

    def sampled_problem(self, key: Array, spectrogram: Spectrogram) -> Problem:
        """The problem whose every site can be sampled."""
        raise NotImplementedError

    def fit(self, key: Array, spectrogram: Spectrogram, sampling: Sampling | None) -> BlockFit:
        raise NotImplementedError

    def grade(self, signs: list[Arrays]) -> dict[str, Any] | None:
        """From the `signs` of each block's own frames."""
        return None

    def stems(self, spectrogram: Spectrogram, fit: BlockFit) -> np.ndarray:
        """(rhythmic, harmonic), and then any lines."""
        return spectrogram.split(fit.mask)


class Sizes(NamedTuple):
    """Those of a published method. None stands for the paper's own."""

    common: int | None = None
    individual: int | None = None
    segment_seconds: float | None = None
    window: int | None = None  # in samples, as is the hop
    hop: int | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


class Request(NamedTuple):
    """What a job asks of its method, for one recording."""

    rate: int
    preset: str
    sample: str
    lines: tuple[Line, ...]
    drums: np.ndarray | None  # an example of each source
    rest: np.ndarray | None
    parameters: Parameters
    sizes: Sizes


class Recipe(ABC):
    """A method as a user names it: what it offers, and how it is made for a recording."""

    schedules: Mapping[str, tuple[int, Any, int]] = {}  # (chains, draws, warmup) of each preset that samples
    sample_choices: tuple[str, ...] = ("all",)
    has_lines = False
    has_sizes = True
    takes_harmonic_example = True

    def usual_sample(self, preset: str) -> str:
        return "all"

    def describe(self, values: Parameters) -> dict[str, Any]:
        """What else decides its result."""
        return {}

    @abstractmethod
    def method(self, request: Request) -> Method: ...
