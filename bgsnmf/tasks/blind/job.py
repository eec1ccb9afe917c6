"""The job `blind`: learn each source's atoms from the whole recording, then fit each block."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from bgsnmf.audio.recording import Recording
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.solvers.multiplicative import Factors
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.support import checks
from bgsnmf.support.arrays import unit_mean
from bgsnmf.support.errors import InputError
from bgsnmf.tasks.activity import loud_turns
from bgsnmf.tasks.blind.gis import Gis
from bgsnmf.tasks.blind.learner import Heard, Learner
from bgsnmf.tasks.blind.solo import Solo
from bgsnmf.tasks.findings import Findings, Subspace
from bgsnmf.tasks.stream import PRESETS, Block, Progress, Synthesis, own_frames, plan

METHODS: dict[str, Any] = {"solo": Solo, "gis": Gis}
WINDOW_MS, BAND_WIDTH, TOP_HZ = 93, 0.01, 16_000
BLOCK_FRAMES, OVERLAP_FRAMES = 1024, 64
EXCERPT_SECONDS, EXCERPTS = 3, 24  # what the atoms of a long recording are learnt from
STARTS = {"fast": 1, "default": 4, "best": 8}


@dataclass(frozen=True, kw_only=True)
class Blind:
    """The arguments of `bgsnmf.blind`, checked."""

    sources: int = 2
    method: str = "solo"
    preset: str = "default"
    atoms: int = 10
    sparsity: float | None = None
    offset: float | None = None
    exponent: float = 1.0
    starts: int | None = None
    seed: int = 0
    start: str = "warm"

    def __post_init__(self) -> None:
        checks.count("sources", self.sources, 2, checks.MAX_SOURCES)
        checks.count("atoms", self.atoms, 1, checks.MAX_BASES)
        checks.choice("method", self.method, METHODS)
        checks.choice("start", self.start, ("warm", "random") if self.method == "gis" else ("warm",))
        checks.choice("preset", self.preset, PRESETS)
        checks.count("starts", 1 if self.starts is None else self.starts, 1, checks.MAX_CHAINS)
        checks.amount("sparsity", self.sparsity or 0)
        checks.amount("offset", 1 if self.offset is None else self.offset, positive=True)
        checks.seed(self.seed)
        if self.exponent not in (0.5, 1):
            raise InputError(f"exponent must be 0.5 or 1, not {self.exponent!r}")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"source{number + 1}" for number in range(self.sources))

    def describe(self) -> dict[str, Any]:
        return {"job": "blind", **asdict(self)}

    def open(self, recording: Recording, detail_seconds: float, posterior: bool = False) -> "BlindSeparator":
        return BlindSeparator(self, recording, detail_seconds)


def analysis(rate: int) -> tuple[STFT, Bands]:
    stft = STFT.of(rate, WINDOW_MS)
    return stft, Bands.of(stft, BAND_WIDTH, TOP_HZ)


def hear(recording: Recording) -> tuple[Heard, float]:
    """Also return the amplitude at which the power is one."""
    stft, bands = analysis(recording.rate)
    excerpts = []
    for audio in recording.excerpts(EXCERPT_SECONDS, EXCERPTS):
        view = Spectrogram(audio, stft, bands)
        loudest_channel = int(np.abs(audio).sum(axis=0).argmax())
        excerpts.append((view.power, bands.pool(np.abs(view.spectrum(loudest_channel)) ** 2), view.peak))
    loudest = max((peak for power, _, peak in excerpts if power.any()), default=1.0)
    powers = [power * np.float32(min(peak / loudest, 1) ** 2) for power, _, peak in excerpts]
    singles = [power * np.float32(min(peak / loudest, 1) ** 2) for _, power, peak in excerpts]
    scale = unit_mean(np.concatenate(powers))[1]
    powers = [power / np.float32(scale) for power in powers]
    return Heard(powers, np.concatenate(singles), bands, stft.hop_seconds), loudest * scale**0.5


class BlindSeparator:
    def __init__(self, job: Blind, recording: Recording, detail_seconds: float) -> None:
        self.job = job
        self.seconds = recording.seconds
        self.stft, self.bands = analysis(recording.rate)
        self.blocks = plan(
            recording.frames, (BLOCK_FRAMES - 1) * self.stft.hop + 1, OVERLAP_FRAMES * self.stft.hop
        )
        self.levels: list[np.ndarray] = []
        self.times: list[np.ndarray] = []
        self.detail_seconds = detail_seconds
        self.factors = list[Factors]()
        heard, self.amplitude = hear(recording)
        self.learner: Learner = METHODS[job.method](
            job, heard, job.starts or STARTS[job.preset], np.random.default_rng(job.seed)
        )
        self.statistic = heard.ks_statistic(self.learner.levels.sum(axis=0))
        levels = self.learner.levels.sum(axis=2, dtype=float)
        # The earliest first.
        self.order = np.argsort(levels @ np.arange(levels.shape[1]) / (levels.sum(axis=1) + 1e-300))

    def fit(self, audio: np.ndarray, block: Block, progress: Progress) -> Synthesis:
        spectrogram = Spectrogram(audio, self.stft, self.bands)
        level = (spectrogram.peak / self.amplitude) ** 2 if spectrogram.power.any() else 0.0
        power = spectrogram.power * np.float32(min(level, 1e12))
        masks, factors = self.learner.fit(power if len(self.blocks) > 1 else None)
        masks = masks[self.order]
        own = own_frames(block, self.stft.hop, len(power))
        if block.start < self.detail_seconds * self.stft.rate:
            self.factors.append(factors._replace(weights=factors.weights[:, own]))
        self.levels.append(((masks**2 * power) @ self.bands.sizes)[:, own])
        self.times.append((block.start / self.stft.rate + self.stft.hop_seconds * np.arange(len(own)))[own])
        return partial(spectrogram.stems, masks)

    def _subspaces(self, times: np.ndarray) -> dict[str, Subspace]:
        atoms = np.asarray(self.factors[0].atoms).T.reshape(self.job.sources, 1, -1, 1, len(self.bands.sizes))
        weights = np.hstack([each.weights for each in self.factors]) * self.amplitude**self.learner.power
        weights = weights.reshape(self.job.sources, self.job.atoms, -1)
        hz = self.bands.frequencies
        return {
            name: Subspace(atoms[k], weights[k], hz, times[: weights.shape[2]])
            for name, k in zip(self.job.names, self.order, strict=True)
        }

    def findings(self) -> Findings:
        levels = np.concatenate(self.levels, axis=1)
        times = np.concatenate(self.times)
        return Findings(
            diagnostics=Diagnostics.of(Status.NO_POSTERIOR, "blind makes a point estimate"),
            chosen={
                "sparsity": self.learner.penalty.strength,
                "offset": self.learner.penalty.offset,
                "ks_statistic": self.statistic,
            },
            subspaces=self._subspaces(times) if self.factors else None,
            activity=dict(zip(self.job.names, loud_turns(levels, times, self.seconds), strict=True)),
        )
