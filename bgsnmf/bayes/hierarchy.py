"""BGS-NMF as a NumPyro model."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

from bgsnmf.bayes.problem import Problem, uncut
from bgsnmf.bayes.segments import State, basis_axis, per_entry
from bgsnmf.support.arraylike import plain
from bgsnmf.support.errors import InputError

# ArviZ 1.x imports NumPyro lazily. If it is imported first, `numpyro.infer` is built twice and loses
# this submodule, which `arviz.from_numpyro` then needs.
vars(numpyro.infer).setdefault("initialization", importlib.import_module("numpyro.infer.initialization"))


def _shifted_exponential(floor: float, rate: float) -> dist.Distribution:
    return dist.TransformedDistribution(
        dist.Exponential(rate), AffineTransform(floor, 1.0, domain=constraints.positive)
    )


def _as_given(cells: Any, layout: Callable[[Any], Any]) -> Any:
    """A distribution of cells with all its parameters in another layout."""
    values = {
        name: layout(jnp.broadcast_to(getattr(cells, name), cells.batch_shape))
        for name in cells.arg_constraints
    }
    return type(cells)(**values)


def _sample_bases(problem: Problem, space: str, alpha: Any, beta: Any) -> Any:
    """Held bases are observed, at a site of their own."""
    site, axis, held = f"{space}_bases", basis_axis(space), problem.held_count(space)
    shape = problem.site_shapes()[site]
    alpha, beta = (jnp.broadcast_to(per_entry(value, jnp.empty(shape)), shape) for value in (alpha, beta))
    laws = zip(*(jnp.split(x, [held], axis) for x in (alpha, beta / problem.basis_scale(space))), strict=True)
    return jnp.concatenate(
        [
            numpyro.sample(name, dist.Gamma(*law).to_event(), obs=values)
            for name, values, law in zip(
                (f"held_{site}", site), (problem.held.get(space), None), laws, strict=True
            )
            if law[0].size
        ],
        axis,
    )


def model(X: Any, *, data_shape: tuple[int, ...] | None = None, **settings: Any) -> None:
    """BGS-NMF: each segment is common bases · weights + its own bases · weights + Gaussian noise.

    The site "X" has the shape of X, with one observation for each cell.

    Args:
        X: Non-negative (features, frames) or (segments, features, frames), with a mean near one
            for the default priors; or a `Problem`; or None, to draw the data.
        data_shape: The shape of the data to draw, where X is None.
        **settings: `common` and `individual` (numbers of bases, 5 and 3), `segment_frames` (a
            quarter of the frames), `weights` ("lsm" or "laplace") and `priors` (a `Priors`).

    >>> Predictive(model, num_samples=50)(key, None, data_shape=(20, 80))["X"]
    """
    if (X is None) == (data_shape is None):
        raise InputError(
            "X is missing: give X, or None and a data_shape"
            if X is None
            else "give X or data_shape, not both"
        )
    given = np.zeros(data_shape) if data_shape is not None else X
    problem = Problem.of(given, **settings)
    priors, shapes = problem.settings.priors, problem.site_shapes()
    state: State = {name: jnp.zeros(shape) for name, shape in shapes.items()}

    def sample(name: str, prior: dist.Distribution) -> Any:
        state[name] = numpyro.sample(name, prior.expand(shapes[name]).to_event())
        return state[name]

    for space in problem.subspaces:
        alpha = sample(f"{space}_shape", _shifted_exponential(*priors.basis_shape(space)))
        beta = sample(f"{space}_rate", dist.Gamma(*priors.basis_rate))
        state[f"{space}_bases"] = _sample_bases(problem, space, alpha, beta)

        gamma, delta = priors.laplace_sparsity
        if problem.settings.weights == "lsm":
            gamma = sample(f"{space}_sparsity_shape", _shifted_exponential(*priors.sparsity_shape))
            delta = sample(f"{space}_sparsity_rate", dist.Gamma(*priors.sparsity_rate))
            if lowest := problem.settings.lowest_level:
                numpyro.factor(f"{space}_cut_off", jnp.where((delta >= lowest).all(), 0.0, -jnp.inf))
        sparsity = sample(f"{space}_sparsity", dist.Gamma(gamma, delta))
        sample(f"{space}_weights", dist.Exponential(problem.weight_rate(space, sparsity)))

    likelihood = problem.likelihood
    for site in likelihood.noise_shapes(problem):
        sample(site, dist.Gamma(*priors.noise_precision))
    if (factor := likelihood.log_factor(problem, state)) is not None:
        numpyro.factor("cost", factor)
    cells, data = likelihood.distribution(problem, state), problem.data
    seen = jnp.broadcast_to(likelihood.observed(problem) > 0, data.shape)
    if not isinstance(given, Problem):
        layout = partial(uncut, shape=(given if hasattr(given, "shape") else plain("X", given)).shape)
        cells, data, seen = _as_given(cells, layout), layout(data), layout(seen)
    with numpyro.plate_stack("cell", data.shape):
        numpyro.sample("X", cells.mask(seen), obs=None if X is None else data)
