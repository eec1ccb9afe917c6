"""Draws as an ArviZ container. This module alone knows how ArviZ 0.x and 1.x differ."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bgsnmf._version import __version__
from bgsnmf.bayes.model.segments import is_shared

POSTERIOR_FORMAT = 1


def hyperparameter_dimensions(space: str) -> dict[str, list[str]]:
    """The dimensions after (chain, draw) of a subspace's hyperparameters."""
    of_bases = [space] if is_shared(space) else ["segment", space]
    of_rows = {f"{space}_sparsity{ending}": ["segment", space] for ending in ("", "_shape", "_rate")}
    return {f"{space}_shape": of_bases, f"{space}_rate": of_bases} | of_rows


DIMENSIONS = {
    "total_log_likelihood": [],
    "source_energy": ["source"],
    "segment_energy": ["segment", "source"],
    "noise_level": ["segment"],
    "noise_precision": ["segment", "feature"],
    "common_bases": ["common", "lag", "feature"],
    "common_weights": ["segment", "common", "frame"],
    "individual_bases": ["segment", "individual", "feature"],
    "individual_weights": ["segment", "individual", "frame"],
    **hyperparameter_dimensions("common"),
    **hyperparameter_dimensions("individual"),
}


def arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        try:
            import arviz
        except OSError:  # and notes that in the user's cache or home folder, which may not be writable
            from unittest.mock import patch

            with (
                tempfile.TemporaryDirectory() as folder,
                patch("platformdirs.user_cache_dir", lambda *_: folder),
                patch("pathlib.Path.home", lambda: Path(folder)),
            ):
                import arviz
    return arviz


class Cells(NamedTuple):
    """A few cells of one block's spectrogram. Their draws are (chain, draw, cell), for data of mean one."""

    lp: np.ndarray  # (chain, draw), of the whole block
    value: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    scale: float
    seconds: np.ndarray
    hz: np.ndarray


def _of_cells(blocks: Sequence[Cells]) -> dict[str, Any]:
    """The groups that `loo` and predictive checks need, in the input's units. A silent block has no cells."""
    import xarray

    lp = np.sum([each.lp for each in blocks], axis=0, dtype=float)
    draws = {"chain": np.arange(lp.shape[0]), "draw": np.arange(lp.shape[1])}
    statistics = {"lp": (list(draws), lp), "diverging": (list(draws), np.zeros(lp.shape, bool))}
    groups = {"sample_stats": xarray.Dataset(statistics, draws)}
    if not (sounding := [each for each in blocks if each.scale > 0]):
        return groups
    scaled = (
        [x.astype(float) * each.scale for x in each[1:4]] + [each.seconds, each.hz] for each in sounding
    )
    value, mean, deviation, seconds, hz = (np.concatenate(x, axis=-1) for x in zip(*scaled, strict=True))
    cells = {
        "observation": np.arange(len(hz)),
        "seconds": ("observation", seconds),
        "hz": ("observation", hz),
    }
    drawn = {
        "log_likelihood": -(((value - mean) / deviation) ** 2 + np.log(2 * np.pi)) / 2 - np.log(deviation),
        "posterior_predictive": np.random.default_rng(0).normal(mean, deviation),
    }
    groups |= {
        name: xarray.Dataset({"X": ([*draws, "observation"], x)}, draws | cells) for name, x in drawn.items()
    }
    return groups | {"observed_data": xarray.Dataset({"X": ("observation", value[0, 0])}, cells)}


def to_arviz(
    draws: dict[str, np.ndarray],
    factors: dict[str, np.ndarray],
    thinning: int,
    coordinates: dict[str, Any],
    dimensions: dict[str, list[str]],
    cells: Sequence[Cells] = (),
) -> Any:
    """A container with the group `posterior`, `factors` if thinned ones were kept, and those of any cells."""
    import xarray

    def dataset(values: dict[str, np.ndarray], step: int) -> xarray.Dataset:
        result = xarray.Dataset(
            {name: (["chain", "draw", *dimensions[name]], value) for name, value in values.items()}
        )
        labels = {
            name: np.arange(size) * (step if name == "draw" else 1) for name, size in result.sizes.items()
        }
        return result.assign_coords(
            labels
            | {name: value for name, value in coordinates.items() if name.removesuffix("_start") in labels}
        )

    groups = {"posterior": dataset(draws, 1)} | ({"factors": dataset(factors, thinning)} if factors else {})
    return container(groups | (_of_cells(cells) if cells else {}))


def container(groups: dict[str, Any]) -> Any:
    """From a Dataset for each group."""
    import xarray

    for dataset in groups.values():
        dataset.attrs |= {
            "inference_library": "bgsnmf",
            "inference_library_version": __version__,
            "format_version": POSTERIOR_FORMAT,
        }
    if arviz().__version__.startswith("0."):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
            return arviz().InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def save(container: Any, path: os.PathLike[str]) -> None:
    """Write a netCDF file that `arviz.from_netcdf` opens."""
    container.to_netcdf(os.fspath(path), engine="h5netcdf")
