"""A source's atoms, and the file that holds them."""

import hashlib
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bgsnmf.audio import limits
from bgsnmf.spectral.features import Analysis
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.support.storage import Archive

FILE = Archive("bgsnmf-dictionary", 1, "dictionary", "learn it again")


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary:
    """What `bgsnmf.learn` returns, and `bgsnmf.extract` takes as a source."""

    atoms: np.ndarray  # (span · bands, atoms)
    origin: np.ndarray  # (atoms, examples): the share of each atom that each example gave
    credits: list[dict[str, str]]  # for each example; "name" is always there
    analysis: Analysis
    rate: int
    method: str
    sound: np.ndarray | None = None  # (samples, channels) at `rate`: a marked sound itself, for its level

    def __post_init__(self) -> None:
        checks.matrix("the atoms", self.atoms)
        checks.matrix("the origins", self.origin)
        checks.count("the sample rate", self.rate, limits.MIN_RATE, limits.MAX_RATE)
        if self.sound is not None and checks.real_array("the marked sound", self.sound).ndim != 2:
            raise InputError("the marked sound must be (samples, channels)")
        rows = self.analysis.span * len(self.analysis.grid(self.rate)[1].sizes)
        if len(self.atoms) != rows or self.origin.shape != (self.atoms.shape[1], len(self.credits)):
            raise InputError("the atoms do not match the analysis settings or the list of examples")
        if not all(isinstance(text, str) for text in (self.method, *(each["name"] for each in self.credits))):
            raise InputError("the method and the examples' names must be text")

    def __repr__(self) -> str:
        atoms, examples = self.origin.shape
        return f"<Dictionary: {atoms} {self.method} atoms from {examples} examples at {self.rate} Hz>"

    def _header(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "rate": self.rate,
            "analysis": asdict(self.analysis),
            "credits": self.credits,
        }

    def _arrays(self) -> dict[str, np.ndarray]:
        arrays = {"atoms": self.atoms, "origin": self.origin}
        return arrays if self.sound is None else arrays | {"sound": self.sound}

    def _digest(self) -> str:
        arrays = b"".join(each.tobytes() for each in self._arrays().values())
        return hashlib.sha256(FILE.header(self._header()) + arrays).hexdigest()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy .npz archive without pickle, whole or not at all."""
        FILE.save(path, self._header(), self._arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Dictionary":
        """Open a file that `save` or `bgsnmf learn` wrote."""

        def build(header: dict[str, Any], arrays: Any) -> "Dictionary":
            analysis = Analysis(**header["analysis"])
            return cls(
                arrays["atoms"],
                arrays["origin"],
                header["credits"],
                analysis,
                header["rate"],
                header["method"],
                arrays.get("sound"),
            )

        return FILE.load(path, build)


def joined(first: Dictionary, second: Dictionary) -> Dictionary:
    """The atoms of both, at the lower of their rates."""
    rate, analysis = min(first.rate, second.rate), first.analysis
    atoms = [
        analysis.convert(each.atoms, each.rate, rate, len(analysis.grid(rate)[1].sizes))
        for each in (first, second)
    ]
    origin = block_diag(first.origin, second.origin)
    return Dictionary(np.hstack(atoms), origin, first.credits + second.credits, analysis, rate, first.method)


def is_dictionary(path: Path) -> bool:
    """Whether a file is meant as a dictionary, by its first bytes."""
    with path.open("rb") as file:
        return file.read(2) == b"PK"
