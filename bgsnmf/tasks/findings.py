"""What a job learns about a recording, apart from the stems."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.bayes.reading.diagnostics import Diagnostics


class Map(NamedTuple):
    """Values (frequency, time), with each row's Hz and each column's seconds."""

    values: np.ndarray
    frequencies: np.ndarray
    times: np.ndarray


class Subspace(NamedTuple):
    """A point fit's factors, or the first chain's mean ones. Each basis sums to one."""

    bases: np.ndarray  # (block, basis, lag, frequency), but (segment, basis, frequency) for "individual"
    weights: np.ndarray  # (basis, time)
    frequencies: np.ndarray
    times: np.ndarray


class _BuiltOnFirstUse:
    """A field that may be given as a `partial`, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self.name] = value

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return None  # the default
        if isinstance(value := vars(instance)[self.name], partial):
            value = vars(instance)[self.name] = value()
        return value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """Each job fills in the fields that it knows."""

    diagnostics: Diagnostics
    notices: tuple[str, ...] = ()
    chosen: dict[str, Any] = field(default_factory=dict)  # settings that came from the data
    subspaces: Any = _BuiltOnFirstUse()  # a Subspace for each of `separate`'s, or else for each source
    # separate
    posterior: Any = _BuiltOnFirstUse()
    relevance: dict[str, np.ndarray] | None = None
    uncertainty: Map | None = None
    grade: dict[str, Any] | None = None  # the drums' predicted "sdr", and "segment_sdr" at "times"
    song_parameters: dict[str, np.ndarray] | None = None  # the constants that made the stems
    # extract
    usage: dict[str, dict[str, float]] | None = None
    credits: dict[str, list[dict[str, str]]] = field(default_factory=dict)
    marks: dict[str, list[tuple[float, float]]] | None = None  # in seconds
    atom_examples: dict[str, list[str]] | None = None  # of each source: the example that each atom comes from
    # kit
    hits: Any = None  # a DataFrame: time, piece, velocity, probability
    # blind and extract: when each source sounds, in seconds
    activity: dict[str, list[tuple[float, float]]] | None = None
