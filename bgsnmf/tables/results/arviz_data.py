"""A table's fit as an ArviZ container, under the table's own labels."""

import datetime
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bgsnmf.bayes.reading import inference_data
from bgsnmf.support.compiling import entry
from bgsnmf.tables.inputs.labels import distinct
from bgsnmf.tables.results.answers import each_answer, with_every_chain
from bgsnmf.tables.results.effects import AMOUNT, SHARE, effect_draws
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.prior_draws import prior_of

CELL_BYTES = 2**29  # of the groups log_likelihood and posterior_predictive, together
MAX_OBSERVATIONS = 30_000
BLOCK_CELLS = 2_000_000  # from which the observations of a large table are picked


def as_coordinate(labels: list | None, count: int) -> np.ndarray:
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


Variables = dict[str, tuple[list[str], np.ndarray]]  # each with its dimensions after (chain, draw)


def _parameters(fitted: FittedTable) -> Variables:
    """What the prior and the posterior both have."""
    common = fitted.posterior.common
    weights = fitted.weights(common, common.kept).swapaxes(2, 3)
    variables = {
        "components": (["component", "feature"], fitted.profiles(common)),
        "weights": (["sample", "component"], weights),
        "shares": (["component"], common.shares[:, :, common.kept]),
    }
    if fitted.presence.has_spikes:
        variables["presence"] = ["sample", "component"], (weights > 0).astype(np.int8)
    if fitted.cells.has_noise_level:
        variables["noise_level"] = _noise_level(fitted)
    if fitted.covariates:
        variables["share_effects"] = ["component", "covariate"], effect_draws(fitted, SHARE)
    return variables | {site: ([], x) for site, x in fitted.posterior.noise_form.items()}


def _posterior(fitted: FittedTable) -> Variables:
    """It has every quantity that a verdict can name."""
    posterior, variables = fitted.posterior, _parameters(fitted)
    variables["n_components"] = [], posterior.common.on.sum(axis=2)
    if not fitted.is_approximate:  # that has the bound, and no log likelihood of each draw
        variables |= {
            "total_log_likelihood": ([], fitted.log_likelihood),
            "spare_share": ([], posterior.spare_share),
        }
    if fitted.covariates:
        variables["effects"] = ["component", "covariate"], effect_draws(fitted, AMOUNT)
    if fitted.individual_names:
        profiles = np.concatenate([fitted.profiles(each) for each in posterior.individual], axis=2)
        variables["individual_components"] = ["individual", "feature"], profiles
        variables["individual_weights"] = ["sample", "individual"], fitted.individual_weights()
    return variables


def _coordinates(fitted: FittedTable) -> dict[str, Any]:
    table = fitted.table
    return {
        "component": distinct(fitted.names),
        "individual": fitted.individual_names,
        "covariate": fitted.covariates and fitted.covariates.names,
        "sample": as_coordinate(table.samples, table.shape[0]),
        "feature": as_coordinate(table.features, table.shape[1]),
        "group": as_coordinate(fitted.groups, 1),
    }


def _bagged(fitted: FittedTable) -> Variables:
    """The resamples are the draws of one chain."""
    common, *individual = (fitted.profiles(each, bagged=True) for each in fitted.posterior.sets)
    variables = {"components": (["component", "feature"], common)}
    if fitted.individual_names:
        variables["individual_components"] = ["individual", "feature"], np.concatenate(individual, axis=2)
    return variables


class _Observations:
    """The cells that are not missing. A large table gives a fixed random set of them."""

    def __init__(self, fitted: FittedTable, rng: np.random.Generator) -> None:
        self.block = rows, columns, table = fitted.block(BLOCK_CELLS)
        cells = np.flatnonzero(~np.isnan(table.values))
        chosen = np.sort(rng.choice(cells, min(len(cells), MAX_OBSERVATIONS), replace=False))
        self.at = np.unravel_index(chosen, table.shape)
        self.places = rows[self.at[0]], columns[self.at[1]]
        self.values = table.values[self.at]
        self.units = fitted.units[self.places[1]]

    def coordinates(self, fitted: FittedTable, labels: dict[str, Any]) -> dict[str, Any]:
        sides = zip(("sample", "feature"), self.places, strict=True)
        own = {f"observed_{name}": ("observation", labels[name][index]) for name, index in sides}
        return {"observation": np.ravel_multi_index(self.places, fitted.table.shape)} | own

    def each_draw(
        self, fitted: FittedTable, draws: np.ndarray, *works: Callable[..., Any]
    ) -> list[Variables]:
        """Each work is given the likelihood, and the mean and the precision of the cells."""
        found = np.empty((len(works), fitted.size[0], len(draws), len(self.values)), np.float32)
        for chain, place in np.ndindex(found.shape[1:3]):
            likelihood, mean, precision = fitted.cell_model(self.block, (chain, int(draws[place])))
            found[:, chain, place] = [work(likelihood, mean[self.at], precision[self.at]) for work in works]
        return [{"X": (["observation"], each)} for each in found]


@entry
def to_arviz(fitted: FittedTable) -> Any:
    """In a table of whole numbers, a cell's likelihood is the probability of rounding to the cell.

    That holds under every likelihood, so ArviZ can compare them all.
    """
    import xarray

    answer_of_chain = [number for number, each in enumerate(each_answer(fitted)) for _ in range(each.size[0])]
    fitted, rng = with_every_chain(fitted), np.random.default_rng(0)
    chains, count = fitted.size
    labels = _coordinates(fitted)
    seen = _Observations(fitted, rng)
    observations = seen.coordinates(fitted, labels)
    units = seen.units
    is_whole = not fitted.table.first_fraction
    draws = np.arange(0, count, -(-8 * chains * count * len(units) // CELL_BYTES))
    x = (seen.values / units).astype(np.float32)

    @jax.jit
    def log_likelihoods(cells: Any, mean: Any, precision: Any) -> Any:
        if is_whole:
            return cells.log_probability(x, mean, precision, 1 / units)
        return cells.log_density(x, mean, precision) - np.log(units)

    def simulated(cells: Any, mean: Any, precision: Any) -> Any:
        return cells.variates(rng, mean, precision) * units

    def dataset(variables: Variables, numbers: np.ndarray, **attributes: Any) -> Any:
        """`numbers` label the draws."""
        found = xarray.Dataset({name: (["chain", "draw", *own], x) for name, (own, x) in variables.items()})
        coordinates = {"chain": np.arange(found.sizes["chain"]), "draw": numbers}
        coordinates |= (
            observations if "X" in variables else {n: x for n, x in labels.items() if n in found.dims}
        )
        return found.assign_coords(coordinates).assign_attrs(attributes)

    def thinned(variables: Variables) -> Variables:
        return {name: (dimensions, values[:, draws]) for name, (dimensions, values) in variables.items()}

    log_likelihood, predicted = seen.each_draw(fitted, draws, log_likelihoods, simulated)
    prior = prior_of(fitted, rng)
    of_prior = np.arange(prior.size[1])
    groups = {
        "posterior": dataset(thinned(_posterior(fitted)), draws, method=fitted.method),
        "log_likelihood": dataset(log_likelihood, draws, observed_cells=int(fitted.table.observed.sum())),
        "posterior_predictive": dataset(predicted, draws),
        "observed_data": xarray.Dataset({"X": ("observation", seen.values)}, observations),
        "prior": dataset(_parameters(prior), of_prior),
        "prior_predictive": dataset(seen.each_draw(prior, of_prior, simulated)[0], of_prior),
    }
    if answer_of_chain[chains - 1]:
        groups["posterior"] = groups["posterior"].assign_coords(answer=("chain", answer_of_chain))
    if fitted.resamples:
        groups["bagged"] = dataset(_bagged(fitted), np.arange(fitted.resamples))
    if statistics := fitted.posterior.statistics:
        groups["sample_stats"] = dataset(thinned({name: ([], x) for name, x in statistics.items()}), draws)
    return inference_data.container(groups)
