"""From what a user says about a source to its usable clips, or its saved dictionary."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bgsnmf.audio.recording import Recording, from_array, from_file
from bgsnmf.audio.resample import resample
from bgsnmf.search import library as local
from bgsnmf.search.example import Example
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.support.file_names import folded
from bgsnmf.support.parallel import thread_map
from bgsnmf.support.storage import digest
from bgsnmf.tasks.extract.dictionary import Dictionary, is_dictionary

EXCERPT_SECONDS, EXCERPTS = 10, 12  # all that is taken from one long example
DOWNLOADS = 12  # examples fetched for one keyword, unless told


@dataclass(frozen=True, eq=False)
class Clip:
    """A checked example."""

    recording: Recording
    path: Path | None
    digest: str
    credit: dict[str, str]

    @property
    def rate(self) -> int:
        return self.recording.rate

    def excerpts(self, rate: int) -> Iterator[np.ndarray]:
        return (
            resample(part, self.rate, rate) for part in self.recording.excerpts(EXCERPT_SECONDS, EXCERPTS)
        )


def clip_of(recording: Recording, path: Path | None, credit: dict[str, str]) -> Clip:
    if not any(part.any() for part in recording.excerpts(EXCERPT_SECONDS, EXCERPTS)):
        raise InputError(f"{credit['name']}: the example is silent")
    mark = digest(path) if path else hashlib.sha256(recording.read().tobytes()).hexdigest()
    return Clip(recording, path, mark, credit)


def _from_file(example: Example) -> Clip | InputError:
    path = example.path.absolute()  # a cluster's workers start in other folders
    try:
        return clip_of(from_file(path), path, example.credit | {"name": example.name})
    except InputError as error:
        return error


Source = list[Clip] | Dictionary


def check_names(names: Iterable[str]) -> None:
    """Each name becomes a file's, on systems that ignore case too."""
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a source needs a name, not {name!r}")
        if re.search(r'[/\\:*?"<>|\x00-\x1f]|^\.', name) or len(os.fsencode(name)) > 200:
            raise InputError(
                f"the source name {name!r} is a path or cannot name a file; give clips as NAME=PATH"
            )
        if folded(name) in seen:
            raise InputError(f"two sources have the name {name!r}")
        seen.add(folded(name))


@dataclass
class Finder:
    """Looks for examples, and notes what it had to skip. It goes online only if `search` is set."""

    library: str | os.PathLike[str] | None = None
    search: str | None = None
    limit: int | None = None
    rate: int | None = None  # of examples that are bare arrays
    notices: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.limit is not None:
            checks.count("the number of examples", self.limit, 1, 1000)
        if self.search is not None:
            checks.choice("search", self.search, ("openverse", "freesound"))
        if self.library is not None and not Path(self.library).is_dir():
            raise InputError(f"the library {self.library} is not a folder")

    def _usable(self, examples: list[Example], otherwise: str | None = None) -> list[Clip]:
        """The examples that can be read. If there is none, raise `otherwise`, or the first one's error."""
        found = thread_map(_from_file, examples)
        clips = [each for each in found if isinstance(each, Clip)]
        if not clips:
            raise InputError(otherwise or found[0])
        self.notices += [f"skipped {each}" for each in found if isinstance(each, InputError)]
        self.notices += [notice for clip in clips for notice in clip.recording.notices]
        return clips

    def by_keyword(self, keyword: str) -> list[Clip]:
        if self.library is None and self.search is None:
            raise InputError(
                f"the source {keyword!r} has no examples: give {keyword}=PATH, a library or a search"
            )
        examples = [] if self.library is None else local.find(keyword, Path(self.library))[: self.limit]
        if self.search is not None:
            from bgsnmf.search.downloads import fetch

            examples += fetch(keyword, self.search, self.limit or DOWNLOADS, self.notices.append)
        places = " or ".join(str(place) for place in (self.library, self.search) if place is not None)
        return self._usable(examples, f"no usable clip matches the keyword {keyword!r} in {places}")

    def clips(self, given: Any, label: str) -> list[Clip]:
        """From a file, a folder, an array, (array, rate), or a list of those."""
        if isinstance(given, Clip):
            return [given]
        if isinstance(given, str | os.PathLike):
            path = Path(given)
            if not path.is_dir():
                return self._usable([Example(path, path.name)])
            return self._usable(local.in_folder(path), f"{path}: the folder holds no usable clip")
        if isinstance(given, np.ndarray) and self.rate is not None:
            given = given, self.rate
        if isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], int | float | np.number):
            return [clip_of(from_array(*given), None, {"name": label})]
        if isinstance(given, list | tuple) and given:
            return [clip for k, each in enumerate(given, 1) for clip in self.clips(each, f"{label} {k}")]
        raise InputError(
            f"the examples of {label!r} must be a file, a folder, (audio, rate) or a list of those"
        )

    def source(self, name: str, given: Any) -> Source:
        """`given` is None for a keyword, a dictionary or its file, or what `clips` takes."""
        if given is None:
            return self.by_keyword(name)
        if isinstance(given, Dictionary):
            return given
        path = Path(given) if isinstance(given, str | os.PathLike) else None
        if path and path.is_file() and (is_dictionary(path) or path.suffix == ".npz"):
            return Dictionary.load(given)
        return self.clips(given, name)
