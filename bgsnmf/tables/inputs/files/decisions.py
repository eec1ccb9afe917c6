"""What a reader decides about a file. A guess is certain, or said, or refused."""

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

    def notices(self, file: object) -> list[str]:
        return [f"{file}: {each.outcome}" for each in self if each.is_notice]
