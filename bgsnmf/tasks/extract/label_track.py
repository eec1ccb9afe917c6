"""The labels that Audacity exports: as its own text format, as SRT, or as WebVTT."""

import html
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from bgsnmf.support.errors import InputError
from bgsnmf.support.text import decoded

MAX_FILE_BYTES = 2**24
_SECONDS = r"(-?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)"
_CLOCK = r"((?:\d+:){1,2}\d+(?:[.,]\d+)?)"
LABEL = re.compile(rf"\s*{_SECONDS}(?:\s+{_SECONDS})?(?:\s+(.*))?")
CUE = re.compile(rf"\s*{_CLOCK}\s*-->\s*{_CLOCK}(?:\s.*)?")  # the times of a subtitle


class Label(NamedTuple):
    line: int
    text: str
    start: float  # in seconds
    stop: float


def seconds_of(time: str) -> float:
    """Of seconds, minutes:seconds, or hours:minutes:seconds."""
    parts = reversed(time.replace(",", ".").split(":"))
    return sum(float(part) * 60**place for place, part in enumerate(parts))


def _labels(path: Path, lines: list[str]) -> Iterator[Label]:
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.startswith("\\"):  # the second kind gives the frequencies of a selection
            continue
        line = re.sub(r'(^|\t)"([^\t]*)"(?=\t|$)', r"\1\2", line)  # a spreadsheet may quote each field
        if not (found := LABEL.fullmatch(line)):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not a label; expected START, END and a name"
            )
        start, stop, text = found.groups("")
        yield Label(number, text.strip(), seconds_of(start), seconds_of(stop or start))


def _subtitles(path: Path, lines: list[str]) -> Iterator[Label]:
    """A line of times is followed by its text, up to a blank line. Numbers, notes and styles say nothing."""
    for number, line in enumerate(lines, 1):
        if "-->" not in line:
            continue
        if not (found := CUE.fullmatch(line)):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not like 00:00:01.500 --> 00:00:03.000"
            )
        own = takewhile(lambda each: each.strip() and "-->" not in each, lines[number : number + 20])
        text = html.unescape(re.sub(r"</?[a-z][^<>]*>", "", " ".join(own)))
        yield Label(number, text.strip(), seconds_of(found[1]), seconds_of(found[2]))


def read_labels(path: Path) -> list[Label]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_FILE_BYTES >> 20} MB for a label track")
    lines = re.split("\r\n|\r|\n", decoded(content))
    are_subtitles = lines[0].startswith("WEBVTT") or any(map(CUE.fullmatch, lines))
    return list((_subtitles if are_subtitles else _labels)(path, lines))
