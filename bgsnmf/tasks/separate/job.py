"""The job `separate`: its settings, and its work on each block."""

import hashlib
import itertools
from dataclasses import asdict, dataclass
from typing import Any

import jax
import numpy as np

from bgsnmf import checks
from bgsnmf.audio.recording import Recording, from_array
from bgsnmf.bayes.chains import Measure
from bgsnmf.bayes.diagnostics import Diagnostics
from bgsnmf.bayes.problem import Problem, size_of
from bgsnmf.bayes.settings import Schedule
from bgsnmf.errors import InputError
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.tasks.findings import Findings
from bgsnmf.tasks.separate.collector import NAMES, Collector
from bgsnmf.tasks.separate.method import Method, Sampling
from bgsnmf.tasks.separate.published import SAMPLED, UNSAMPLED, Published
from bgsnmf.tasks.separate.shaped import Shaped
from bgsnmf.tasks.stream import PRESETS, Block, Progress, own_frames, plan

METHODS = ("bgs", *SAMPLED, *UNSAMPLED)
# (chains, draws, warmup). The published default is the paper's 1,000 sweeps.
SCHEDULES = {"fast": None, "default": (2, 30, 15), "best": (4, 70, 30)}
PUBLISHED_SCHEDULES = {"fast": (2, 160, 40), "default": (2, 800, 200), "best": (4, 800, 200)}
SEGMENTS = {"fast": 4, "default": 4, "best": 8}  # of 3 s, in one block of the method bgs
OVERLAP_SHARE = 0.06  # of a block, at least
EXAMPLE_SECONDS = 12


@dataclass(frozen=True, eq=False)
class Separate:
    """The arguments of `bgsnmf.separate`, checked. The example is an excerpt and its sample rate."""

    method: str = "bgs"
    preset: str = "default"
    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    keep_factors: int = 0
    seed: int = 0
    rhythm_example: tuple[np.ndarray, int] | None = None
    names = NAMES

    def __post_init__(self) -> None:
        checks.choice("method", self.method, METHODS)
        checks.choice("preset", self.preset, PRESETS)
        checks.seed(self.seed)
        if self.schedule is None and (self.keep_factors or {self.chains, self.draws, self.warmup} != {None}):
            raise InputError(f"{self.why_unsampled}, so it takes no chains, draws, warmup or kept factors")
        if self.rhythm_example and self.method not in ("bgs", "nmpcf"):
            raise InputError(f"a rhythm example informs the methods bgs and nmpcf, not {self.method}")

    @property
    def schedule(self) -> Schedule | None:
        usual = (SCHEDULES if self.method == "bgs" else PUBLISHED_SCHEDULES)[self.preset]
        if usual is None or self.method in UNSAMPLED:
            return None
        chains, draws, warmup = (
            a if b is None else b for a, b in zip(usual, (self.chains, self.draws, self.warmup), strict=True)
        )
        return Schedule(chains, draws, warmup, self.keep_factors)

    @property
    def why_unsampled(self) -> str:
        return (
            f"the method {self.method} does not sample"
            if self.method in UNSAMPLED
            else "the preset fast does not sample"
        )

    def describe(self) -> dict[str, Any]:
        settings = {"job": "separate", "method": self.method, "preset": self.preset, "seed": self.seed}
        if self.rhythm_example:
            audio, rate = self.rhythm_example
            settings["rhythm_example"] = {"rate": rate, "sha256": hashlib.sha256(audio.tobytes()).hexdigest()}
        return settings | (asdict(self.schedule) if self.schedule else {})

    def method_for(self, rate: int) -> Method:
        example = from_array(*self.rhythm_example) if self.rhythm_example else None
        return (
            Shaped(rate, SEGMENTS[self.preset], example)
            if self.method == "bgs"
            else Published(self.method, rate, example)
        )

    def open(self, recording: Recording, detail_seconds: float) -> "RhythmSeparator":
        return RhythmSeparator(self, recording, detail_seconds)


def example_excerpt(example: Recording) -> tuple[np.ndarray, int]:
    """The loudest stretch of a drums-only clip, with its sample rate."""
    blocks = plan(example.frames, EXAMPLE_SECONDS * example.rate, EXAMPLE_SECONDS * example.rate // 2)
    excerpt = max(
        example.spans((b.start, b.stop) for b in blocks), key=lambda span: np.abs(span).sum(dtype=float)
    )
    if not excerpt.any():
        raise InputError("the rhythm example is silent")
    return excerpt.copy(), example.rate


class RhythmSeparator:
    def __init__(self, job: Separate, recording: Recording, detail_seconds: float) -> None:
        self.job, self.schedule = job, job.schedule
        self.method = method = job.method_for(recording.rate)
        self.blocks = plan(recording.frames, method.block_samples, int(OVERLAP_SHARE * method.block_samples))
        self.collector = Collector(method, job.keep_factors, detail_seconds)
        self.keys = (jax.random.fold_in(jax.random.key(job.seed), index) for index in itertools.count())
        if self.schedule:
            self._check_storage(self.schedule)

    def _check_storage(self, schedule: Schedule) -> None:
        method = self.method
        segments = len(self.blocks) * method.segments_for(method.stft.frames(self.blocks[0].stop))
        size = (segments, method.segment_frames, len(method.bands.sizes))
        layout = Problem(jax.ShapeDtypeStruct(size, np.float32), None, method.settings)
        bases = method.settings.common + method.settings.individual
        schedule.check_storage(segments * 6 * bases, size_of(layout.site_shapes()))

    def stems(self, audio: np.ndarray, block: Block, progress: Progress) -> np.ndarray:
        method, schedule = self.method, self.schedule
        spectrogram = Spectrogram(audio, method.stft, method.bands)
        problem, scale = method.problem(spectrogram)
        own = own_frames(block, method.stft.hop, len(spectrogram.power))
        sampling = None
        if schedule:
            done, total = itertools.count(1), schedule.chains * (schedule.draws + schedule.warmup)
            measure = Measure(method.cut(own), method.bands.sizes.astype(np.float32))
            sampling = Sampling(schedule, measure, lambda: progress(next(done) / total))
        fit = method.fit(next(self.keys), problem, sampling)
        if schedule:
            self.collector.add(fit, scale, block.start / method.stft.rate, own)
        mask = fit.mask.reshape(-1, fit.mask.shape[2])[: len(own)]
        return method.stems(spectrogram, mask)

    def findings(self) -> Findings:
        if self.schedule:
            return self.collector.findings()
        return Findings(diagnostics=Diagnostics(False, f"There is no posterior: {self.job.why_unsampled}."))
