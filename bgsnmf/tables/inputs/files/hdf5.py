"""AnnData's h5ad files, and those that 10x Genomics' Cell Ranger writes."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.compression import decompressor, pieces
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.single_cells import ASSAYS, IDS
from bgsnmf.tables.inputs.table import MAX_SIDE, check_size

MAX_UNPACKED_BYTES = 2**33
MAX_PACKING = 200  # HDF5 files of real tables shrink by far less than this
PLUGIN_FILTERS = 256  # the numbers of HDF5's own filters are below this


def _contents(dataset: Any) -> np.ndarray:
    """Compression such as zstd comes from a plugin, which is too large to be installed for everyone."""
    import h5py

    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(place)[0] for place in range(settings.get_nfilters())]
    if not all(h5py.h5z.filter_avail(each) for each in filters if each >= PLUGIN_FILTERS):
        if not find_spec("hdf5plugin"):
            raise InputError("it is compressed with zstd or another plugin of HDF5: pip install hdf5plugin")
        import hdf5plugin  # noqa: F401  # importing it registers its filters
    return dataset[()]


def _listed_values(dataset: Any) -> np.ndarray:
    if dataset.size > MAX_SIDE or dataset.nbytes > 2**31:
        raise InputError(f"its {dataset.name} is over the limit of {MAX_SIDE:,} labels")
    return _contents(dataset)


def _plain(values: Any) -> list:
    values = values if isinstance(values, np.ndarray) else _listed_values(values)
    return [each.decode(errors="replace") if isinstance(each, bytes) else each for each in values.tolist()]


def _sparse(group: Any, shape: tuple[int, int], by_rows: bool) -> Any:
    check_size("the matrix", shape, max(group[part].size for part in ("data", "indices", "indptr")))
    # A damaged size would else be read in full, however small the file is.
    if group["data"].shape != group["indices"].shape or group["indptr"].shape != (shape[not by_rows] + 1,):
        raise ValueError("the parts of its sparse matrix do not fit together")
    kind = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    matrix = kind(tuple(_contents(group[part]) for part in ("data", "indices", "indptr")), shape)
    matrix.check_format()
    return matrix


def _decoded(codes: list[int], categories: list) -> list:
    return [categories[code] if code >= 0 else None for code in codes]


def _column(frame: Any, name: str) -> list | None:
    """One column of a data frame, in any of the encodings that AnnData has had. None if it is no column."""
    node = frame[name]
    if not hasattr(node, "keys"):
        has_categories = name in frame.get("__categories", ())
        return _decoded(_plain(node), _plain(frame["__categories"][name])) if has_categories else _plain(node)
    if "values" in node:
        pairs = zip(_plain(node["values"]), _plain(node["mask"]), strict=True)
        return [None if is_hidden else each for each, is_hidden in pairs]
    return _decoded(_plain(node["codes"]), _column(node, "categories") or []) if "codes" in node else None


def _frame(file: Any, name: str) -> tuple[list, dict[str, list]]:
    """The index and the other columns of obs or var."""
    frame = file[name]
    if not hasattr(frame, "keys"):  # before AnnData 0.7
        records = _listed_values(frame)
        columns = {key: _plain(records[key]) for key in records.dtype.names or ()}
        for key in columns:
            if f"uns/{key}_categories" in file:
                columns[key] = _decoded(columns[key], _plain(file[f"uns/{key}_categories"]))
        return columns.pop(next(iter(columns))), columns
    if "df:index" in frame.attrs:  # from AnnData 0.14, the columns are numbered and their names are a list
        keys = {f"column_{place}": str(name) for place, name in enumerate(_column(frame, "columns") or ())}
        index = f"column_{np.ravel(frame.attrs['df:index'])[0]}"
    else:
        keys = {key: key for key in frame if key != "__categories"}
        index = _plain(np.array([frame.attrs.get("_index", "index")], object))[0]
    columns = {key: cells for key in keys if (cells := _column(frame, key)) is not None}
    return columns.pop(index), {keys[key]: cells for key, cells in columns.items()}


def _layers(file: Any) -> dict[str, str]:
    """Where each layer is."""
    group = file.get("layers", {})
    if "keys" in group and group["keys"].attrs.get("encoding-type") == "string-array":  # from AnnData 0.14
        places = {str(name): f"layers/item_{n}" for n, name in enumerate(_column(group, "keys") or ())}
    else:
        places = {name: f"layers/{name}" for name in group or ()}
    raw = next((place for place in ("raw/X", "raw.X") if place in file), None)
    return places | {"raw": raw} if raw else places


def _h5ad(file: Any, layer: str | None, decisions: Decisions) -> TableFile:
    layers = _layers(file)
    has_x = "X" in file and file["X"].attrs.get("encoding-type") != "null"
    if not (place := ({"X": "X"} if has_x else {}).get(layer or "X") or layers.get(layer or "X")):
        raise InputError(f"it has no layer {layer or 'X'!r}; its layers are {listed(layers, 12) or 'none'}")
    node = file[place]
    if hasattr(node, "keys"):
        kind = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format"))
        shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
        values = _sparse(node, tuple(shape.tolist()), "csr" in str(kind))
    else:
        check_size("the matrix", node.shape, None)
        values = _contents(node)
    cells, of_cells = _frame(file, "obs")
    genes, of_genes = _frame(file, place[:-1] + "var" if place in ("raw/X", "raw.X") else "var")
    stored = values.data if scipy.sparse.issparse(values) else values
    if layer is None and layers and (stored > np.floor(stored)).any():
        decisions.say(
            Topic.PART,
            f"its X holds fractions, so it may be normalised. Counts may be in a layer: {listed(layers, 12)}",
        )
    return TableFile(values, cells, genes, "rows", of_cells, of_genes)


def _cell_ranger(file: Any, decisions: Decisions) -> TableFile:
    groups = [x for x in file.values() if hasattr(x, "keys") and "barcodes" in x and "indptr" in x]
    if not groups:
        raise InputError("an HDF5 file, but neither an h5ad nor one of 10x Genomics")
    group = groups[0]
    if len(groups) > 1:  # before version 3, there is one for each genome
        decisions.say(Topic.PART, f"read the genome {group.name[1:]!r}, the first of {len(groups)}")
    names, ids = ("features/name", "features/id") if "features" in group else ("gene_names", "genes")
    places = {IDS: ids, ASSAYS: "features/feature_type"}
    annotations = {name: _plain(group[place]) for name, place in places.items() if place in group}
    values = _sparse(group, tuple(_plain(group["shape"])), False)
    return TableFile(values, _plain(group[names]), _plain(group["barcodes"]), "columns", annotations)


@contextmanager
def _seekable(path: Path) -> Iterator[Any]:
    """GEO compresses the whole file, and HDF5 needs to jump about in it."""
    if not decompressor(path):
        with path.open("rb") as file:
            yield file
        return
    limit = min(MAX_UNPACKED_BYTES, 2**28 + MAX_PACKING * path.stat().st_size)
    with tempfile.TemporaryFile() as copy:
        for piece in pieces(path):
            if copy.tell() + len(piece) > limit:
                raise InputError(
                    f"it is over the limit of {limit >> 20:,} MB once it is unpacked; unpack it first"
                )
            copy.write(piece)
        yield copy


def read_hdf5(path: Path, layer: str | None, decisions: Decisions) -> TableFile:
    import h5py

    with _seekable(path) as handle, h5py.File(handle) as file:
        if "obs" in file and "var" in file:
            return _h5ad(file, layer, decisions)
        if layer is not None:
            raise InputError("only an h5ad file has layers")
        return _cell_ranger(file, decisions)
