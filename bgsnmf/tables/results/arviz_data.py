"""A table's fit as an ArviZ container, under the table's own labels."""

import datetime
from typing import Any

import jax
import numpy as np

from bgsnmf.bayes.reading import inference_data
from bgsnmf.support.compiling import entry
from bgsnmf.tables.inputs.labels import distinct
from bgsnmf.tables.results.answers import each_answer, with_every_chain
from bgsnmf.tables.results.fitted_table import FittedTable

CELL_BYTES = 2**29  # of the groups log_likelihood and posterior_predictive, together
MAX_OBSERVATIONS = 30_000
BLOCK_CELLS = 2_000_000  # from which the observations of a large table are picked


def _labels(labels: list | None, count: int) -> np.ndarray:
    """Numbers, dates or text, which netCDF can hold. It knows no time zones, so those become UTC.

    ArviZ needs all labels to differ.
    """
    import pandas

    if labels is None:
        return np.arange(count)
    if len(set(labels)) == count and all(isinstance(x, datetime.date | np.datetime64) for x in labels):
        return pandas.to_datetime(labels, utc=True).tz_localize(None).to_numpy()
    are_numbers = all(isinstance(x, int | float) for x in labels)
    return np.array(distinct(labels if are_numbers else list(map(str, labels))))


def _noise_level(fitted: FittedTable) -> tuple[list[str], np.ndarray]:
    """In the table's units, or as a factor on the stated uncertainties."""
    level = fitted.posterior.noise_precision**-0.5
    if fitted.table.uncertainty is None:
        level = level * fitted.units[: level.shape[3]]
    own = {name: size for name, size in zip(("group", "feature"), level.shape[2:], strict=True) if size > 1}
    return list(own), level.reshape(*fitted.size, *own.values())


def _posterior(fitted: FittedTable, labels: dict[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, Any]]:
    posterior, common = fitted.posterior, fitted.posterior.common
    variables = {
        "components": (["component", "feature"], fitted.profiles(common)),
        "weights": (["sample", "component"], fitted.weights(common, common.kept).swapaxes(2, 3)),
        "shares": (["component"], common.shares[:, :, common.kept]),
        "n_components": ([], common.on.sum(axis=2)),
        "total_log_likelihood": ([], fitted.log_likelihood),
    }
    if fitted.is_approximate:  # it has the bound, and no log likelihood of each draw
        del variables["total_log_likelihood"]
    coordinates: dict[str, Any] = {"component": distinct(fitted.names)}
    coordinates |= {name: labels[name] for name in ("sample", "feature")}
    if fitted.cells.has_noise_level:
        variables["noise_level"] = _noise_level(fitted)
        coordinates |= {name: labels[name] for name in variables["noise_level"][0]}
    variables |= {site: ([], x) for site, x in posterior.noise_form.items()}
    if fitted.individual_names:
        profiles = np.concatenate([fitted.profiles(each) for each in posterior.individual], axis=2)
        variables["individual_components"] = ["individual", "feature"], profiles
        variables["individual_weights"] = ["sample", "individual"], fitted.individual_weights()
        coordinates["individual"] = fitted.individual_names
    return variables, coordinates


def _bagged(fitted: FittedTable, coordinates: dict[str, Any]) -> Any:
    """The resamples are the draws of one chain."""
    import xarray

    common, *individual = (fitted.profiles(each, bagged=True) for each in fitted.posterior.sets)
    variables = {"components": (["chain", "draw", "component", "feature"], common)}
    if fitted.individual_names:
        dimensions = ["chain", "draw", "individual", "feature"]
        variables["individual_components"] = dimensions, np.concatenate(individual, axis=2)
    labels = {name: x for name, x in coordinates.items() if name in ("component", "individual", "feature")}
    return xarray.Dataset(variables, {"chain": [0], "draw": np.arange(fitted.resamples)} | labels)


@entry
def to_arviz(fitted: FittedTable) -> Any:
    """An observation is a cell that is not missing. A large table gives a fixed random set of them.

    In a table of whole numbers, a cell's likelihood is a probability under every likelihood: that of
    rounding to the cell. So ArviZ can compare them all.
    """
    import xarray

    answer_of_chain = [number for number, each in enumerate(each_answer(fitted)) for _ in range(each.size[0])]
    fitted = with_every_chain(fitted)
    table, (chains, count) = fitted.table, fitted.size
    rows, columns, block = fitted.block(BLOCK_CELLS)
    labels = {
        "sample": _labels(table.samples, table.shape[0]),
        "feature": _labels(table.features, table.shape[1]),
        "group": _labels(fitted.groups, 1),
    }
    cells, rng = np.flatnonzero(~np.isnan(block.values)), np.random.default_rng(0)
    at = np.unravel_index(
        np.sort(rng.choice(cells, min(len(cells), MAX_OBSERVATIONS), replace=False)), block.shape
    )
    places, units = (rows[at[0]], columns[at[1]]), fitted.units[columns[at[1]]]
    draws = np.arange(0, count, -(-8 * chains * count * len(units) // CELL_BYTES))
    x = (block.values[at] / units).astype(np.float32)
    whole = not table.first_fraction

    @jax.jit
    def log_likelihoods(cells: Any, mean: Any, precision: Any) -> Any:
        if whole:
            return cells.log_probability(x, mean, precision, 1 / units)
        return cells.log_density(x, mean, precision) - np.log(units)

    log_likelihood, predicted = np.empty((2, chains, len(draws), len(units)), np.float32)
    for chain, place in np.ndindex(chains, len(draws)):
        draw = chain, int(draws[place])
        mean = fitted.mean(draw, rows, columns)[at]
        precision = fitted.precision_for(block, fitted.group[rows], draw, columns)[at]
        log_likelihood[chain, place] = log_likelihoods(fitted.cells_at(draw), mean, precision)
        predicted[chain, place] = fitted.cells_at(draw).variates(rng, mean, precision) * units

    def dataset(variables: dict[str, Any], coordinates: dict[str, Any], **attributes: Any) -> Any:
        drawn = {
            name: (["chain", "draw", *dimensions], values) for name, (dimensions, values) in variables.items()
        }
        return xarray.Dataset(drawn, {"chain": np.arange(chains), "draw": draws} | coordinates, attributes)

    variables, coordinates = _posterior(fitted, labels)
    variables = {name: (dimensions, values[:, draws]) for name, (dimensions, values) in variables.items()}
    observations = {"observation": np.ravel_multi_index(places, table.shape)} | {
        f"observed_{name}": ("observation", labels[name][index])
        for name, index in zip(("sample", "feature"), places, strict=True)
    }
    groups = {
        "posterior": dataset(variables, coordinates, method=fitted.method),
        "log_likelihood": dataset(
            {"X": (["observation"], log_likelihood)}, observations, observed_cells=int(table.observed.sum())
        ),
        "posterior_predictive": dataset({"X": (["observation"], predicted)}, observations),
        "observed_data": xarray.Dataset({"X": ("observation", block.values[at])}, observations),
    }
    if answer_of_chain[chains - 1]:
        groups["posterior"] = groups["posterior"].assign_coords(answer=("chain", answer_of_chain))
    if fitted.resamples:
        groups["bagged"] = _bagged(fitted, coordinates)
    if statistics := fitted.posterior.statistics:
        groups["sample_stats"] = dataset({name: ([], x[:, draws]) for name, x in statistics.items()}, {})
    return inference_data.container(groups)
