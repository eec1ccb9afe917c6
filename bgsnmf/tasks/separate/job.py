"""The job `separate`: its settings, and its work on each block."""

import itertools
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from bgsnmf.audio.recording import Recording
from bgsnmf.bayes.model.problem import Problem, size_of
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.bayes.running.monitors import SourceMonitor
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.song import parameters
from bgsnmf.song.drums.posterior import HELD_WORDS
from bgsnmf.song.lines.line import LINES, Line
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.tasks.findings import Findings
from bgsnmf.tasks.separate.collector import NAMES, Collector, watched_cells
from bgsnmf.tasks.separate.examples import Example
from bgsnmf.tasks.separate.method import Method, Recipe, Request, Sampling, Sizes
from bgsnmf.tasks.separate.published import PUBLISHED
from bgsnmf.tasks.separate.song_method import SongRecipe
from bgsnmf.tasks.separate.subspaces import BlockFactors, joined_subspaces
from bgsnmf.tasks.stream import PRESETS, Block, Progress, Synthesis, own_frames, plan_sounding

METHODS: dict[str, Recipe] = {"bgs": SongRecipe(), **PUBLISHED}
# With draws="auto" a chain stores this many. Its cap in sweeps is that times the most thinning.
AUTO_DRAWS, MOST_THINNING = 120, {"weights": 24, "common": 3, "all": 6}
SIZE_LIMITS = {
    "common": (1, checks.MAX_BASES),
    "individual": (1, checks.MAX_BASES),
    "window": (16, 2**16),
    "hop": (4, 2**16),
}
LONGEST_SEGMENT = 120  # seconds
OVERLAP_SHARE = 0.06  # of a block, at least


@dataclass(frozen=True, eq=False, kw_only=True)
class Separate:
    """The arguments of `bgsnmf.separate`, checked."""

    method: str = "bgs"
    preset: str = "default"
    chains: int | None = None
    draws: int | str | None = None
    warmup: int | None = None
    keep_factors: int = 0
    seed: int = 0
    rhythm_example: Example | None = None
    bass: bool = False
    sample: str | None = None
    harmonic_example: Example | None = None
    vocals: bool = False
    sizes: Sizes = Sizes()  # noqa: RUF009
    # They are read where the job is made, so that a cluster's workers use the caller's.
    song_parameters: parameters.Parameters = field(default_factory=parameters.current)

    def __post_init__(self) -> None:
        checks.choice("method", self.method, METHODS)
        checks.choice("preset", self.preset, PRESETS)
        checks.seed(self.seed)
        checks.draws(1 if self.draws is None else self.draws)
        checks.choice("sample", self.sampled, self.recipe.sample_choices)
        if self.lines and not self.recipe.has_lines:
            raise InputError(f"only the method bgs gives a {self.lines[0].name} stem, not {self.method}")
        for name, value in self.sizes.given.items():
            if not self.recipe.has_sizes:
                raise InputError(
                    f"the method {self.method} has no {name} to set; only the paper's methods have"
                )
            if name in SIZE_LIMITS:
                checks.count(name, value, *SIZE_LIMITS[name])
            elif checks.amount(name, value, positive=True) > LONGEST_SEGMENT:
                raise InputError(f"{name} must be at most {LONGEST_SEGMENT}, not {value!r}")
        asks_for_chains = (self.chains, self.draws, self.warmup, self.sample) != (None,) * 4
        if self.schedule is None and (self.keep_factors or asks_for_chains):
            raise InputError(
                f"{self.why_unsampled}, so it takes no chains, draws, warmup, sample or kept factors"
            )
        if self.harmonic_example and not self.recipe.takes_harmonic_example:
            raise InputError(f"a harmonic example starts the paper's methods, not {self.method}")

    @property
    def recipe(self) -> Recipe:
        return METHODS[self.method]

    @property
    def lines(self) -> tuple[Line, ...]:
        """Each has a setting of its own name."""
        return tuple(line for line in LINES if getattr(self, line.name))

    @property
    def names(self) -> tuple[str, ...]:
        return (*NAMES, *(line.name for line in self.lines))

    @property
    def sampled(self) -> str:
        return self.sample or self.recipe.usual_sample(self.preset)

    @property
    def schedule(self) -> Schedule | None:
        usual = self.recipe.schedules.get(self.preset)
        if usual is None:
            return None
        given: tuple[Any, ...] = self.chains, self.draws, self.warmup
        chains, draws, warmup = (a if b is None else b for a, b in zip(usual, given, strict=True))
        if draws != "auto":
            return Schedule(chains, draws, warmup, self.keep_factors)
        # One chain cannot show that it has converged, so it does not go on.
        return Schedule(
            chains, AUTO_DRAWS, warmup, self.keep_factors, MOST_THINNING[self.sampled] if chains != 1 else 1
        )

    @property
    def why_unsampled(self) -> str:
        what = "the preset fast" if self.recipe.schedules else f"the method {self.method}"
        return f"{what} does not sample"

    def describe(self) -> dict[str, Any]:
        settings: dict[str, Any] = {
            "job": "separate",
            "method": self.method,
            "preset": self.preset,
            "seed": self.seed,
        }
        examples = {"rhythm_example": self.rhythm_example, "harmonic_example": self.harmonic_example}
        settings |= {name: each.describe() for name, each in examples.items() if each}
        if schedule := self.schedule:
            settings |= {
                name: getattr(schedule, name) for name in ("chains", "draws", "warmup", "keep_factors")
            }
            settings |= {"sample": self.sampled} | ({"draws": "auto"} if schedule.most_thinning > 1 else {})
        settings |= self.recipe.describe(self.song_parameters) | self.sizes.given
        return settings | {line.name: line in self.lines for line in LINES}

    def method_for(self, recording: Recording) -> Method:
        drums, rest = (
            each.samples(recording) if each else None for each in (self.rhythm_example, self.harmonic_example)
        )
        request = Request(
            recording.rate,
            self.preset,
            self.sampled,
            self.lines,
            drums,
            rest,
            self.song_parameters,
            self.sizes,
        )
        return self.recipe.method(request)

    def open(self, recording: Recording, detail_seconds: float, posterior: bool = False) -> "RhythmSeparator":
        return RhythmSeparator(self, recording, detail_seconds, posterior)


class RhythmSeparator:
    def __init__(self, job: Separate, recording: Recording, detail_seconds: float, posterior: bool) -> None:
        self.job, self.schedule = job, job.schedule
        self.method = method = job.method_for(recording)
        self.blocks = plan_sounding(
            recording, method.block_samples, int(OVERLAP_SHARE * method.block_samples)
        )
        self.collector = Collector(method, job.keep_factors, detail_seconds, posterior)
        self.keys = (jax.random.fold_in(jax.random.key(job.seed), index) for index in itertools.count())
        self.signs: list[dict[str, np.ndarray]] = []
        self.detail_seconds = detail_seconds
        self.factors = list[BlockFactors]()
        if self.schedule:
            self._check_storage(self.schedule)

    def _check_storage(self, schedule: Schedule) -> None:
        method = self.method
        frames = method.stft.frames(self.blocks[0].stop - self.blocks[0].start)
        segments = len(self.blocks) * method.segments_for(frames)
        size = (segments, method.segment_frames, len(method.bands.sizes))
        layout = Problem(jax.ShapeDtypeStruct(size, np.float32), None, method.settings)
        bases = sum(method.settings.sizes.values())
        schedule.check_storage(segments * 6 * bases, size_of(layout.site_shapes()))

    def fit(self, audio: np.ndarray, block: Block, progress: Progress) -> Synthesis:
        method, schedule = self.method, self.schedule
        spectrogram = method.spectrogram(audio, block.first == block.start, block.last == block.stop)
        own = own_frames(block, method.stft.hop, method.stft.frames(len(audio)))
        sampling = None
        if schedule:
            monitor = SourceMonitor(
                method.cut(own), method.bands.sizes.astype(np.float32), watched_cells(method, own)
            )
            has_converged = partial(self.collector.has_converged, -(-len(own) // method.segment_frames))
            sampling = Sampling(schedule, monitor, progress, has_converged, self.collector.posterior)
        fit = method.fit(next(self.keys), spectrogram, sampling)
        start = block.start / method.stft.rate
        if schedule:
            self.collector.add(fit, start, own)
        if start < self.detail_seconds:
            times = start + method.stft.hop_seconds * np.arange(len(own))
            self.factors.append(BlockFactors(fit.described, fit.scale, times, own))
        self.signs.append({name: values.ravel()[: len(own)][own] for name, values in fit.signs.items()})
        return partial(method.stems, spectrogram, fit)

    def findings(self) -> Findings:
        found: dict[str, Any] = {"diagnostics": Diagnostics.of(Status.NO_POSTERIOR, self.job.why_unsampled)}
        if self.schedule:
            found = dict(vars(self.collector.findings()))  # `replace` would build the posterior
            if held := HELD_WORDS[self.job.sampled]:
                note = f"The posterior is conditional on {held}, held at the point fit."
                found["diagnostics"] = found["diagnostics"].noting(note)
        grade = self.method.grade(self.signs)
        start = self.blocks[0].start / self.method.stft.rate
        grade = grade and grade | {"times": [start + time for time in grade["times"]]}
        found |= {"grade": grade, "song_parameters": self.job.song_parameters}
        if self.factors:
            found["subspaces"] = partial(joined_subspaces, self.factors, self.method.bands.frequencies)
        return Findings(**found)
