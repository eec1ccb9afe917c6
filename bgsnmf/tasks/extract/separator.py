"""The work of `extract` on each block of a recording."""

from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.audio.recording import Recording, from_array
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.spectral.wiener import Spectrogram, dc_offset, wiener_masks
from bgsnmf.support import checks
from bgsnmf.support.arrays import unit_mean
from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import thread_map
from bgsnmf.support.terms import setting
from bgsnmf.tasks.activity import Stretches, loud_turns, merged, stretches_of
from bgsnmf.tasks.extract import learning, levels, presence
from bgsnmf.tasks.extract.dictionary import Dictionary
from bgsnmf.tasks.extract.fitting import Atoms, Fitter
from bgsnmf.tasks.extract.marks import Mark, check_inside, clips_of, covered, enforce, faded
from bgsnmf.tasks.extract.methods import DEFAULT, RECIPES
from bgsnmf.tasks.extract.sources import Clip, clip_of
from bgsnmf.tasks.findings import Findings, Subspace
from bgsnmf.tasks.stream import Block, Progress, Synthesis, own_frames, plan

BLOCK_FRAMES, OVERLAP_FRAMES = 512, 32
LOWEST_COVER_HZ = 2000  # below this, a dictionary says too little about a wider mixture
TRUSTED_SECONDS = 5  # a source is taken to sound throughout a stretch of `within` that is no longer
SEARCH_SHARE = 0.5  # two fits that err in different ways are averaged
KEPT_WEIGHTS = 2**24  # for `subspaces`, which ends there


def _seconds(stretches: Stretches) -> float:
    return sum(stop - start for start, stop in stretches)


class Seen(NamedTuple):
    """Of a block's own frames."""

    times: np.ndarray
    powers: np.ndarray  # (stem, frame)
    is_sounding: np.ndarray  # (source, frame)


class NamedSeparator:
    def __init__(self, job: Any, recording: Recording, detail_seconds: float = 0) -> None:
        self.job, self.rate, self.recording = job, recording.rate, recording
        check_inside(job.within, recording)
        marked = clips_of(job.marks, recording)
        self.detail_seconds = detail_seconds
        self.dictionaries, notices = job.dictionaries(recording, marked)
        self.levels = self._known_levels(marked)
        self.notices = [*job.notices, *notices]
        self.analysis = self.dictionaries[0].analysis
        stft, bands = self.analysis.grid(self.rate)
        self.hz = bands.frequencies
        self.covered = self._covered_bands()
        recipe = replace(RECIPES[job.method_name], exponent=job.exponent)
        recipe = recipe if job.gamma is None else replace(recipe, gamma=job.gamma)
        self.fitter = Fitter(self._joined_atoms(), recipe, job.has_rest, job.sparsity, job.preset)
        self.blocks = plan(recording.frames, (BLOCK_FRAMES - 1) * stft.hop + 1, OVERLAP_FRAMES * stft.hop)
        self.mass = np.zeros(len(self.fitter.atoms.sources))
        self.strengths = list[float]()
        self.seen = list[Seen]()
        self.weights = list[np.ndarray]()
        # The papers' methods stay as published. Without a rest, no stem could take what is left alone.
        self.searches = job.method_name == DEFAULT and job.has_rest
        self.prints = [
            self._print([clip for mark, clip in marked.items() if mark.source == name])
            for name in job.sources
        ]

    def _print(self, clips: list[Clip]) -> presence.Print | None:
        views = [
            self.analysis.spectrogram(part, self.rate) for clip in clips for part in clip.excerpts(self.rate)
        ]
        if not views:
            return None
        columns = np.hstack(
            [self.analysis.columns(view, self.covered) * np.float64(view.peak) for view in views]
        )
        mass = columns.sum(axis=0)
        return presence.Print(columns.mean(axis=1), float(np.log(mass + 0.01 * mass.mean()).std()))

    def _known_levels(self, marked: dict[Mark, Clip]) -> list[levels.Level | None]:
        """Of a single source that marks or short clips show, in each channel. Else the list is empty.

        The papers' methods stay as they were published.
        """
        source, *others = self.job.sources.values()
        if others or self.job.method_name != DEFAULT:
            return []
        if isinstance(source, Dictionary):
            stored = [] if source.sound is None else [from_array(source.sound, source.rate)]
            source = [clip_of(each, None, {"name": "the marked sound"}) for each in stored]
            is_short = True
        else:
            is_short = sum(clip.recording.seconds for clip in source) <= levels.SHORT_CLIP_SECONDS
        clips = list(marked.values()) or source
        is_whole = all(clip.rate >= learning.RATE_TOLERANCE * self.rate for clip in clips)
        if not (marked or (clips and is_short and is_whole)):
            return []
        channels = self.recording.channels
        return [levels.level_of(clips, self.rate, channel, channels) for channel in range(channels)]

    def _covered_bands(self) -> int:
        """How many of the mixture's bands every dictionary knows."""
        rates = {name: each.rate for name, each in zip(self.job.sources, self.dictionaries, strict=True)}
        name, lowest = min(rates.items(), key=lambda pair: pair[1])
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
        sizes, examples = np.array([each.origin.shape for each in dictionaries]).T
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
        """The sources' atoms come first. Any further ones are the rest's."""
        sources = self.fitter.atoms.sources
        sources = np.r_[sources, np.full(len(weights) - len(sources), sources.max() + 1)]
        parts = np.stack(
            [self.analysis.frames(atoms[:, sources == j] @ weights[sources == j]) for j in np.unique(sources)]
        )
        is_in_top_octave = self.hz[: self.covered] >= self.hz[self.covered - 1] / 2
        top_octave = parts[:, :, is_in_top_octave].mean(axis=2, keepdims=True)
        return wiener_masks(np.dstack([parts, np.repeat(top_octave, len(self.hz) - self.covered, axis=2)]))

    def search(
        self, source: int, data: np.ndarray, scale: float, times: np.ndarray, shares: np.ndarray
    ) -> presence.Search:
        """`scale` restores the level of the data."""
        atoms, marked = self.fitter.atoms, self.prints[source]
        marks = [(mark.start - 0.1, mark.stop + 0.1) for mark in self.job.marks]  # a column reaches so far
        marked = marked and marked._replace(column=marked.column / scale)
        return presence.Search(
            data, atoms.values[:, atoms.sources == source], ~covered(marks, times), shares[source], marked
        )

    def _presences(
        self, data: np.ndarray, scale: float, times: np.ndarray, shares: np.ndarray
    ) -> list[presence.Presence]:
        everywhere = presence.Presence(np.ones(len(times), bool), None)
        if not self.searches:
            return [everywhere] * len(self.dictionaries)
        is_trusted = covered([x for x in self.job.within if x[1] - x[0] <= TRUSTED_SECONDS], times)

        def found(j: int) -> presence.Presence:
            own = presence.presence(
                self.job.presence_odds, self.search(j, data, scale, times, shares), is_trusted
            )
            # Whoever gives examples for a short recording expects their sound in it.
            is_expected = len(self.blocks) == 1 and not self.prints[j] and self.dictionaries[j].sound is None
            return everywhere if is_expected and not own.is_sounding.any() else own

        return thread_map(found, range(len(self.dictionaries)))

    def _note(self, seen: Seen, weights: np.ndarray) -> None:
        self.seen.append(seen)
        self.mass += weights.sum(axis=1)
        is_wanted = self.detail_seconds and seen.times.min(initial=np.inf) <= self.detail_seconds
        if is_wanted and sum(each.size for each in self.weights) < KEPT_WEIGHTS:
            self.weights.append((weights * seen.is_sounding[self.fitter.atoms.sources]).astype(np.float32))

    def _untouched(self, audio: np.ndarray, times: np.ndarray) -> Synthesis:
        """A block that lies outside all stretches of `within`."""
        powers = np.zeros((len(self.dictionaries) + self.job.has_rest, len(times)))
        self._note(
            Seen(times, powers, powers[: len(self.dictionaries)] > 0), np.zeros((len(self.mass), len(times)))
        )
        return partial(np.stack, [np.zeros_like(audio)] * len(self.dictionaries) + [audio])

    def fit(self, audio: np.ndarray, block: Block, progress: Progress) -> Synthesis:
        spectrogram = self.analysis.spectrogram(audio, self.rate)
        within = self.job.within
        frames = np.arange(spectrogram.stft.frames(len(audio)))
        times = (block.start + spectrogram.stft.hop * frames) / self.rate
        own = own_frames(block, spectrogram.stft.hop, len(times))
        if within and all(stop < times[0] or start > times[-1] + 1 / self.rate for start, stop in within):
            return self._untouched(audio, times[own])
        data, scale = unit_mean(self.analysis.columns(spectrogram, self.covered))
        scale *= spectrogram.peak**self.analysis.power
        fits, strength = self.fitter.fits(data, [self.job.seed, len(self.strengths)])
        self.strengths.append(strength)
        masks = np.mean([self._masks(*fit) for fit in fits], axis=0)
        powers = (masks**2 * spectrogram.power) @ spectrogram.bands.sizes * spectrogram.peak**2
        found = self._presences(data, scale, times, powers / (powers.sum(axis=0) + 1e-300))
        is_sounding = np.array([each.is_sounding for each in found])
        for j, name in enumerate(self.job.sources):
            is_sounding[j] |= covered(self.job.stretches.get(name, []), times)
        weights = scale * np.mean([fit.weights[: len(self.mass), own] for fit in fits], axis=0, dtype=float)
        self._note(Seen(times[own], powers[:, own], is_sounding[:, own]), weights)
        return partial(self._stems, spectrogram, masks, found, is_sounding, block)

    def by_level(
        self, spectrogram: Spectrogram, mask: np.ndarray, channel: int, level: levels.Level
    ) -> tuple[Spectrogram, levels.Level, np.ndarray]:
        """What `levels.mask` needs for a channel, given the source's mask on the atoms' frames and bands."""
        fine = levels.spectrogram_of(spectrogram.audio[:, [channel]], self.rate)
        frames = np.round(np.arange(len(fine.power)) * fine.stft.hop / spectrogram.stft.hop).astype(int)
        edges = spectrogram.bands.edges[1:-1] - 0.5
        bands = np.searchsorted(edges, fine.stft.frequencies / spectrogram.bands.bin_hz)
        return fine, level, mask[np.minimum(frames, len(mask) - 1)][:, bands]

    def _channel_stems(
        self, spectrogram: Spectrogram, mask: np.ndarray, is_steady: bool, channel: int
    ) -> np.ndarray:
        """A noise may be in one channel alone, so each has a mask of its own."""
        if (level := self.levels[channel]) is None:
            audio = spectrogram.audio[:, [channel]]
            return np.stack([np.zeros_like(audio), audio])
        fine, level, mask = self.by_level(spectrogram, mask, channel, level)
        level = levels.at_gain_of(level, fine) if is_steady and not self.job.marks else level
        return fine.split(levels.mask(self.job.level_weights, fine, level, mask))

    def _split(
        self, spectrogram: Spectrogram, masks: np.ndarray, found: list[presence.Presence]
    ) -> np.ndarray:
        if self.levels:
            by_channel = partial(self._channel_stems, spectrogram, masks[0], found[0].fit is None)
            stems = np.concatenate(thread_map(by_channel, range(len(self.levels))), axis=2)
        else:
            stems = spectrogram.stems(masks)
        if len(found) == 1 and found[0].fit is not None:  # it knows the rest from where that is alone
            again = spectrogram.stems(self._masks(*found[0].fit))
            stems += SEARCH_SHARE * (again - stems)
        return stems

    def _stems(
        self,
        spectrogram: Spectrogram,
        masks: np.ndarray,
        found: list[presence.Presence],
        is_sounding: np.ndarray,
        block: Block,
    ) -> np.ndarray:
        stems = self._split(spectrogram, masks, found)
        names = self.job.names
        hop = spectrogram.stft.hop
        samples = np.arange(len(spectrogram.audio))
        sources = len(self.dictionaries)
        if len(stems) < len(names):  # a rest that only holds what lies outside the stretches
            stems = np.concatenate([stems, np.zeros_like(stems[:1])])
        for stem, is_on in zip(stems, is_sounding, strict=False):
            if is_on.all():
                continue
            gate = np.interp(samples, hop * np.arange(len(is_on)), is_on)
            stem *= (np.sin(np.pi / 2 * gate) ** 2)[:, None].astype(stem.dtype)
        if len(names) > sources:
            stems[-1] = spectrogram.audio - stems[:-1].sum(axis=0)
        # The last stem has any DC offset. It keeps that within a mark too, where it would else jump.
        offset = dc_offset(spectrogram.audio)
        stems[-1] -= offset
        enforce(self.job.marks, names, stems, block.start, self.recording)
        stems[-1] += offset
        if self.job.within:
            gates = (faded(a, b, block.start + samples, self.recording) for a, b in self.job.within)
            stems[:-1] *= reduce(np.add, gates).astype(stems.dtype)[:, None]
            stems[-1] = spectrogram.audio - stems[:-1].sum(axis=0)
        return stems

    def _activity(self) -> dict[str, Stretches]:
        times, powers, is_sounding = (np.concatenate(each, axis=-1) for each in zip(*self.seen, strict=True))
        end = self.recording.seconds
        half = self.analysis.grid(self.rate)[0].hop_seconds / 2
        edges = np.maximum(times - half, 0)
        found = (
            [stretches_of(on, edges, end) for on in is_sounding]
            if self.searches
            else loud_turns(powers, edges, end)
        )
        limits, activity = self.job.within or [(0, end)], {}
        for name, stretches in zip(self.job.sources, found, strict=False):
            both = [
                (max(start, first), min(stop, last, end))
                for start, stop in merged([*stretches, *self.job.stretches.get(name, [])])
                for first, last in limits
            ]
            activity[name] = [(start, stop) for start, stop in both if stop > start]
        return activity

    def _subspaces(self) -> dict[str, Subspace]:
        atoms, weights = self.fitter.atoms, np.hstack(self.weights)
        times = np.concatenate([each.times for each in self.seen])[: weights.shape[1]]
        spectra = atoms.values.T.reshape(1, -1, self.analysis.span, self.covered)
        hz = self.hz[: self.covered]
        return {
            name: Subspace(spectra[:, atoms.sources == j], weights[atoms.sources == j], hz, times)
            for j, name in enumerate(self.job.sources)
        }

    def findings(self) -> Findings:
        usage, credits, examples, activity = {}, {}, {}, self._activity()
        for j, (name, dictionary) in enumerate(zip(self.job.sources, self.dictionaries, strict=True)):
            used = self.mass[self.fitter.atoms.sources == j] @ dictionary.origin
            labels = [credit["name"] for credit in dictionary.credits]
            labels = [
                f"{label} ({k + 1})" if labels.count(label) > 1 else label for k, label in enumerate(labels)
            ]
            usage[name] = dict(zip(labels, (used / (used.sum() or 1)).tolist(), strict=True))
            credits[name] = dictionary.credits
            examples[name] = [labels[k] for k in dictionary.origin.argmax(axis=1)]
        missed = [
            f"{name!r} was found nowhere{' outside its marks' * (name in self.job.stretches)}; if it sounds "
            f"somewhere, give those stretches with {setting('within')}"
            for name, found in activity.items()
            if self.searches
            and _seconds(found) <= _seconds(self.job.stretches.get(name, [])) + 0.2
            and not self.job.within
        ]
        return Findings(
            diagnostics=Diagnostics.of(Status.NO_POSTERIOR, "extract makes a point estimate"),
            notices=(*self.notices, *missed),
            chosen={"sparsity": float(np.median(self.strengths))},
            usage=usage,
            credits=credits,
            marks=self.job.stretches or None,
            activity=activity,
            subspaces=self._subspaces() if self.weights else None,
            atom_examples=examples,
        )
