"""Draws as an ArviZ container. This module alone knows how ArviZ 0.x and 1.x differ."""

import os
import tempfile
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from bgsnmf._version import __version__

POSTERIOR_FORMAT = 1
DIMENSIONS = {
    "total_log_likelihood": [],
    "source_energy": ["source"],
    "segment_energy": ["segment", "source"],
    "noise_level": ["segment"],
    "noise_precision": ["segment", "feature"],
    "common_shape": ["common"],
    "common_rate": ["common"],
    "common_bases": ["common", "lag", "feature"],
    "common_weights": ["segment", "common", "frame"],
    "individual_shape": ["segment", "individual"],
    "individual_rate": ["segment", "individual"],
    "individual_bases": ["segment", "individual", "feature"],
    "individual_weights": ["segment", "individual", "frame"],
    "note_shape": ["note"],
    "note_rate": ["note"],
    "note_bases": ["note", "note_lag", "feature"],
    "note_weights": ["segment", "note", "note_knot"],
} | {
    f"{space}_sparsity{ending}": ["segment", space]
    for space in ("common", "individual", "note")
    for ending in ("", "_shape", "_rate")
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


def to_arviz(
    draws: dict[str, np.ndarray],
    factors: dict[str, np.ndarray],
    thinning: int,
    coordinates: dict[str, Any],
    dimensions: dict[str, list[str]],
) -> Any:
    """A container with the group `posterior`, and `factors` if thinned factors were kept."""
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

    return container(
        {"posterior": dataset(draws, 1)} | ({"factors": dataset(factors, thinning)} if factors else {})
    )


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
