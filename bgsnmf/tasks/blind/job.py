"""The job `blind`: learn each source's atoms from the whole recording, then fit each block.

One set of atoms serves every block, so a source keeps its identity however long it rests.
"""

import itertools
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bgsnmf import checks
from bgsnmf.arrays import bucket, pad_to, unit_mean
from bgsnmf.audio.recording import Recording
from bgsnmf.bayes.diagnostics import Diagnostics
from bgsnmf.errors import InputError
from bgsnmf.solvers import group_is
from bgsnmf.solvers.factorisation import random_atoms, random_weights
from bgsnmf.solvers.multiplicative import Factors
from bgsnmf.solvers.penalties import FrameSparsity
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram, wiener_masks
from bgsnmf.tasks.blind import solos
from bgsnmf.tasks.findings import Findings
from bgsnmf.tasks.stream import PRESETS, Block, Progress, own_frames, plan

METHODS = ("solo", "gis")
WINDOW_MS, BAND_WIDTH, TOP_HZ = 93, 0.01, 16_000
BLOCK_FRAMES, OVERLAP_FRAMES = 1024, 64
EXCERPT_SECONDS, EXCERPTS = 3, 24  # what the atoms of a long recording are learnt from
NOISE_FLOOR = 1e-5  # of the mean power: IS would otherwise fit inaudible bins as keenly as loud ones
STARTS = {"fast": 1, "default": 4, "best": 8}
ITERATIONS = 40  # of one stage
GIS_ITERATIONS = 120
# λ and a, per band: a frame's divergence and its weights both grow with the bands.
SOLO_STRENGTH, SOLO_OFFSET = 0.05, 0.01
GIS_STRENGTHS, GIS_OFFSETS = (0.003, 0.01, 0.03, 0.1, 0.3), (0.001, 0.1)
SOLO_SHARES = (0.16, 0.32)  # of the frames, over all sources: the range that the starts take as solos
ACTIVE_SHARE, ACTIVE_LEVEL = 0.05, 1e-3  # of the frame's power, and of the recording's mean
SHORTEST_SECONDS = 0.25  # of a turn, and of a rest


@dataclass(frozen=True)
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

    def __post_init__(self) -> None:
        checks.count("sources", self.sources, 2, checks.MAX_SOURCES)
        checks.count("atoms", self.atoms, 1, checks.MAX_BASES)
        checks.choice("method", self.method, METHODS)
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

    def open(self, recording: Recording, detail_seconds: float) -> "BlindSeparator":
        return BlindSeparator(self, recording)


def _padded(data: np.ndarray, at_least: int = 0) -> np.ndarray:
    return pad_to(data + np.float32(NOISE_FLOOR), bucket(max(data.shape[1], at_least), 64), axis=1)


def turns(active: np.ndarray, times: np.ndarray, end: float) -> list[tuple[float, float]]:
    """The (start, stop) of each run of active frames, in seconds, without very short turns and rests."""
    edges = np.append(times, end)[np.flatnonzero(np.diff(active, prepend=False, append=False))]
    merged: list[tuple[float, float]] = []
    for start, stop in np.minimum(edges, end).reshape(-1, 2).round(3).tolist():
        merged.append(
            (merged.pop()[0] if merged and start - merged[-1][1] < SHORTEST_SECONDS else start, stop)
        )
    return [(start, stop) for start, stop in merged if stop - start >= min(SHORTEST_SECONDS, end / 2)]


class BlindSeparator:
    def __init__(self, job: Blind, recording: Recording) -> None:
        self.job, self.seconds = job, recording.seconds
        self.stft = STFT.of(recording.rate, WINDOW_MS)
        self.bands = Bands.of(self.stft, BAND_WIDTH, TOP_HZ)
        self.groups = np.repeat(np.arange(job.sources), job.atoms)
        self.rng = np.random.default_rng(job.seed)
        self.blocks = plan(
            recording.frames, (BLOCK_FRAMES - 1) * self.stft.hop + 1, OVERLAP_FRAMES * self.stft.hop
        )
        self.levels: list[np.ndarray] = []
        self.times: list[np.ndarray] = []
        excerpts = [
            (each.power, each.peak)
            for each in map(self._spectrogram, recording.excerpts(EXCERPT_SECONDS, EXCERPTS))
        ]
        loudest = max((peak for power, peak in excerpts if power.any()), default=1.0)
        powers = [power * np.float32(min(peak / loudest, 1) ** 2) for power, peak in excerpts]
        data, scale = unit_mean(np.concatenate(powers).T)
        self.amplitude = loudest * scale**0.5  # of the recording, where the data's mean is one
        self.fits, self.penalty = (
            self._from_solos(data, powers) if job.method == "solo" else self._from_random(data)
        )
        self.statistic = group_is.ks_statistic(_padded(data), Factors(*(factor[0] for factor in self.fits)))
        self._put_in_order()

    def _spectrogram(self, audio: np.ndarray) -> Spectrogram:
        return Spectrogram(audio, self.stft, self.bands)

    def _starts(self, data: np.ndarray, atoms: np.ndarray | None = None) -> Factors:
        count, size = (
            len(atoms) if atoms is not None else self.job.starts or STARTS[self.job.preset],
            len(self.groups),
        )
        atoms = (
            np.stack([random_atoms(self.rng, data, size) for _ in range(count)]) if atoms is None else atoms
        )
        return Factors(atoms, np.stack([random_weights(self.rng, data, size) for _ in range(count)]))

    def _penalties(self, strengths: tuple[float, ...], offsets: tuple[float, ...]) -> list[FrameSparsity]:
        job, bands = self.job, len(self.bands.sizes)
        return [
            FrameSparsity(self.groups, strength, offset)
            for strength, offset in itertools.product(
                [bands * each for each in strengths] if job.sparsity is None else [job.sparsity],
                [bands * each for each in offsets] if job.offset is None else [job.offset],
            )
        ]

    def _descend(self, data: np.ndarray, starts: Factors, penalty: FrameSparsity, *, learn: bool) -> Factors:
        free = np.ones(len(self.groups), bool) if learn else None
        run = group_is.descend_all(
            data, starts, free, (penalty,), iterations=ITERATIONS, exponent=self.job.exponent
        )
        return Factors(*map(np.array, run.factors))

    def _from_random(self, data: np.ndarray) -> tuple[Factors, FrameSparsity]:
        """The paper's way: the best of several random starts, and the (a, λ) of least KS statistic."""
        padded, penalties = _padded(data), self._penalties(GIS_STRENGTHS, GIS_OFFSETS)
        best = group_is.choose(padded, self._starts(padded), penalties, GIS_ITERATIONS, self.job.exponent)[0]
        return Factors(*(factor[None] for factor in best.factors)), best.penalty

    def _from_solos(self, data: np.ndarray, powers: list[np.ndarray]) -> tuple[Factors, FrameSparsity]:
        """Learn each source from its solos, fit the rest with those atoms, then let all adapt."""
        envelopes = [
            solos.envelopes(p * self.bands.sizes, self.bands.frequencies, self.stft.hop_seconds)
            for p in powers
        ]
        nearness, padded = solos.purity(np.concatenate(envelopes), self.job.sources), _padded(data)
        starts, learnt = self._starts(padded), []
        shares = np.geomspace(*SOLO_SHARES, 2 * len(starts.atoms) + 1)[1::2] / self.job.sources
        for atoms, share in zip(starts.atoms, shares, strict=True):
            alone = solos.solo_frames(nearness, share)
            frames = alone.any(axis=0)
            part = _padded(data[:, frames], at_least=padded.shape[1] // 3)
            weights = random_weights(self.rng, part, len(self.groups)) * pad_to(
                alone[self.groups][:, frames], part.shape[1], axis=1
            )
            learnt.append(
                self._descend(
                    part, Factors(atoms[None], weights[None]), FrameSparsity(self.groups, 0, 1), learn=True
                ).atoms[0]
            )
        penalty = self._penalties((SOLO_STRENGTH,), (SOLO_OFFSET,))[0]
        fits = self._descend(padded, starts._replace(atoms=np.stack(learnt)), penalty, learn=False)
        return self._descend(padded, fits, penalty, learn=True), penalty

    def _put_in_order(self) -> None:
        """Number the sources by when they play, the earliest first."""
        levels = (
            self.fits.weights.sum(axis=0)
            .reshape(self.job.sources, self.job.atoms, -1)
            .sum(axis=1, dtype=float)
        )
        centres = levels @ np.arange(levels.shape[1]) / (levels.sum(axis=1) + 1e-300)
        order = np.arange(len(self.groups)).reshape(self.job.sources, -1)[np.argsort(centres)].ravel()
        self.fits = Factors(self.fits.atoms[:, :, order], self.fits.weights[:, order])

    def stems(self, audio: np.ndarray, block: Block, progress: Progress) -> np.ndarray:
        spectrogram, fits = self._spectrogram(audio), self.fits
        level = (spectrogram.peak / self.amplitude) ** 2 if spectrogram.power.any() else 0.0
        power = spectrogram.power * np.float32(min(level, 1e12))
        if len(self.blocks) > 1:
            data = _padded(power.T)
            fits = self._descend(data, self._starts(data, np.asarray(fits.atoms)), self.penalty, learn=False)
        sources = [self.groups == j for j in range(self.job.sources)]
        powers = (
            np.stack([H[j, : len(power)].T @ W[:, j].T for j in sources]) for W, H in zip(*fits, strict=True)
        )
        masks = np.mean([wiener_masks(each) for each in powers], axis=0)
        own = own_frames(block, self.stft.hop, len(power))
        self.levels.append(((masks**2 * power) @ self.bands.sizes)[:, own])
        self.times.append((block.start / self.stft.rate + self.stft.hop_seconds * np.arange(len(own)))[own])
        return spectrogram.stems(masks)

    def findings(self) -> Findings:
        levels, times = np.concatenate(self.levels, axis=1), np.concatenate(self.times)
        total = levels.sum(axis=0)
        active = (levels > ACTIVE_SHARE * total) & (levels > ACTIVE_LEVEL * total.mean())
        return Findings(
            diagnostics=Diagnostics(False, "There is no posterior: blind makes a point estimate."),
            chosen={
                "sparsity": self.penalty.strength,
                "offset": self.penalty.offset,
                "ks_statistic": self.statistic,
            },
            activity={
                name: turns(on, times, self.seconds) for name, on in zip(self.job.names, active, strict=True)
            },
        )
