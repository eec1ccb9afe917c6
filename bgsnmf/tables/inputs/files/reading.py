"""Read a table from a file of any format, by its content, and turn it so that its rows are samples."""

import os
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from bgsnmf.support import checks
from bgsnmf.support.errors import InputError, warn
from bgsnmf.tables.inputs.files.delimited import read_grid
from bgsnmf.tables.inputs.files.found import TableFile, unpacked
from bgsnmf.tables.inputs.files.gct import read_gct
from bgsnmf.tables.inputs.files.grid import table_in
from bgsnmf.tables.inputs.files.hdf5 import read_hdf5
from bgsnmf.tables.inputs.files.matrix_market import matrix_in, read_matrix_market
from bgsnmf.tables.inputs.files.mutation_types import are_mutation_types
from bgsnmf.tables.inputs.files.workbook import read_sheet

ORIENTATIONS = ("auto", "rows", "columns")
DATE = re.compile(
    r"(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.](\d\d?|[A-Za-z]{3})[-/.](\d\d){1,2}|\d{4}\.\d\d\.\d\d)([ T].*)?"
)


def _by_content(path: Path, layer: str | None) -> TableFile:
    if path.is_dir() and not matrix_in(path):
        raise InputError("a folder, but not one of 10x Genomics: it has no matrix.mtx")
    path = matrix_in(path) or path
    with unpacked(path) as file:
        start = file.read(16).removeprefix(b"\xef\xbb\xbf")
    if start.startswith(b"\x89HDF"):
        return read_hdf5(path, layer)
    if layer is not None:
        raise InputError("only an h5ad file has layers")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("a workbook in Excel's old format, or one with a password; save it as xlsx or CSV")
    if start.lower().startswith(b"%%matrixmarke"):
        return read_matrix_market(path)
    if re.match(rb"#1\.[23]\s", start):
        return read_gct(path)
    if not start.startswith(b"PK\3\4"):
        return table_in(*read_grid(path))
    grid, separator, notices = read_sheet(path)
    found = table_in(grid, separator)
    return replace(found, notices=(*notices, *found.notices))


def read_file(path: Path, layer: str | None = None, missing: float | None = None) -> TableFile:
    """The table as it lies in the file. Every error and notice starts with the path."""
    try:
        found = _by_content(path, layer)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (
        OSError,
        ValueError,
        KeyError,
        IndexError,
        StopIteration,
        SyntaxError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"{path}: cannot be read ({getattr(error, 'strerror', None) or f'it is damaged: {error}'})"
        ) from error
    values, notices = found.values, list(found.notices)
    if missing is not None:
        values = (
            values.toarray().astype(float)
            if scipy.sparse.issparse(values) and missing == 0
            else values.astype(float)
        )
    cells = values.data if scipy.sparse.issparse(values) else values
    if missing is not None:
        cells[cells == missing] = np.nan
    least = np.fmin.reduce(cells, axis=None, initial=0)
    if least <= -9 and least % 1 == 0 and (count := int((cells == least).sum())) > 2:
        notices.append(
            f"{least:g} occurs {count:,} times. If it stands for a missing cell, say so with "
            f"--missing {least:g}"
        )
    return replace(found, values=values, notices=tuple(f"{path}: {notice}" for notice in notices))


def _are_dates(labels: list | None) -> bool:
    return bool(labels) and all(DATE.fullmatch(str(label)) for label in labels or ())


def where_samples_are(found: TableFile, asked: str) -> str:
    """As asked, or by the format's convention, or by labels that are plainly mutation types or dates."""
    if checks.choice("samples", asked, ORIENTATIONS) != "auto":
        return asked
    in_columns = are_mutation_types(found.rows) or (_are_dates(found.columns) and not _are_dates(found.rows))
    return found.samples_are or ("columns" if in_columns else "rows")


def read_table(
    file: str | os.PathLike[str],
    *,
    samples: str = "auto",
    layer: str | None = None,
    missing: float | None = None,
) -> Any:
    """Read a table from a file, by its content. What is dropped on the way is named in a warning.

    Parameters
    ----------
    file : path
        Delimited text (gzipped too), xlsx, GCT, Matrix Market, a 10x folder, 10x HDF5, or h5ad.
    samples : {"auto", "rows", "columns"}
        Where the samples lie in the file. "auto" goes by the format's convention, or by labels that are
        mutation types or dates. Otherwise the rows are the samples.
    layer : str, optional
        The layer of an h5ad file to read in place of its X.
    missing : float, optional
        A number that stands for a missing cell, such as -200.

    Returns
    -------
    DataFrame of shape (samples, features)
        It is sparse if the file is.

    Examples
    --------
    >>> BayesianNMF().fit(read_table("counts.tsv"))
    """
    import pandas

    found = read_file(Path(file), layer, missing)
    found = found.flipped() if where_samples_are(found, samples) == "columns" else found
    warn(found.notices)
    if not scipy.sparse.issparse(found.values):
        return pandas.DataFrame(found.values, found.rows, found.columns)
    # Pandas takes the cells that are not stored for missing, unless they are whole numbers.
    by_column = scipy.sparse.csc_array(found.values)
    if np.array_equal(by_column.data, np.floor(by_column.data)):
        return pandas.DataFrame.sparse.from_spmatrix(by_column.astype(np.int64), found.rows, found.columns)
    arrays = {
        n: pandas.arrays.SparseArray(by_column[:, [n]].toarray()[:, 0], fill_value=0)
        for n in range(by_column.shape[1])
    }
    return pandas.DataFrame(arrays, found.rows).set_axis(found.columns or range(len(arrays)), axis=1)
