"""`to_arviz`: the draws of a NumPyro run, with the components in one order and under their labels."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.reading import inference_data
from bgsnmf.bayes.reading.alignment import orders
from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.numpyro_api.block import whole
from bgsnmf.numpyro_api.model import Call
from bgsnmf.numpyro_api.tracing import Program, Trace, is_latent, is_ours
from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError, InputWarning
from bgsnmf.tables.inputs.labels import distinct
from bgsnmf.tables.results.arviz_data import CELL_BYTES, as_coordinate

COMPONENT = "component"
FACTORS = {"components": [COMPONENT, "feature"], "weights": [COMPONENT, "sample"]}
BATCH = 50  # draws for which the model is run at once
TOLERANCE = 0.01  # in the log density of the user's sites, beyond what rounding explains
Dimensions = dict[str, list[str]]


def _own_dimensions(trace: Trace, given: Mapping[str, Sequence[str]], count: int) -> Dimensions:
    """Of the user's sites. Axes are named as given, or else by their plates."""
    own = {n: x for n, x in trace.items() if x["type"] in ("sample", "deterministic") and not is_ours(x)}
    if unknown := given.keys() - own.keys():
        raise InputError(f"dims names {listed(sorted(unknown))}, but your model's sites are {listed(own)}")
    found = {}
    for name, site in own.items():
        shape = np.shape(site["value"])
        names = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        for plate in site["cond_indep_stack"] if site["type"] == "sample" else ():
            names[plate.dim - site["fn"].event_dim] = plate.name
        found[name] = names = list(given.get(name, names))
        sizes = (size for name, size in zip(names, shape, strict=False) if name == COMPONENT)
        if len(names) != len(shape) or any(size != count for size in sizes):
            raise InputError(f"{name!r} has the shape {shape}, which is not {names} for {count} components")
    return found


def _our_axes(site: str) -> list[int]:
    """The axis of the common bases, in one of our sites."""
    kind = site.removeprefix("common_")
    return (
        []
        if kind == site
        else [0 if kind in ("bases", "shape", "rate", "effects", "presence_effects") else 1]
    )


def _reordered(call: Call, z: State, order: Any, dimensions: Dimensions) -> State:
    """One draw, with its components in that order."""
    held, found = len(call.known), {}
    for name, x in z.items():
        axes = (
            [n for n, each in enumerate(dimensions[name]) if each == COMPONENT]
            if name in dimensions
            else None
        )
        for axis in _our_axes(name) if axes is None else axes:
            x = x.take(order[held:] - held if name == "common_bases" else order, axis)
        found[name] = x
    return found


def _is_exchangeable(program: Program, call: Call, z: State, dimensions: Dimensions) -> bool:
    """Whether the density stays as it is under a swap and under a shift, which together make every order."""
    held, count = len(call.known), call.problem.settings.common
    swap, shift = np.arange(count), np.arange(count)
    swap[held : held + 2], shift[held:] = swap[held : held + 2][::-1], np.roll(shift[held:], 1)

    def terms(order: np.ndarray) -> np.ndarray:
        """Only the user's sites and the prior of the weights can change."""
        moved = _reordered(call, z, order, dimensions)
        site = program.trace(moved)[0]["common_weights"]
        of_weights = site["fn"].base_dist.log_prob(site["value"]).take(np.argsort(order), 1)
        return np.concatenate([np.ravel(of_weights), list(program.own_terms(moved).values())])

    same = terms(np.arange(count))
    return all(np.allclose(terms(order), same, 1e-4, TOLERANCE) for order in (swap, shift))


def _with_guessed_axes(z: State, dimensions: Dimensions, count: int) -> Dimensions:
    """Where a sampled site has just one unnamed axis of that length, it is taken for the components."""
    guessed = {}
    for name in z.keys() & dimensions.keys():
        fitting = [x for x, size in zip(dimensions[name], z[name].shape, strict=True) if size == count]
        if len(fitting) == 1 and fitting[0].startswith(f"{name}_dim_"):
            guessed[name] = [COMPONENT if x == fitting[0] else x for x in dimensions[name]]
    return dimensions | guessed


def _orders(call: Call, z: State) -> np.ndarray:
    """(draw, component): the known ones stay first, and the largest of the others comes next."""
    components, weights = map(np.asarray, jax.vmap(lambda each: call.factors(whole(call.problem, each)))(z))
    held = len(call.known)
    shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-30)
    order = held + orders(components[:, held:], shares[:, held:])
    largest = np.argsort(-np.take_along_axis(shares.mean(axis=2), order, 1).mean(axis=0))
    return np.hstack([np.tile(np.arange(held), (len(order), 1)), order[:, largest]])


def _aligned(program: Program, call: Call, z: State, dimensions: Dimensions) -> tuple[State, Dimensions]:
    count = call.problem.settings.common
    last = {name: x[-1] for name, x in z.items()}
    if count - len(call.known) < 2:
        return z, dimensions
    for tried in (dimensions, _with_guessed_axes(last, dimensions, count)):
        if _is_exchangeable(program, call, last, tried):
            ours = {name: x for name, x in z.items() if name not in tried}
            return jax.vmap(partial(_reordered, call, dimensions=tried))(z, _orders(call, ours)), tried
    warnings.warn(
        "your model tells the components apart, so no draw was reordered. If a site of yours goes with "
        f"the components, name its axis {COMPONENT!r} in dims. If its prior differs between them, their "
        "order has a meaning, and chains that disagree on it have not converged.",
        InputWarning,
        stacklevel=3,
    )
    return z, dimensions


def _coordinates(call: Call) -> dict[str, Any]:
    labels, count = call.labels, call.problem.settings.common
    names = [*map(str, call.known), *(f"component{k}" for k in range(len(call.known), count))]
    return {
        COMPONENT: distinct(names),
        "sample": as_coordinate(labels.samples, labels.shape[0]),
        "feature": as_coordinate(labels.features, labels.shape[1]),
    }


def to_arviz(
    mcmc: Any, dims: Mapping[str, Sequence[str]] | None = None, coords: Mapping[str, Any] | None = None
) -> Any:
    """The draws of a run on a model that calls `bgsnmf.model`, as ArviZ data.

    Components have no order, so each draw is put into the same one, the largest first. Your own sites go with
    them along their dimension "component". That is done only if it leaves the model's density as it is.

    Parameters
    ----------
    mcmc : numpyro.infer.MCMC
        After its `run`, with any sampler.
    dims : dict, optional
        The names of the axes of your own sites. By default they are those of their plates.
    coords : dict, optional
        The labels of such axes.

    Returns
    -------
    ArviZ data
        Its `posterior` has `components`, `weights`, the sites of the noise, and all of your own.

    Examples
    --------
    >>> arviz.summary(to_arviz(mcmc, dims={"slope": ["component"]}), var_names=["slope"])
    """
    import xarray

    if getattr(mcmc, "last_state", None) is None:
        raise InputError("to_arviz needs a numpyro.infer.MCMC that has been run")
    program = Program(mcmc.sampler.model, mcmc._args, mcmc._kwargs)
    samples = mcmc.get_samples()
    size = next(iter(mcmc.get_samples(group_by_chain=True).values())).shape[:2]
    program.call(first := {name: x[0] for name, x in samples.items()})
    trace, call = program.trace(first)
    dimensions = _own_dimensions(trace, dims or {}, call.problem.settings.common)
    z, dimensions = _aligned(
        program, call, {n: x for n, x in samples.items() if is_latent(trace[n])}, dimensions
    )
    observed = [
        name
        for name, site in trace.items()
        if site.get("is_observed")
        and (name == "X" or not is_ours(site))
        and 0 < 4 * np.size(site["value"]) * np.prod(size) <= CELL_BYTES
    ]

    def read(draw: State) -> tuple[State, State]:
        trace, call = program.trace(draw)
        own = {name: trace[name]["value"] for name in dimensions if not trace[name].get("is_observed")}
        factors = call.factors(
            whole(call.problem, {name: x for name, x in draw.items() if is_ours(trace[name])})
        )
        noise = {
            name: x.squeeze() for name, x in draw.items() if name.startswith("noise_") and name not in own
        }
        of_observed = {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in observed}
        return factors._asdict() | noise | own, of_observed

    posterior, log_likelihood = jax.device_get(jax.lax.map(read, z, batch_size=BATCH))
    dimensions = FACTORS | dimensions
    if np.shape(trace["X"]["value"]) == call.labels.shape[::-1]:
        dimensions["X"] = ["feature", "sample"]
    labels = (
        _coordinates(call) | {"chain": np.arange(size[0]), "draw": np.arange(size[1])} | dict(coords or {})
    )

    def dataset(values: Arrays, leading: tuple[int, ...] = size) -> Any:
        variables = {}
        for name, x in values.items():
            shape = np.shape(x)[bool(leading) :]
            names = dimensions.get(name, [f"{name}_dim_{axis}" for axis in range(len(shape))])[: len(shape)]
            variables[name] = ["chain", "draw"][: len(leading)] + names, np.reshape(x, leading + shape)
        found = xarray.Dataset(variables)
        return found.assign_coords({name: x for name, x in labels.items() if name in found.dims})

    fields = jax.device_get(mcmc.get_extra_fields())
    statistics = {name: x for name, x in fields.items() if name in ("diverging", "energy")}
    statistics |= {"lp": -fields["potential_energy"]} if "potential_energy" in fields else {}
    groups = {
        "posterior": dataset(posterior),
        "sample_stats": dataset(statistics),
        "log_likelihood": dataset(log_likelihood),
        "observed_data": dataset({name: np.asarray(trace[name]["value"]) for name in observed}, ()),
    }
    return inference_data.container({name: each for name, each in groups.items() if each.data_vars})
