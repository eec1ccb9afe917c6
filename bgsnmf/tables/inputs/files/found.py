"""What a reader finds in a file."""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

Annotations = dict[str, list]  # such as a column of groups, by its heading


@dataclass(frozen=True, eq=False)
class TableFile:
    """The cells as they lie in the file, or after `flipped`."""

    values: Any  # dense or sparse, with NaN where missing
    rows: list | None
    columns: list | None
    samples_are: str | None = None  # "rows" or "columns", where the format has a convention
    row_annotations: Annotations = field(default_factory=dict)
    column_annotations: Annotations = field(default_factory=dict)
    corner: str = ""  # the heading of the rows' labels

    def flipped(self) -> "TableFile":
        return replace(
            self,
            values=self.values.T,
            rows=self.columns,
            columns=self.rows,
            row_annotations=self.column_annotations,
            column_annotations=self.row_annotations,
        )

    def without_rows(self, dropped: np.ndarray) -> "TableFile":
        """`dropped` is true for each row that goes."""
        if not dropped.any():
            return self
        kept = ~dropped
        return replace(
            self,
            values=self.values[kept],
            rows=self.rows and list(compress(self.rows, kept)),
            row_annotations={
                name: list(compress(cells, kept)) for name, cells in self.row_annotations.items()
            },
        )

    def without_columns(self, dropped: np.ndarray) -> "TableFile":
        return self.flipped().without_rows(dropped).flipped()
