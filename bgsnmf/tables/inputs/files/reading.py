"""Read a table from a file of any format, by its content, and turn it so that its rows are samples."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bgsnmf.support import checks
from bgsnmf.support.errors import InputError, warn
from bgsnmf.support.terms import setting
from bgsnmf.tables.inputs.files import headings
from bgsnmf.tables.inputs.files.cell_numbers import as_number
from bgsnmf.tables.inputs.files.compression import unpacked
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.delimited import SEPARATORS, read_grid
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.gct import read_gct
from bgsnmf.tables.inputs.files.grid import Grid
from bgsnmf.tables.inputs.files.hdf5 import read_hdf5
from bgsnmf.tables.inputs.files.label_files import matrix_in
from bgsnmf.tables.inputs.files.matrix_market import read_matrix_market
from bgsnmf.tables.inputs.files.mutation_types import are_mutation_types
from bgsnmf.tables.inputs.files.single_cells import with_chosen_features
from bgsnmf.tables.inputs.files.text_table import table_in
from bgsnmf.tables.inputs.files.workbook import read_sheet
from bgsnmf.tables.inputs.table import check_size

ORIENTATIONS = ("auto", "rows", "columns")
DATE = re.compile(
    r"(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.](\d\d?|[A-Za-z]{3})[-/.](\d\d){1,2}|\d{4}\.\d\d\.\d\d)([ T].*)?"
)
DAMAGE = OSError, ValueError, KeyError, IndexError, StopIteration, OverflowError, TypeError, RuntimeError
Missing = float | str | Sequence[float | str] | None


class Options(NamedTuple):
    """What the user says about a file."""

    layer: str | None = None
    missing: Missing = None
    features: str | None = None
    groups: str | None = None  # the heading of a column that is no feature
    covariates: tuple[str, ...] = ()  # and those of more


def missing_codes(missing: Missing) -> list[float | str]:
    """Numbers and words. Commas may separate several, but one between two digits is a decimal comma."""
    if isinstance(missing, str):
        words = [word.strip() for word in re.split(r"(?<!\d),|,(?!\d)", missing)]
        numbers = (float(word) if word.lstrip("+-") == "inf" else as_number(word) for word in words)
        return [word if np.isnan(number) else number for word, number in zip(words, numbers, strict=True)]
    if np.iterable(missing):
        return [code for each in missing for code in missing_codes(each)]  # type: ignore[union-attr]
    return [] if missing is None else [float(missing)]  # type: ignore[arg-type]


@contextmanager
def named_errors(path: Path) -> Iterator[None]:
    """Every error starts with the path."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is damaged: {error}"
        raise InputError(f"{path}: cannot be read ({cause})") from error


def _first_bytes(path: Path) -> bytes:
    with unpacked(path) as file:
        return file.read(16).removeprefix(b"\xef\xbb\xbf")


def grid_in(path: Path, decisions: Decisions, separators: str = "".join(SEPARATORS)) -> Grid:
    """Of a text file or a workbook."""
    start = _first_bytes(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("a workbook in Excel's old format, or one with a password; save it as xlsx or CSV")
    return (
        read_sheet(path, decisions) if start.startswith(b"PK\3\4") else read_grid(path, decisions, separators)
    )


def _by_content(path: Path, options: Options, decisions: Decisions) -> TableFile:
    if path.is_dir() and not matrix_in(path):
        raise InputError("a folder, but not one of 10x Genomics: it has no matrix.mtx")
    path = matrix_in(path) or path
    start = _first_bytes(path)
    words = [x for x in missing_codes(options.missing) if isinstance(x, str)]
    if start.startswith(b"\x89HDF"):
        return with_chosen_features(read_hdf5(path, options.layer, decisions), options.features, decisions)
    if options.layer is not None:
        raise InputError("only an h5ad file has layers")
    if start.lower().startswith(b"%%matrixmarke"):
        return with_chosen_features(read_matrix_market(path, decisions), options.features, decisions)
    if options.features is not None:
        raise InputError("only the files of 10x Genomics and h5ad files have types of features")
    if re.match(rb"#1\.[23]\s", start):
        return read_gct(path, words, decisions)
    return table_in(grid_in(path, decisions), words, {options.groups or "", *options.covariates}, decisions)


def _with_missing(values: Any, codes: list[float], decisions: Decisions) -> Any:
    if scipy.sparse.issparse(values) and 0 in codes:
        check_size("the matrix with its zeros", values.shape, None)
        values = values.toarray()
    values = values.astype(float) if codes else values
    cells = values.data if scipy.sparse.issparse(values) else values
    if codes:
        cells[np.isin(cells, codes)] = np.nan
    least = np.fmin.reduce(cells, axis=None, initial=0)
    if -np.inf < least <= -9 and least % 1 == 0 and (count := int((cells == least).sum())) > 2:
        decisions.say(
            Topic.MISSING,
            f"{least:g} occurs {count:,} times. If it stands for a missing cell, "
            f"say so with {setting('missing', int(least))}",
        )
    return values


def read_file(path: Path, options: Options, decisions: Decisions) -> TableFile:
    """The table as it lies in the file."""
    with named_errors(path):
        found = _by_content(path, options, decisions)
        sides = zip((found.rows, found.columns), found.values.shape, strict=True)
        if any(labels is not None and len(labels) != count for labels, count in sides):
            raise InputError("its labels are not as many as its rows and columns")
        codes = [each for each in missing_codes(options.missing) if not isinstance(each, str)]
        return replace(found, values=_with_missing(found.values, codes, decisions))


def _are_dates(labels: list | None) -> bool:
    return bool(labels) and all(DATE.fullmatch(str(label)) for label in labels or ())


def where_samples_are(found: TableFile, asked: str, decisions: Decisions) -> str:
    """As asked, or by the format's convention, or by labels that are plainly mutation types or dates."""
    note = decisions.certain
    to_rows, to_columns = (
        f"; if they are not, use {setting('samples', each)}" for each in ("rows", "columns")
    )
    if checks.choice("samples", asked, ORIENTATIONS) != "auto":
        where, why = asked, ", as asked"
    elif found.samples_are:
        where, why = found.samples_are, ", as in all files of this kind"
    elif are_mutation_types(found.rows):
        where, why = "columns", ", as the rows are mutation types"
    elif re.fullmatch(r"(?i)mut(ation)?[\W_]?types?", found.corner) and not are_mutation_types(found.columns):
        note, where, why = decisions.say, "columns", f", as {found.corner!r} heads the rows{to_rows}"
    elif _are_dates(found.columns) and not _are_dates(found.rows):
        note, where, why = decisions.say, "columns", f", as dates head them{to_rows}"
    elif headings.FEATURES.fullmatch(found.corner) and not are_mutation_types(found.columns):
        note, where, why = decisions.say, "rows", f", though {found.corner!r} heads them{to_columns}"
    else:
        where, why = "rows", ", as nothing speaks against it"
    note(Topic.ORIENTATION, f"the samples are taken to be the {where}{why}")
    return where


def _as_frame(found: TableFile) -> Any:
    import pandas

    if not scipy.sparse.issparse(found.values):
        return pandas.DataFrame(found.values, found.rows, found.columns)
    # Pandas takes the cells that are not stored for missing, unless they are whole numbers.
    by_column = scipy.sparse.csc_array(found.values)
    if (np.abs(by_column.data) < 2**53).all() and np.array_equal(by_column.data, np.floor(by_column.data)):
        return pandas.DataFrame.sparse.from_spmatrix(by_column.astype(np.int64), found.rows, found.columns)
    arrays = {
        n: pandas.arrays.SparseArray(by_column[:, [n]].toarray()[:, 0], fill_value=0)
        for n in range(by_column.shape[1])
    }
    frame = pandas.DataFrame(arrays).set_axis(found.rows or range(by_column.shape[0]))
    return frame.set_axis(found.columns or range(len(arrays)), axis=1)


def read_table(
    file: str | os.PathLike[str],
    *,
    samples: str = "auto",
    layer: str | None = None,
    missing: Missing = None,
    features: str | None = None,
) -> Any:
    """Read a table from a file, by its content. What is guessed or dropped on the way is named in a warning.

    Parameters
    ----------
    file : path
        Delimited text, xlsx, GCT, Matrix Market, a 10x folder, 10x HDF5, or h5ad. It may be compressed.
    samples : {"auto", "rows", "columns"}
        Where the samples lie in the file. "auto" goes by the format's convention, or by labels that are
        mutation types or dates. Otherwise the rows are the samples.
    layer : str, optional
        The layer of an h5ad file to read in place of its X, or "raw".
    missing : float, str or a list of them, optional
        What stands for a missing cell, such as -200 or ["<0.1", "ND"].
    features : str, optional
        The type of features to read from a 10x or h5ad file, such as "Antibody Capture", or "all".
        The default is "Gene Expression".

    Returns
    -------
    DataFrame of shape (samples, features)
        It is sparse if the file is.

    Examples
    --------
    >>> BayesianNMF().fit(read_table("counts.tsv"))
    """
    decisions = Decisions()
    found = read_file(Path(file), Options(layer, missing, features), decisions)
    found = found.flipped() if where_samples_are(found, samples, decisions) == "columns" else found
    warn(decisions.notices(file))
    return _as_frame(found)
