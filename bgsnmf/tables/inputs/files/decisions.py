"""What a reader decides about a file. A guess is certain, or said, or refused."""

import re
import unicodedata
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple


class Topic(StrEnum):
    ENCODING = "encoding"
    SEPARATOR = "separator"
    PART = "part of the file"  # a sheet, a layer, a genome or an assay
    HEADER = "header"
    LABELS = "labels"
    NUMBERS = "number format"
    MISSING = "missing cells"
    DROPPED_ROWS = "dropped rows"
    DROPPED_COLUMNS = "dropped columns"
    KEPT = "kept as data"
    LAYOUT = "layout"
    ORIENTATION = "which way round"
    GROUPS = "groups"


class Decision(NamedTuple):
    topic: Topic
    outcome: str
    is_notice: bool  # whether the user is warned of it, since it is a guess or leaves something out


class Decisions(list[Decision]):
    """All that was decided about one file. Each step of the reading adds to it."""

    def certain(self, topic: Topic, outcome: str) -> None:
        self.append(Decision(topic, outcome, is_notice=False))

    def say(self, topic: Topic, outcome: str) -> None:
        self.append(Decision(topic, outcome, is_notice=True))

    def say_if_alike(self, labels: Iterable[str]) -> None:
        """Two labels that differ only in case, spaces or the coding of a letter may be one, typed twice."""
        first: dict[str, str] = {}
        for label in labels:
            plain = re.sub(r"\s|\.$", "", unicodedata.normalize("NFKC", label).casefold())
            if first.setdefault(plain, label) != label:
                self.say(
                    Topic.LABELS, f"{first[plain]!r} and {label!r} are kept apart, though they look alike"
                )
                return

    def notices(self, file: object) -> list[str]:
        return [f"{file}: {each.outcome}" for each in self if each.is_notice]
