"""Matrix Market files, alone or in a 10x folder with the labels of their genes and cells."""

from collections import Counter
from pathlib import Path

import scipy.io
import scipy.sparse

from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.found import TableFile, unpacked
from bgsnmf.tables.inputs.table import check_size

MAX_LABEL_BYTES = 2**29


def gene_labels(names: list[str], ids: list[str]) -> list[str]:
    """The names, which people read. One that repeats gets its id, which does not."""
    counts = Counter(names)
    return [
        f"{name} ({own})" if counts[name] > 1 and own != name else name
        for name, own in zip(names, ids, strict=True)
    ]


def matrix_in(folder: Path) -> Path | None:
    """The matrix of a 10x folder."""
    return next(
        (folder / name for name in ("matrix.mtx", "matrix.mtx.gz") if (folder / name).is_file()), None
    )


def label_files(matrix: Path) -> list[Path | None]:
    """Those of the genes and of the cells. They share any prefix with the matrix, as they do on GEO."""
    prefix, found, _ = matrix.name.rpartition("matrix.mtx")

    def beside(*kinds: str) -> Path | None:
        paths = (matrix.with_name(f"{prefix}{kind}.tsv{end}") for kind in kinds for end in ("", ".gz"))
        return next((path for path in paths if found and path.is_file()), None)

    return [beside("features", "genes"), beside("barcodes")]


def _fields(path: Path, count: int) -> list[list[str]]:
    with unpacked(path) as file:
        lines = [
            line.split("\t")
            for line in file.read(MAX_LABEL_BYTES).decode("utf-8-sig", "replace").splitlines()
            if line
        ]
    if len(lines) != count:
        raise InputError(f"{path.name} has {len(lines):,} labels, but the matrix needs {count:,}")
    return lines


def read_matrix_market(path: Path) -> TableFile:
    with unpacked(path) as file:
        kind = file.readline(1000).lower()
        rows, columns, *stored = map(
            int, next(line for line in file if line.strip() and not line.startswith(b"%")).split()
        )
    check_size("the matrix", (rows, columns), None if b"array" in kind else stored[0])
    with unpacked(path) as file:
        values = scipy.io.mmread(file)
    values = scipy.sparse.csr_array(values) if stored else values
    genes, cells = label_files(path)
    fields = _fields(genes, rows) if genes else None
    labels = fields and gene_labels([each[:2][-1] for each in fields], [each[0] for each in fields])
    barcodes = [each[0] for each in _fields(cells, columns)] if cells else None
    return TableFile(values, labels, barcodes, "columns" if genes or cells else None)
