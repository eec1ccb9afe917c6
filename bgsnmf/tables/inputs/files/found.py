"""What a reader finds in a file."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bgsnmf.support.errors import InputError

MAX_TEXT_BYTES = 2**31  # of a text file or a workbook, once it is unpacked
MAX_TEXT_CELLS = 100_000_000


@dataclass(frozen=True, eq=False)
class TableFile:
    """The cells as they lie in the file, or after `flipped`."""

    values: Any  # dense or sparse, with NaN where missing
    rows: list | None
    columns: list | None
    samples_are: str | None = None  # "rows" or "columns", where the format has a convention
    row_notes: dict[str, list] = field(default_factory=dict)  # annotations, such as a column of groups
    column_notes: dict[str, list] = field(default_factory=dict)
    notices: tuple[str, ...] = ()

    def flipped(self) -> "TableFile":
        notes = {"row_notes": self.column_notes, "column_notes": self.row_notes}
        return replace(self, values=self.values.T, rows=self.columns, columns=self.rows, **notes)  # type: ignore[arg-type]


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    """The file's bytes, through gzip if it is that."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError("the gzip archive is cut short or damaged") from error
