"""The job `extract`: its settings, and its dictionaries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from bgsnmf.audio.recording import Recording
from bgsnmf.song import parameters
from bgsnmf.spectral.features import Analysis
from bgsnmf.support import checks
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError
from bgsnmf.tasks.activity import label_track, merged
from bgsnmf.tasks.extract import learning, levels, presence
from bgsnmf.tasks.extract.dictionary import Dictionary, joined
from bgsnmf.tasks.extract.marks import Mark, check_marks, clips_of
from bgsnmf.tasks.extract.memory import remembered
from bgsnmf.tasks.extract.methods import DEFAULT, RECIPES
from bgsnmf.tasks.extract.ranking import top_examples
from bgsnmf.tasks.extract.separator import NamedSeparator
from bgsnmf.tasks.extract.sources import Clip, Finder, Source, check_names
from bgsnmf.tasks.findings import Findings
from bgsnmf.tasks.stream import PRESETS

BACKGROUND, REST = "background", "rest"  # the stem for all else, where it was asked for and where not
STORED_SECONDS = 20  # of a marked sound, in its dictionary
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
        heard = np.concatenate(list(mixture.excerpts(RANKED_SECONDS / 6, 6)))
        clips = top_examples(clips, heard, mixture.rate, recipe.ranking, analysis)
    return remembered(clips, method, analysis, rate, atoms, checks.seed(seed), notices.append)


def marked_clips(clips: list[Clip], marks: list[Mark]) -> list[Clip]:
    """What the marks of one source hold, in one recording."""
    if len(clips) > 1:
        raise InputError(f"marks belong to one recording, but {len(clips)} were given")
    if len(names := sorted({mark.source for mark in marks})) != 1:
        raise InputError(f"a dictionary holds one source, but the marks name {', '.join(names) or 'none'}")
    check_marks(marks)
    return list(clips_of(marks, clips[0].recording).values())


def with_sound(dictionary: Dictionary, clips: list[Clip]) -> Dictionary:
    sound = np.concatenate([part for clip in clips for part in clip.excerpts(dictionary.rate)])
    return replace(dictionary, sound=sound[: STORED_SECONDS * dictionary.rate].astype(np.float32))


@dataclass(frozen=True, eq=False, kw_only=True)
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
    notices: tuple[str, ...] = ()
    marks: tuple[Mark, ...] = ()
    within: tuple[tuple[float, float], ...] = ()  # the only stretches to work on, if there are any
    level_weights: np.ndarray = field(default_factory=lambda: parameters.load(levels.FILE)["weights"])
    presence_odds: parameters.Parameters = field(default_factory=lambda: parameters.load(presence.FILE))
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
        *,
        background: bool = False,
        method: str | None = None,
        marks: Sequence[Mark] = (),
        within: Sequence[tuple[float, float]] = (),
        **settings: Any,
    ) -> "Extract":
        """Check the names, then look for each source's examples. `settings` are the further fields."""
        given = [name for name, _ in wanted]
        only_marked = [name for name in dict.fromkeys(mark.source for mark in marks) if name not in given]
        _check_sources(given + only_marked, background, bool(within))
        check_marks(marks)
        if method is not None:
            checks.choice("method", method, RECIPES)
        sources: dict[str, Source] = {name: finder.source(name, examples) for name, examples in wanted}
        sources |= {name: [] for name in only_marked}
        return cls(
            sources=sources,
            background=background,
            method=method,
            within=tuple(merged(list(within))),
            notices=tuple(finder.notices),
            marks=tuple(dict.fromkeys(marks)),
            **settings,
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
        return _stem_names(list(self.sources), self.background, bool(self.within))

    @property
    def has_rest(self) -> bool:
        """Whether the fit has atoms for what no source explains."""
        return self.background or len(self.sources) == 1

    @property
    def documents(self) -> dict[str, Callable[[Findings, Recording], bytes]]:
        return {"activity.txt": lambda found, recording: label_track(found.activity or {})}

    def describe(self) -> dict[str, Any]:
        digests = {
            name: [source._digest()] if isinstance(source, Dictionary) else [clip.digest for clip in source]
            for name, source in self.sources.items()
        }
        names = "background", "preset", "sparsity", "gamma", "atoms", "seed", "exponent"
        settings = {"job": "extract", "method": self.method_name} | {
            name: getattr(self, name) for name in names
        }
        settings |= {"sources": list(self.sources), "example_sha256": digests}
        if self.marks:
            settings["marks"] = self.stretches
        if self.within:
            settings["within"] = list(self.within)
        return settings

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
        analysis = next((dictionary.analysis for dictionary in self._saved.values()), None)
        notices = list[str]()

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

    def open(self, recording: Recording, detail_seconds: float, posterior: bool = False) -> NamedSeparator:
        return NamedSeparator(self, recording, detail_seconds)


def _stem_names(sources: list[str], background: bool, is_limited: bool) -> tuple[str, ...]:
    return (*sources, *([BACKGROUND] if background else [REST] * (len(sources) == 1 or is_limited)))


def _check_sources(names: list[str], background: bool, is_limited: bool) -> None:
    if not names:
        raise InputError(
            "extract needs a source: mark a stretch in which it sounds alone, or give examples of it"
        )
    check_names(_stem_names(names, background, is_limited))
    checks.count("the number of sources", len(names), 1, checks.MAX_SOURCES)
