"""Where each frame lies among the segments: an array `rows` (segment, frame), with −1 for padding."""

from typing import Any

import numpy as np

from bgsnmf.support import checks
from bgsnmf.support.arrays import AnyArray, namespace
from bgsnmf.support.errors import InputError

DEFAULT_SEGMENTS = 4


def rows_of_groups(group: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group fills as many segments of this length as it needs. Also return each segment's group."""
    sizes = np.bincount(group)
    pieces = [
        np.pad(np.flatnonzero(group == number), (0, -size % length), constant_values=-1)
        for number, size in enumerate(sizes)
    ]
    owners = np.repeat(np.arange(len(sizes)), -(-sizes // length))
    return np.concatenate(pieces).reshape(-1, length), owners


def consecutive_rows(shape: tuple[int, ...], segment_frames: int | None) -> np.ndarray:
    """For an X of the shape (features, frames), or (segments, features, frames)."""
    frames = shape[-1]
    if len(shape) == 3:
        if segment_frames is not None:
            raise InputError("segment_frames applies to a matrix; this X is already cut into segments")
        return np.arange(shape[0] * frames).reshape(-1, frames)
    if segment_frames is None:
        segment_frames = -(-frames // DEFAULT_SEGMENTS)
    length = min(checks.count("segment_frames", segment_frames), frames)
    return rows_of_groups(np.zeros(frames, int), length)[0]


def as_frames(X: AnyArray) -> AnyArray:
    """(features, frames) or (segments, features, frames) as (all frames, feature)."""
    return X.swapaxes(-1, -2).reshape(-1, X.shape[-2])


def cut(frames: AnyArray, rows: np.ndarray, padding: Any = 0) -> AnyArray:
    """(all frames, ...) as (segment, frame, ...), for a NumPy or a JAX array."""
    is_real = (rows >= 0).reshape(*rows.shape, *[1] * (frames.ndim - 1))
    return namespace(frames).where(is_real, frames[rows], padding)


def uncut(values: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """(segment, frame, feature) in the `shape` of an X that was cut into consecutive rows."""
    return (values if len(shape) == 3 else values.reshape(-1, shape[0])[: shape[1]]).swapaxes(-1, -2)
