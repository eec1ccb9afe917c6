"""BGS-NMF as a NumPyro model."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.distributions import Bernoulli, Beta, Gamma, Uniform
from bgsnmf.bayes.model.layout import uncut
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, basis_axis
from bgsnmf.support.arraylike import plain
from bgsnmf.support.errors import InputError

# ArviZ 1.x imports NumPyro lazily. If it is imported first, `numpyro.infer` is built twice and loses
# this submodule, which `arviz.from_numpyro` then needs.
vars(numpyro.infer).setdefault("initialization", importlib.import_module("numpyro.infer.initialization"))


class _CutGamma(dist.Gamma):
    """A gamma distribution above a lowest value. NUTS sees a smooth density on that support."""

    pytree_aux_fields = ("prior",)

    def __init__(self, prior: Gamma) -> None:
        self.prior = prior
        super().__init__(prior.shape, prior.rate)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return constraints.greater_than(self.prior.lowest)

    def log_prob(self, value: Any) -> Any:
        return self.prior.log_density(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        def redraw(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            (key, subkey), values = jax.random.split(carry[0]), carry[1]
            fresh = jnp.exp(jax.random.loggamma(subkey, self.concentration, sample_shape)) / self.rate
            return key, jnp.where(values > self.prior.lowest, values, fresh)

        first = key, jnp.zeros(sample_shape)
        return jax.lax.while_loop(lambda carry: (carry[1] <= self.prior.lowest).any(), redraw, first)[1]


def _distribution(prior: Any) -> dist.Distribution:
    if isinstance(prior, Beta):
        return dist.Beta(*prior)
    if isinstance(prior, Uniform):
        return dist.Uniform(*prior)
    if isinstance(prior, Bernoulli):
        return dist.Bernoulli(prior.probability)
    if prior.shift:
        shifted = AffineTransform(prior.shift, 1.0, domain=constraints.positive)
        return dist.TransformedDistribution(dist.Exponential(prior.rate), shifted)
    return _CutGamma(prior) if prior.lowest else dist.Gamma(prior.shape, prior.rate)


def _as_given(cells: Any, layout: Callable[[Any], Any]) -> Any:
    """A distribution of cells with all its parameters in another layout."""
    values = {
        name: layout(jnp.broadcast_to(getattr(cells, name), cells.batch_shape))
        for name in cells.arg_constraints
    }
    return type(cells)(**values)


def _observed_cells(X: Any) -> Callable[[Any], Any]:
    """From the problem's layout to X's. ArviZ counts every entry of a site, so missing cells are left out."""
    if isinstance(X, jax.core.Tracer):
        return partial(uncut, shape=X.shape)
    is_missing = np.ma.getmaskarray(np.ma.masked_invalid(plain("X", X)))
    seen: Any = np.nonzero(~is_missing) if is_missing.any() else ...
    return lambda values: uncut(values, is_missing.shape)[seen]


def _sample_bases(problem: Problem, space: str, prior: Gamma) -> Any:
    """Held bases are observed, at a site of their own."""
    site, axis = f"{space}_bases", basis_axis(space)
    shape, rate = (
        jnp.split(jnp.broadcast_to(x, problem.site_shapes()[site]), [problem.held_count(space)], axis)
        for x in (prior.shape, prior.rate)
    )
    parts = [
        numpyro.sample(name, dist.Gamma(shape[part], rate[part]).to_event(), obs=values)
        for part, (name, values) in enumerate([(f"held_{site}", problem.held.get(space)), (site, None)])
        if shape[part].size
    ]
    return jnp.concatenate(parts, axis)


def model(X: Any, *, data_shape: tuple[int, ...] | None = None, **settings: Any) -> None:
    """BGS-NMF: each segment is common bases · weights + its own bases · weights, with noise.

    The site "X" has the shape of X, with one observation for each cell. If cells are missing, it is flat
    and holds only the others, in the order of ``X[~missing]``.

    Parameters
    ----------
    X : array, Problem or None
        Non-negative (features, frames) or (segments, features, frames). The priors of Gaussian noise
        suit a mean near one. With None, the data is drawn.
    data_shape : tuple of int, optional
        The shape of the data to draw, where X is None.
    **settings
        `common` and `individual` are the numbers of bases (5 and 3), and `segment_frames` is the length
        of a segment (a quarter of the frames). `weights` is "lsm" or "laplace", and `priors` a `Priors`.

        `likelihood` is "poisson", "negative-binomial", "gaussian", "student" or "proportional". It gives the
        model that `BayesianNMF` samples, with X transposed: one segment, no individual bases, and
        `Priors.for_tables()`. `noise` and `presence` are then as in `BayesianNMF`.

    Examples
    --------
    >>> Predictive(model, num_samples=50)(key, None, data_shape=(20, 80))["X"]
    >>> MCMC(BGSGibbs(), num_warmup=400, num_samples=500).run(key, counts, common=4, likelihood="poisson")
    """
    if (X is None) == (data_shape is None):
        raise InputError(
            "X is missing: give X, or None and a data_shape"
            if X is None
            else "give X or data_shape, not both"
        )
    given = np.ones(data_shape) if data_shape is not None else X
    problem = Problem.of(given, **settings)
    shapes, likelihood = problem.site_shapes(), problem.likelihood
    state: State = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    for site in hierarchy.sites(problem):
        prior = hierarchy.prior(problem, state, site)
        if site.endswith("_bases"):
            state[site] = _sample_bases(problem, site.removesuffix("_bases"), prior)
        else:
            state[site] = numpyro.sample(site, _distribution(prior).expand(shapes[site]).to_event())
    if (factor := likelihood.log_factor(problem, state)) is not None:
        numpyro.factor("cost", factor)
    cells, data = likelihood.distribution(problem, state), problem.data
    if isinstance(given, Problem):
        seen = jnp.broadcast_to(likelihood.observed(problem) > 0, data.shape)
        cells, data = cells.mask(seen), jnp.where(seen | (problem.valid[..., None] == 0), data, jnp.nan)
    else:
        layout = _observed_cells(given)
        cells, data = _as_given(cells, layout), layout(data)
    with numpyro.plate_stack("cell", data.shape):
        numpyro.sample("X", cells, obs=None if X is None else data)
