"""AnnData's h5ad files, and those that 10x Genomics' Cell Ranger writes."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.matrix_market import gene_labels
from bgsnmf.tables.inputs.table import check_size


def _plain(values: Any) -> list:
    return [
        each.decode(errors="replace") if isinstance(each, bytes) else each
        for each in np.asarray(values).tolist()
    ]


def _sparse(group: Any, shape: tuple[int, int], by_rows: bool) -> Any:
    check_size("the matrix", shape, max(group[part].size for part in ("data", "indices", "indptr")))
    kind = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    matrix = kind(tuple(group[part][()] for part in ("data", "indices", "indptr")), shape)
    matrix.check_format()
    return matrix


def _column(frame: Any, name: str) -> list:
    """One column of a data frame, in any of the encodings that AnnData has had."""
    node = frame[name]
    if hasattr(node, "keys") and "values" in node:
        return [
            None if hidden else each
            for each, hidden in zip(_plain(node["values"]), node["mask"][()], strict=True)
        ]
    if hasattr(node, "keys"):
        codes, categories = node["codes"][()], _column(node, "categories")
    elif name in frame.get("__categories", ()):
        codes, categories = node[()], _plain(frame["__categories"][name])
    else:
        return _plain(node)
    return [categories[code] if code >= 0 else None for code in codes.tolist()]


def _frame(file: Any, name: str) -> tuple[list, dict[str, list]]:
    """The index and the other columns of obs or var."""
    frame = file[name]
    if hasattr(frame, "keys"):
        columns = {
            key: _column(frame, key)
            for key in frame
            if key != "__categories" and ("dtype" in dir(frame[key]) or {"codes", "values"} & set(frame[key]))
        }
        return columns.pop(_plain([frame.attrs.get("_index", "index")])[0]), columns
    columns = {key: _plain(frame[key]) for key in frame.dtype.names}
    for key, codes in columns.items():
        if categories := _plain(file.get(f"uns/{key}_categories", [])):
            columns[key] = [categories[code] if code >= 0 else None for code in codes]
    return columns.pop(frame.dtype.names[0]), columns


def _h5ad(file: Any, layer: str | None) -> TableFile:
    places = {name: f"layers/{name}" for name in file.get("layers", ())} | (
        {"raw": "raw/X"} if "raw/X" in file else {}
    )
    if (layer is None and "X" not in file) or layer not in (None, "X", *places):
        raise InputError(f"it has no layer {layer or 'X'!r}; its layers are {listed(places, 12) or 'none'}")
    node = file[places.get(layer, "X")]  # type: ignore[arg-type]
    if hasattr(node, "keys"):
        kind, shape = (
            node.attrs.get(new, node.attrs.get(old))
            for new, old in (("encoding-type", "h5sparse_format"), ("shape", "h5sparse_shape"))
        )
        values = _sparse(node, tuple(shape.tolist()), "csr" in str(kind))
    else:
        check_size("the matrix", node.shape, None)
        values = node[()]
    cells, cell_notes = _frame(file, "obs")
    genes, gene_notes = _frame(file, "raw/var" if node.name == "/raw/X" else "var")
    stored = values.data if scipy.sparse.issparse(values) else values
    normalised = layer is None and bool(places) and bool((stored > np.floor(stored)).any())
    notice = f"its X holds fractions, so it may be normalised. Counts may be in a layer: {listed(places, 12)}"
    return TableFile(values, cells, genes, "rows", cell_notes, gene_notes, (notice,) * normalised)


def read_hdf5(path: Path, layer: str | None) -> TableFile:
    import h5py

    with path.open("rb") as handle, h5py.File(handle) as file:
        if "obs" in file and "var" in file:
            return _h5ad(file, layer)
        groups = [
            each
            for each in file.values()
            if hasattr(each, "keys") and "barcodes" in each and "indptr" in each
        ]
        if not groups:
            raise InputError("an HDF5 file, but neither an h5ad nor one of 10x Genomics")
        group = groups[0]  # before version 3, there is one for each genome
        names, ids = (
            group[new if "features" in group else old]
            for new, old in (("features/name", "gene_names"), ("features/id", "genes"))
        )
        values = _sparse(group, tuple(group["shape"][()].tolist()), False)
        labels = gene_labels(_plain(names), _plain(ids))
        notices = (f"read the genome {group.name[1:]!r}, the first of {len(groups)}",) * (len(groups) > 1)
        return TableFile(values, labels, _plain(group["barcodes"]), "columns", notices=notices)
