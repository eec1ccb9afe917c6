"""A remix: the stems added up again, each at a level of its own."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bgsnmf.support.errors import InputError
from bgsnmf.tasks.stem_names import our_name, stems_called

NAME = "remix"  # of its file
MOST_DECIBELS = 60


def _decibels(name: str, change: Any) -> float:
    if isinstance(change, str):
        text = change.strip().casefold().replace("−", "-").removesuffix("db").strip()
        if text in ("off", "-inf"):
            return -math.inf
        change = float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", text) else change
    if isinstance(change, bool) or not isinstance(change, numbers.Real) or not float(change) <= MOST_DECIBELS:
        raise InputError(
            f"the remix of {name!r} must be off, or a change of at most {MOST_DECIBELS} dB such as -6; "
            f"not {change!r}"
        )
    return float(change)


@dataclass(frozen=True)
class Remix:
    """Each change is a stem's name and its gain in dB. The other stems stay as they are."""

    changes: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, changes: Mapping[str, Any]) -> "Remix":
        if not isinstance(changes, Mapping):
            raise InputError(f"a remix must be like {{'vocals': 'off', 'drums': -6}}, not {changes!r}")
        return cls(tuple((str(name), _decibels(name, change)) for name, change in changes.items()))

    @classmethod
    def from_text(cls, text: str) -> "Remix":
        """From NAME=CHANGE, with further ones after commas. A name may hold a comma."""
        one = r"([^=]+)=([^,=]+)(?:,|$)"
        if not re.fullmatch(rf"(?:{one})*\s*", text):
            raise InputError(f"the remix {text!r} must be like vocals=off,drums=-6, where a number is in dB")
        return cls(tuple((name.strip(), _decibels(name, change)) for name, change in re.findall(one, text)))

    def has(self, stem: str) -> bool:
        return any(our_name(name) == stem for name, _ in self.changes)

    def gains(self, stems: Sequence[str]) -> dict[str, float]:
        """The factor on each stem."""
        found: dict[str, float] = {}
        for name, decibels in self.changes:
            if not (called := stems_called(name, stems)):
                raise InputError(f"the remix names {name!r}, but the stems are {', '.join(stems)}")
            if twice := found.keys() & called:
                raise InputError(f"the remix changes {min(twice)} twice")
            found |= dict.fromkeys(called, 10 ** (decibels / 20))
        return {stem: found.get(stem, 1.0) for stem in stems}


def mixed(gains: Mapping[str, float], stems: Iterable[np.ndarray]) -> np.ndarray:
    return np.asarray(sum(gain * stem for gain, stem in zip(gains.values(), stems, strict=True)))


def over_full_scale(peak: float) -> str:
    return f"the remix peaks {20 * math.log10(peak):.1f} dB over full scale"
