"""The job `extract`: its settings, and its work on each block."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from bgsnmf.audio.recording import Recording
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.song import parameters
from bgsnmf.spectral.features import Analysis
from bgsnmf.spectral.wiener import Spectrogram, dc_offset, wiener_masks
from bgsnmf.support import checks
from bgsnmf.support.arrays import unit_mean
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.extract import learning, levels
from bgsnmf.tasks.extract.dictionary import Dictionary, joined
from bgsnmf.tasks.extract.fitting import Atoms, Fitter
from bgsnmf.tasks.extract.marks import Mark, check_marks, clips_of, enforce
from bgsnmf.tasks.extract.memory import remembered
from bgsnmf.tasks.extract.methods import DEFAULT, RECIPES
from bgsnmf.tasks.extract.ranking import top_examples
from bgsnmf.tasks.extract.sources import Clip, Finder, Source, check_names
from bgsnmf.tasks.findings import Findings
from bgsnmf.tasks.stream import PRESETS, Block, Progress, Synthesis, own_frames, plan

BACKGROUND, REST = "background", "rest"  # the stem for all else, where it was asked for and where not
BLOCK_FRAMES, OVERLAP_FRAMES = 512, 32
LOWEST_COVER_HZ = 2000  # below this, a dictionary says too little about a wider mixture
RANKED_SECONDS = 60  # of the mixture, for pre-selection


@entry
def learn_source(
    clips: list[Clip],
    method: str,
    atoms: int | None,
    seed: int,
    notices: list[str],
    mixture: Recording | None,
    analysis: Analysis | None = None,
) -> Dictionary:
    """Learn from the clips that suit the mixture, if there is one."""
    recipe = RECIPES[checks.choice("method", method, RECIPES)]
    analysis = analysis or recipe.analysis
    rate = learning.learning_rate(clips, mixture.rate if mixture else None)
    clips = learning.fit_clips(clips, rate, notices.append)
    if recipe.ranking:
        if mixture is None:
            raise InputError(f"the method {method} ranks the examples against a mixture; give one")
        clips = top_examples(
            clips,
            np.concatenate(list(mixture.excerpts(RANKED_SECONDS / 6, 6))),
            mixture.rate,
            recipe.ranking,
            analysis,
        )
    return remembered(clips, method, analysis, rate, atoms, checks.seed(seed), notices.append)


@dataclass(frozen=True, eq=False)
class Extract:
    """The arguments of `bgsnmf.extract`, checked, with the examples found."""

    sources: dict[str, Source]
    background: bool = False
    method: str | None = None
    preset: str = "default"
    sparsity: float | None = None
    gamma: float | None = None
    atoms: int | None = None
    seed: int = 0
    exponent: float | None = None
    notices: tuple[str, ...] = field(default=(), kw_only=True)
    marks: tuple[Mark, ...] = field(default=(), kw_only=True)
    level_weights: np.ndarray = field(
        default_factory=lambda: parameters.load(levels.FILE)["weights"], kw_only=True
    )
    _learnt: dict[int, tuple[list[Dictionary], list[str]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        saved = self._saved
        recipe = RECIPES[checks.choice("method", self.method_name, RECIPES)]
        for name, dictionary in saved.items():
            if dictionary.method not in RECIPES or RECIPES[dictionary.method].kind != recipe.kind:
                raise InputError(
                    f"the dictionary of {name!r} was learnt with the method {dictionary.method!r} and "
                    f"does not suit {self.method_name!r}; learn it again with that method"
                )
        if len({dictionary.analysis for dictionary in saved.values()}) > 1:
            raise InputError(
                f"the dictionaries of {', '.join(saved)} differ in their analysis; learn them again"
            )
        checks.choice("preset", self.preset, PRESETS)
        checks.seed(self.seed)
        if self.exponent not in (None, 0.5, 1):
            raise InputError(f"exponent must be 0.5 or 1, not {self.exponent!r}")
        if self.atoms is not None:
            checks.count("atoms", self.atoms, 1, checks.MAX_ATOMS)
        for name, applies in (("sparsity", any(recipe.strengths)), ("gamma", recipe.groups)):
            if getattr(self, name) is not None:
                checks.amount(name, getattr(self, name))
                if not applies:
                    raise InputError(f"the method {self.method_name} has no {name} to set")

    @classmethod
    def of(
        cls,
        wanted: list[tuple[str, Any]],
        finder: Finder,
        background: bool,
        method: str | None,
        *settings: Any,
        marks: Sequence[Mark] = (),
    ) -> "Extract":
        """Check the names, then look for each source's examples. `settings` are the further fields."""
        given = [name for name, _ in wanted]
        only_marked = [name for name in dict.fromkeys(mark.source for mark in marks) if name not in given]
        _check_sources(given + only_marked, background)
        check_marks(marks)
        if method is not None:
            checks.choice("method", method, RECIPES)
        sources: dict[str, Source] = {name: finder.source(name, examples) for name, examples in wanted} | {
            name: [] for name in only_marked
        }
        return cls(
            sources,
            background,
            method,
            *settings,
            notices=tuple(finder.notices),
            marks=tuple(dict.fromkeys(marks)),
        )

    @property
    def _saved(self) -> dict[str, Dictionary]:
        return {name: source for name, source in self.sources.items() if isinstance(source, Dictionary)}

    @property
    def method_name(self) -> str:
        """As given, or that of the saved dictionaries, or the default."""
        return self.method or next((dictionary.method for dictionary in self._saved.values()), DEFAULT)

    @property
    def names(self) -> tuple[str, ...]:
        return _stem_names(list(self.sources), self.background)

    def describe(self) -> dict[str, Any]:
        digests = {
            name: [source._digest()] if isinstance(source, Dictionary) else [clip.digest for clip in source]
            for name, source in self.sources.items()
        }
        settings = {
            name: getattr(self, name)
            for name in ("background", "preset", "sparsity", "gamma", "atoms", "seed", "exponent")
        }
        return {
            "job": "extract",
            "method": self.method_name,
            **settings,
            "sources": list(self.sources),
            "example_sha256": digests,
        } | ({"marks": self.stretches} if self.marks else {})

    @property
    def stretches(self) -> dict[str, list[tuple[float, float]]]:
        """The marks of each source that has any."""
        return {
            mark.source: [each[1:] for each in self.marks if each.source == mark.source]
            for mark in self.marks
        }

    def dictionaries(
        self, recording: Recording, marked: dict[Mark, Clip]
    ) -> tuple[list[Dictionary], list[str]]:
        """One for each source, with any notices.

        Without marks, they are learnt once for each rate in a batch.
        """
        if recording.rate in self._learnt and not (marked or RECIPES[self.method_name].ranking):
            return self._learnt[recording.rate]
        analysis, notices = (
            next((dictionary.analysis for dictionary in self._saved.values()), None),
            list[str](),
        )

        def learnt(source: Source) -> Dictionary:
            if isinstance(source, Dictionary):
                return source
            return learn_source(source, self.method_name, self.atoms, self.seed, notices, recording, analysis)

        dictionaries = []
        for name, source in self.sources.items():
            own = [clip for mark, clip in marked.items() if mark.source == name]
            dictionaries.append(reduce(joined, (learnt(each) for each in (source, own) if each)))
        self._learnt[recording.rate] = dictionaries, notices
        return dictionaries, notices

    def open(self, recording: Recording, detail_seconds: float, posterior: bool = False) -> "NamedSeparator":
        return NamedSeparator(self, recording)


def _stem_names(sources: list[str], background: bool) -> tuple[str, ...]:
    return (*sources, *([BACKGROUND] if background else [REST] * (len(sources) == 1)))


def _check_sources(names: list[str], background: bool) -> None:
    if not names:
        raise InputError(
            "extract needs a source: mark a stretch in which it sounds alone, or give examples of it"
        )
    check_names(_stem_names(names, background))
    checks.count("the number of sources", len(names), 1, checks.MAX_SOURCES)


class NamedSeparator:
    def __init__(self, job: Extract, recording: Recording) -> None:
        self.job, self.rate, self.recording = job, recording.rate, recording
        marked = clips_of(job.marks, recording)
        self.dictionaries, notices = job.dictionaries(recording, marked)
        self.levels = self._known_levels(marked)
        self.notices = [*job.notices, *notices]
        self.analysis = self.dictionaries[0].analysis
        stft, bands = self.analysis.grid(self.rate)
        self.hz = bands.frequencies
        self.covered = self._covered_bands()
        recipe = replace(RECIPES[job.method_name], exponent=job.exponent)
        recipe = recipe if job.gamma is None else replace(recipe, gamma=job.gamma)
        self.fitter = Fitter(
            self._joined_atoms(), recipe, len(job.names) > len(job.sources), job.sparsity, job.preset
        )
        self.blocks = plan(recording.frames, (BLOCK_FRAMES - 1) * stft.hop + 1, OVERLAP_FRAMES * stft.hop)
        self.mass = np.zeros(len(self.fitter.atoms.sources))
        self.strengths: list[float] = []

    def _known_levels(self, marked: dict[Mark, Clip]) -> list[levels.Level | None]:
        """Of a single source that marks or short clips show, in each channel. Else the list is empty.

        The papers' methods stay as they were published.
        """
        source, *others = self.job.sources.values()
        if others or self.job.method_name != DEFAULT:
            return []
        clips = list(marked.values()) or ([] if isinstance(source, Dictionary) else source)
        is_short = sum(clip.recording.seconds for clip in clips) <= levels.SHORT_CLIP_SECONDS
        is_whole = all(clip.rate >= learning.RATE_TOLERANCE * self.rate for clip in clips)
        if not (marked or (clips and is_short and is_whole)):
            return []
        channels = self.recording.channels
        return [levels.level_of(clips, self.rate, channel, channels) for channel in range(channels)]

    def _covered_bands(self) -> int:
        """How many of the mixture's bands every dictionary knows."""
        name, lowest = min(
            zip(self.job.sources, (d.rate for d in self.dictionaries), strict=True), key=lambda pair: pair[1]
        )
        if lowest < min(self.rate, 2 * LOWEST_COVER_HZ):
            raise InputError(
                f"the examples of {name!r} end at {lowest // 2} Hz, too low for audio at {self.rate} Hz"
            )
        if lowest < learning.RATE_TOLERANCE * min(self.rate, learning.TOP_RATE):
            self.notices.append(
                f"the examples of {name!r} end at {lowest // 2} Hz; above that, "
                "the stems follow the octave below"
            )
        return int(np.count_nonzero(self.hz <= lowest / 2 + 1e-6))

    def _joined_atoms(self) -> Atoms:
        dictionaries = self.dictionaries
        sizes, examples = (
            np.array(each) for each in zip(*(d.origin.shape for d in dictionaries), strict=True)
        )
        checks.count("the number of atoms over all sources", int(sizes.sum()), 1, checks.MAX_ATOMS)
        values = np.concatenate(
            [self.analysis.convert(d.atoms, d.rate, self.rate, self.covered) for d in dictionaries], axis=1
        )
        blocks = [
            d.origin.argmax(axis=1) + first
            for d, first in zip(dictionaries, examples.cumsum() - examples, strict=True)
        ]
        values /= values.sum(axis=0) + np.float32(1e-30)
        return Atoms(values, np.repeat(np.arange(len(sizes)), sizes), np.concatenate(blocks), examples)

    def _masks(self, atoms: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sources = np.full(len(weights), len(self.dictionaries))
        sources[: len(self.mass)] = self.fitter.atoms.sources
        levels = np.stack(
            [
                self.analysis.frames(atoms[:, sources == j] @ weights[sources == j])
                for j in range(len(self.job.names))
            ]
        )
        top_octave = levels[:, :, self.hz[: self.covered] >= self.hz[self.covered - 1] / 2].mean(
            axis=2, keepdims=True
        )
        return wiener_masks(
            np.concatenate([levels, np.repeat(top_octave, len(self.hz) - self.covered, axis=2)], axis=2)
        )

    def fit(self, audio: np.ndarray, block: Block, progress: Progress) -> Synthesis:
        spectrogram = self.analysis.spectrogram(audio, self.rate)
        data, scale = unit_mean(self.analysis.columns(spectrogram, self.covered))
        fits, strength = self.fitter.fits(data, [self.job.seed, len(self.strengths)])
        self.strengths.append(strength)
        own = own_frames(block, spectrogram.stft.hop, data.shape[1])
        level = scale * spectrogram.peak**self.analysis.power / len(fits)
        self.mass += level * sum(
            np.asarray(fit.weights)[: len(self.mass), own].sum(axis=1, dtype=float) for fit in fits
        )
        return partial(self._stems, spectrogram, np.mean([self._masks(*fit) for fit in fits], axis=0), block)

    def by_level(
        self, spectrogram: Spectrogram, mask: np.ndarray, channel: int, level: levels.Level
    ) -> tuple[Spectrogram, levels.Level, np.ndarray]:
        """What `levels.mask` needs for a channel, given the source's mask on the atoms' frames and bands."""
        fine = levels.spectrogram_of(spectrogram.audio[:, [channel]], self.rate)
        frames = np.round(np.arange(len(fine.power)) * fine.stft.hop / spectrogram.stft.hop).astype(int)
        edges = spectrogram.bands.edges[1:-1] - 0.5
        bands = np.searchsorted(edges, fine.stft.frequencies / spectrogram.bands.bin_hz)
        level = level if self.job.marks else levels.at_gain_of(level, fine)
        return fine, level, mask[np.minimum(frames, len(mask) - 1)][:, bands]

    def _channel_stems(self, spectrogram: Spectrogram, mask: np.ndarray, channel: int) -> np.ndarray:
        """A noise may be in one channel alone, so each has a mask of its own."""
        if (level := self.levels[channel]) is None:
            audio = spectrogram.audio[:, [channel]]
            return np.stack([np.zeros_like(audio), audio])
        given = self.by_level(spectrogram, mask, channel, level)
        return given[0].split(levels.mask(self.job.level_weights, *given))

    def _stems(self, spectrogram: Spectrogram, masks: np.ndarray, block: Block) -> np.ndarray:
        if self.levels:
            by_channel = partial(self._channel_stems, spectrogram, masks[0])
            stems = np.concatenate(thread_map(by_channel, range(len(self.levels))), axis=2)
        else:
            stems = spectrogram.stems(masks)
        # The last stem has any DC offset. It keeps that within a mark too, where it would else jump.
        offset = dc_offset(spectrogram.audio)
        stems[-1] -= offset
        enforce(self.job.marks, self.job.names, stems, block.start, self.recording)
        stems[-1] += offset
        return stems

    def findings(self) -> Findings:
        usage, credits = {}, {}
        for j, (name, dictionary) in enumerate(zip(self.job.sources, self.dictionaries, strict=True)):
            used = self.mass[self.fitter.atoms.sources == j] @ dictionary.origin
            labels = [credit["name"] for credit in dictionary.credits]
            labels = [
                f"{label} ({k + 1})" if labels.count(label) > 1 else label for k, label in enumerate(labels)
            ]
            usage[name] = dict(zip(labels, (used / (used.sum() or 1)).tolist(), strict=True))
            credits[name] = dictionary.credits
        return Findings(
            diagnostics=Diagnostics.of(Status.NO_POSTERIOR, "extract makes a point estimate"),
            notices=tuple(self.notices),
            chosen={"sparsity": float(np.median(self.strengths))},
            usage=usage,
            credits=credits,
            marks=self.job.stretches or None,
        )
