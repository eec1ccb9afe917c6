"""The hierarchy and the likelihood as NumPyro sites."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.distributions import Bernoulli, Beta, Gamma, Normal, Uniform
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, basis_axis
from bgsnmf.support.arraylike import plain

# ArviZ 1.x imports NumPyro lazily. If it is imported first, `numpyro.infer` is built twice and loses
# this submodule, which `arviz.from_numpyro` then needs.
vars(numpyro.infer).setdefault("initialization", importlib.import_module("numpyro.infer.initialization"))


class Sampled(NamedTuple):
    """One site as we made it. A handler that changes it leaves another in the trace."""

    distribution: Any
    value: Any
    observed: Any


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
            key, subkey = jax.random.split(carry[0])
            values = carry[1]
            fresh = jnp.exp(jax.random.loggamma(subkey, self.concentration, sample_shape)) / self.rate
            return key, jnp.where(values > self.prior.lowest, values, fresh)

        first = key, jnp.zeros(sample_shape)
        return jax.lax.while_loop(lambda carry: (carry[1] <= self.prior.lowest).any(), redraw, first)[1]


def _distribution(prior: Any) -> dist.Distribution:
    if isinstance(prior, Beta):
        return dist.Beta(*prior)
    if isinstance(prior, Normal):
        return dist.Normal(*prior)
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


def _observed_cells(X: Any, places: np.ndarray) -> Callable[[Any], Any]:
    """From the problem's layout to X's. ArviZ counts every entry of a site, so missing cells are left out."""
    seen: Any = ...
    if not isinstance(X, jax.core.Tracer):
        X = np.ma.masked_invalid(plain("X", X))
        seen = np.nonzero(~X.mask) if X.mask.any() else ...
    return lambda values: (values if X.ndim == 3 else values.reshape(-1, X.shape[0])[places]).mT[seen]


def sample_sites(
    problem: Problem, X: Any, places: np.ndarray, is_observed: bool, log: dict[str, Sampled]
) -> State:
    """Sample every site, and note each in the `log`. `places` are those of X's samples among the frames."""
    shapes, likelihood = problem.site_shapes(), problem.likelihood

    def sample(name: str, distribution: Any, observed: Any = None) -> Any:
        value = numpyro.sample(name, distribution, obs=observed, infer={"bgsnmf": True})
        log[name] = Sampled(distribution, value, observed)
        return value

    def sample_bases(space: str, prior: Gamma) -> Any:
        """Held bases are observed, at a site of their own."""
        site, axis = f"{space}_bases", basis_axis(space)
        shape, rate = (
            jnp.split(jnp.broadcast_to(x, shapes[site]), [problem.held_count(space)], axis)
            for x in (prior.shape, prior.rate)
        )
        parts = [
            sample(name, dist.Gamma(shape[part], rate[part]).to_event(), values)
            for part, (name, values) in enumerate([(f"held_{site}", problem.held.get(space)), (site, None)])
            if shape[part].size
        ]
        return jnp.concatenate(parts, axis)

    state: State = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    for site in hierarchy.sites(problem):
        prior = hierarchy.prior(problem, state, site)
        if site.endswith("_bases"):
            state[site] = sample_bases(site.removesuffix("_bases"), prior)
        else:
            state[site] = sample(site, _distribution(prior).expand(shapes[site]).to_event())
    if (factor := likelihood.log_factor(problem, state)) is not None:
        sample("cost", dist.Unit(factor), jnp.empty(0))
    cells = likelihood.distribution(problem, state)
    data = problem.data
    if isinstance(X, Problem):
        seen = jnp.broadcast_to(likelihood.observed(problem) > 0, data.shape)
        cells = cells.expand(data.shape).mask(seen)
        data = jnp.where(seen | (problem.valid[..., None] == 0), data, jnp.nan)
    else:
        layout = _observed_cells(X, places)
        cells, data = _as_given(cells, layout), layout(data)
    with numpyro.plate_stack("cell", data.shape):
        sample("X", cells, data if is_observed else None)
    return state
