"""A table's fit as an ArviZ container, under the table's own labels."""

from typing import Any

import jax
import numpy as np

from bgsnmf.bayes import inference_data
from bgsnmf.support.compiling import entry
from bgsnmf.tables.fitted import Fitted

CELL_BYTES = 2**29  # of the groups log_likelihood and posterior_predictive, together
MAX_OBSERVATIONS = 30_000


def _labels(labels: list | None, count: int) -> np.ndarray:
    """Numbers or text, which netCDF can hold."""
    if labels is None:
        return np.arange(count)
    return np.array(labels if all(isinstance(x, int | float) for x in labels) else [str(x) for x in labels])


def _posterior(fitted: Fitted, labels: dict[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, Any]]:
    posterior, unit = fitted.posterior, np.float64(fitted.unit)
    common, kept = posterior.common, posterior.common.kept
    variables = {
        "components": (["component", "feature"], common.profiles[:, :, kept]),
        "weights": (["sample", "component"], common.weights[:, :, kept].swapaxes(2, 3) * unit),
        "shares": (["component"], common.shares[:, :, kept]),
        "n_components": ([], common.on.sum(axis=2)),
        "total_log_likelihood": (
            [],
            posterior.log_likelihood - np.log(unit) * np.isfinite(fitted.table.values).sum(),
        ),
    }
    coordinates: dict[str, Any] = {"component": fitted.names} | {
        name: labels[name] for name in ("sample", "feature")
    }
    if np.ptp(posterior.noise_precision) > 0:
        level = posterior.noise_precision**-0.5 * unit
        own = [name for name, size in zip(("group", "feature"), level.shape[2:], strict=True) if size > 1]
        variables["noise_level"] = own, level.reshape(*fitted.size, *[-1] * len(own))
        coordinates |= {name: labels[name] for name in own}
    owners = [(group, each, k) for group, each in enumerate(posterior.individual) for k in each.kept]
    if owners:
        weights = np.zeros((*fitted.size, len(fitted.group), len(owners)))
        for place, (group, each, k) in enumerate(owners):
            weights[:, :, fitted.group == group, place] = each.weights[:, :, k] * unit
        variables["individual_components"] = (
            ["individual", "feature"],
            np.stack([each.profiles[:, :, k] for _, each, k in owners], 2),
        )
        variables["individual_weights"] = ["sample", "individual"], weights
        coordinates["individual"] = [
            f"{labels['group'][group]} {each.kept.tolist().index(k)}" for group, each, k in owners
        ]
    return variables, coordinates


@entry
def to_arviz(fitted: Fitted) -> Any:
    """An observation is a cell that is not missing. A large table gives a fixed random set of them."""
    import xarray

    table, kind, (chains, count) = fitted.table, fitted.kind, fitted.size
    labels = {
        "sample": _labels(table.samples, len(table.values)),
        "feature": _labels(table.features, table.values.shape[1]),
        "group": _labels(fitted.groups, 1),
    }
    cells, rng = np.flatnonzero(~np.isnan(table.values)), np.random.default_rng(0)
    attributes = {"observed_cells": len(cells)}
    cells = np.sort(rng.choice(cells, min(len(cells), MAX_OBSERVATIONS), replace=False))
    at = np.unravel_index(cells, table.values.shape)
    draws = np.arange(0, count, -(-8 * chains * count * len(cells) // CELL_BYTES))
    x = (table.values[at] / fitted.unit).astype(np.float32)
    density = jax.jit(
        lambda mean, tau: kind.log_kernel(x, mean, tau) + kind.log_peak(x, tau) - np.log(fitted.unit)
    )
    log_likelihood, predicted = np.empty((2, chains, len(draws), len(cells)), np.float32)
    for chain, place in np.ndindex(chains, len(draws)):
        mean, tau = (each((chain, int(draws[place])))[at] for each in (fitted.mean, fitted.precision))
        log_likelihood[chain, place] = density(mean, tau)
        predicted[chain, place] = kind.variates(rng, mean, tau) * fitted.unit

    def dataset(variables: dict[str, Any], coordinates: dict[str, Any], **options: Any) -> Any:
        drawn = {
            name: (["chain", "draw", *dimensions], values) for name, (dimensions, values) in variables.items()
        }
        return xarray.Dataset(drawn, {"chain": np.arange(chains), "draw": draws} | coordinates, **options)

    variables, coordinates = _posterior(fitted, labels)
    observations = {"observation": cells} | {
        f"observed_{name}": ("observation", labels[name][index])
        for name, index in zip(("sample", "feature"), at, strict=True)
    }
    return inference_data.container(
        {
            "posterior": dataset(
                {name: (each[0], each[1][:, draws]) for name, each in variables.items()}, coordinates
            ),
            "log_likelihood": dataset(
                {"X": (["observation"], log_likelihood)}, observations, attrs=attributes
            ),
            "posterior_predictive": dataset({"X": (["observation"], predicted)}, observations),
            "observed_data": xarray.Dataset({"X": ("observation", table.values[at])}, observations),
        }
    )
