"""Draws as an ArviZ container. This module alone knows how ArviZ 0.x and 1.x differ."""

import os
import tempfile
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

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
