"""BGS-NMF as a NumPyro model."""

import importlib
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import State, per_entry

# ArviZ 1.x imports NumPyro lazily. If it is imported first, `numpyro.infer` is built twice and loses
# this submodule, which `arviz.from_numpyro` then needs.
vars(numpyro.infer).setdefault("initialization", importlib.import_module("numpyro.infer.initialization"))


def _shifted_exponential(floor: float, rate: float) -> dist.Distribution:
    return dist.TransformedDistribution(
        dist.Exponential(rate), AffineTransform(floor, 1.0, domain=constraints.positive)
    )


def model(X: Any, **settings: Any) -> None:
    """BGS-NMF: each segment is common bases · weights + its own bases · weights + Gaussian noise.

    Args:
        X: Non-negative (features, frames) or (segments, features, frames), with a mean near one
            for the default priors; or a `Problem`.
        **settings: `common` and `individual` (numbers of bases, 5 and 3), `segment_frames` (a
            quarter of the frames), `weights` ("lsm" or "laplace") and `priors` (a `Priors`).
    """
    problem = Problem.of(X, **settings)
    priors, shapes = problem.settings.priors, problem.site_shapes()
    state: State = {name: jnp.zeros(shape) for name, shape in shapes.items()}

    def sample(name: str, prior: dist.Distribution) -> Any:
        state[name] = numpyro.sample(name, prior.expand(shapes[name]).to_event())
        return state[name]

    for space in problem.subspaces:
        alpha = sample(f"{space}_shape", _shifted_exponential(*priors.basis_shape(space)))
        beta = sample(f"{space}_rate", dist.Gamma(*priors.basis_rate))
        alpha, beta = (per_entry(value, state[f"{space}_bases"]) for value in (alpha, beta))
        sample(f"{space}_bases", dist.Gamma(alpha, beta / problem.basis_scale(space)))

        gamma, delta = priors.laplace_sparsity
        if problem.settings.weights == "lsm":
            gamma = sample(f"{space}_sparsity_shape", _shifted_exponential(*priors.sparsity_shape))
            delta = sample(f"{space}_sparsity_rate", dist.Gamma(*priors.sparsity_rate))
        sparsity = sample(f"{space}_sparsity", dist.Gamma(gamma, delta))
        sample(f"{space}_weights", dist.Exponential(problem.weight_rate(space, sparsity)))

    likelihood = problem.likelihood
    for site in likelihood.noise_shapes(problem):
        sample(site, dist.Gamma(*priors.noise_precision))
    if (factor := likelihood.log_factor(problem, state)) is not None:
        numpyro.factor("cost", factor)
    noisy = likelihood.distribution(problem, state).mask(likelihood.observed(problem) > 0)
    numpyro.sample("X", noisy.to_event(), obs=problem.data)
