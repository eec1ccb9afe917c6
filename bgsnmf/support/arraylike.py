"""Tables as people hold them, as plain arrays: frames, masked and sparse arrays, dicts and lists."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from bgsnmf.support.errors import InputError

MAX_DENSE_CELLS = 2**28  # of a sparse matrix that is made dense


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def is_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def listed(labels: Any, most: int = 3) -> str:
    """The first few, for a message."""
    labels = list(labels)
    text = ", ".join(map(repr, labels[:most]))
    return f"{text} and {len(labels) - most:,} more" if len(labels) > most else text


def frame_values(name: str, frame: Any) -> np.ndarray:
    """With NaN for every kind of missing value."""
    import pandas

    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in frame.dtypes):
        return frame.to_numpy(np.float32 if set(frame.dtypes) == {np.dtype(np.float32)} else float)
    values = np.empty(frame.shape)
    for place, (label, column) in enumerate(frame.items()):
        kind = pandas.api.types.infer_dtype(column.astype(object))
        if kind not in (
            "floating",
            "integer",
            "mixed-integer-float",
            "integer-na",
            "boolean",
            "decimal",
            "empty",
        ):
            odd = next((x for x in column.dropna() if not isinstance(x, int | float | np.number)), kind)
            raise InputError(
                f"{name} has a column of text or other values that are not real numbers: {label!r} holds "
                f"{odd!r}; drop the column or make it the index"
            )
        values[:, place] = column.astype(object).where(column.notna(), np.nan).to_numpy(float)
    return values


def _by_label(name: str, frames: list[Any]) -> list[Any]:
    """The rows of all frames in the order of the first. So are the columns, where they are the same."""
    first, aligned = frames[0], []
    for place, frame in enumerate(frames):
        if not frame.index.equals(first.index):
            odd = first.index.symmetric_difference(frame.index, sort=False)
            if len(odd) or not (frame.index.is_unique and first.index.is_unique):
                cause = f"only one has {listed(odd)}" if len(odd) else "some repeat"
                raise InputError(
                    f"the row labels of tables 0 and {place} of {name} cannot be matched: {cause}"
                )
            frame = frame.loc[first.index]
        if (
            frame.columns.is_unique
            and len(frame.columns) == len(first.columns)
            and set(frame.columns) == set(first.columns)
        ):
            frame = frame[first.columns]
        aligned.append(frame)
    return aligned


def _is_other_frame(value: Any) -> bool:
    """A data frame of polars, pyarrow or another library that narwhals knows."""
    is_array = hasattr(value, "__array_namespace__") or isinstance(
        value, int | float | list | tuple | Mapping
    )
    if is_array or is_frame(value) or is_sparse(value):
        return False
    from narwhals.dependencies import is_into_dataframe

    return is_into_dataframe(value)


def labelled(name: str, value: Any) -> tuple[Any, list | None, list | None]:
    """A table's cells, and the labels of its rows and of its columns where it has them. It stays sparse."""
    if hasattr(value, "obs_names") and hasattr(value, "var_names"):  # an AnnData
        if value.X is None:
            raise InputError(f"{name} is an AnnData without X; pass one of its layers")
        return labelled(name, value.X)[0], value.obs_names.tolist(), value.var_names.tolist()
    if hasattr(value, "to_memory"):  # a sparse matrix that AnnData has left on the disk
        return value.to_memory(), None, None
    if hasattr(value, "coords") and getattr(value, "ndim", 0) == 2 and hasattr(value, "indexes"):  # an xarray
        rows, columns = (
            value.indexes[each].tolist() if each in value.indexes else None for each in value.dims
        )
        return value.to_numpy(), rows, columns
    if _is_other_frame(value):
        return _from_other_frame(name, value)
    if not is_frame(value):
        return value, None, None
    sparse = len(value.columns) and all(getattr(kind, "fill_value", None) == 0 for kind in value.dtypes)
    return (
        value.sparse.to_coo() if sparse else frame_values(name, value),
        value.index.tolist(),
        value.columns.tolist(),
    )


def _from_other_frame(name: str, value: Any) -> tuple[np.ndarray, list | None, list]:
    """Such a frame has no index.

    So if just one column holds text, and none of it repeats, it names the rows.
    """
    import narwhals
    import pandas

    frame = narwhals.from_native(value, eager_only=True)
    columns = pandas.DataFrame({label: frame[label].to_numpy() for label in frame.columns})
    text = [label for label, kind in frame.schema.items() if kind == narwhals.String]
    if len(text) == 1 and columns[text[0]].is_unique and columns[text[0]].notna().all():
        columns = columns.set_index(text[0])
        return frame_values(name, columns), columns.index.tolist(), columns.columns.tolist()
    return frame_values(name, columns), None, list(frame.columns)


def plain(name: str, value: Any) -> np.ndarray:
    """An array, which is masked if the value was or held one. A dict holds columns, or whole tables."""
    if not is_frame(value):
        value = labelled(name, value)[0]
    if is_sparse(value):
        if math.prod(value.shape) > MAX_DENSE_CELLS:
            raise InputError(
                f"{name} has the shape {value.shape}, over the limit of {MAX_DENSE_CELLS:,} cells when dense"
            )
        return value.toarray()
    if is_frame(value):
        return frame_values(name, value)
    if isinstance(value, Mapping):
        if all(np.ndim(each) == 2 for each in value.values()):
            return plain(name, list(value.values()))
        return frame_values(name, columns_frame(name, value))
    try:
        if isinstance(value, list | tuple) and any(
            is_frame(x) or is_sparse(x) or np.ma.isMA(x) for x in value
        ):
            tables = _by_label(name, list(value)) if all(map(is_frame, value)) else value
            return np.ma.stack([plain(name, each) for each in tables])
        return value if np.ma.isMA(value) else np.asarray(value)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers") from error


def columns_frame(name: str, columns: Mapping) -> Any:
    import pandas

    try:
        return pandas.DataFrame(dict(columns))
    except ValueError as error:
        raise InputError(f"{name} is a dict, so its values must be columns of one length") from error
