"""Examples from a folder, by the words in its folder and file names."""

import re
import unicodedata
from pathlib import Path

from bgsnmf.audio.folders import recordings_in
from bgsnmf.search.example import Example


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def _matches(word: str, words: list[str]) -> bool:
    """Whole words, or their plurals: "rain" must not find "train". Scripts without spaces match inside."""
    if unicodedata.east_asian_width(word[0]) == "W":
        return any(word in other for other in words)
    return any(word + end == other or other + end == word for other in words for end in ("", "s", "es"))


def in_folder(folder: Path) -> list[Example]:
    return [Example(path, path.relative_to(folder).as_posix()) for path in recordings_in(folder)]


def find(keyword: str, library: Path) -> list[Example]:
    """The clips whose path below `library` holds every word of the keyword."""
    wanted = _words(keyword)
    return [
        example
        for example in in_folder(library)
        if wanted and all(_matches(word, _words(str(Path(example.name).with_suffix("")))) for word in wanted)
    ]
