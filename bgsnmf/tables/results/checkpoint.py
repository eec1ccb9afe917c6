"""The chains of a table's fit as they stand, so that a later fit can go on from them."""

import os
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.support.errors import InputError
from bgsnmf.support.storage import Archive
from bgsnmf.support.terms import Terms

FILE = Archive("bgsnmf-chains", 1, "file of chains", "delete it to start anew", most_bytes=8 * 2**30)


class Checkpoint(NamedTuple):
    """`tables.fitting.chains` writes and reads both parts."""

    fields: dict[str, Any]  # what JSON can hold
    arrays: dict[str, np.ndarray]

    @property
    def seed(self) -> int:
        return self.fields["of"]["seed"]

    def check_is_of(self, identity: dict[str, Any], terms: Terms) -> None:
        """Each key is the name of a setting, or else words such as "another table"."""
        for name, value in identity.items():
            if (stored := self.fields["of"][name]) != value:
                cause = terms.setting(name, stored) if name.isidentifier() else name
                remedy = f"{terms.start_anew} starts anew"
                raise InputError(f"the fit cannot go on, as its chains were made with {cause}; {remedy}")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Alone, for a fit that has no result yet. Someone is waiting, so it is not compressed."""
        FILE.save(path, {"chains": self.fields}, self.arrays, lasting=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Checkpoint":
        return FILE.load(
            path, lambda header, file: cls(header["chains"], {x: file[x] for x in file if x != "header"})
        )
