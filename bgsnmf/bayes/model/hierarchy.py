"""The prior of every site, written once. The NumPyro model, the kernels and the simulator read it here.

    bases    A ~ Gamma(α, β ψ)      α ~ floor + Exponential     β ~ Gamma     ψ ~ Gamma(κ, κ)
    weights  S ~ Exponential(λ)     λ ~ Gamma(γ, δ)     γ ~ floor + Exponential     δ ~ Gamma
    spikes   z ~ Bernoulli(π)       π ~ Beta

ψ and the spikes are there only if the settings ask for them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln
from scipy import special

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, per_entry


class GammaPrior(NamedTuple):
    """The distribution of shift + Gamma(shape, rate), cut off below `lowest`."""

    shape: Any
    rate: Any
    shift: float = 0.0
    lowest: float = 0.0

    @property
    def log_mass(self) -> float:
        """Of the part that is not cut off."""
        return float(np.log(special.gammaincc(self.shape, self.rate * self.lowest))) if self.lowest else 0.0

    def log_density(self, value: Array) -> Array:
        x, shape = value - self.shift, self.shape * 1.0
        power = 0 if self.shift else (shape - 1) * jnp.log(x)  # a shifted prior is exponential
        return shape * jnp.log(self.rate) + power - self.rate * x - gammaln(shape) - self.log_mass

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        if self.lowest:
            return special.gammainccinv(self.shape, rng.random(size) * np.exp(self.log_mass)) / self.rate
        return self.shift + rng.gamma(np.asarray(self.shape), size=size) / np.asarray(self.rate)


class BetaPrior(NamedTuple):
    present: float
    absent: float

    def log_density(self, value: Array) -> Array:
        return stats.beta.logpdf(value, *self)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return rng.beta(*self, size)


class BernoulliPrior(NamedTuple):
    probability: Array

    def log_density(self, value: Array) -> Array:
        return jnp.log(jnp.where(value > 0, self.probability, 1 - self.probability))

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        return np.float32(rng.random(size) < np.asarray(self.probability))  # type: ignore[return-value]


def _shifted(floor: float, rate: float) -> GammaPrior:
    return GammaPrior(1.0, rate, shift=floor)


def sites(problem: Problem) -> list[str]:
    """The sites that have entries, each after those that its prior depends on."""
    kinds = [
        "shape",
        "rate",
        "bases",
        "sparsity_shape",
        "sparsity_rate",
        "sparsity",
        "prevalence",
        "present",
        "weights",
    ]
    of_spaces = [f"{space}_{kind}" for space in problem.subspaces for kind in kinds]
    shapes = problem.site_shapes()
    return [
        site for site in ("feature_shape", "feature_rate", *of_spaces, "noise_precision") if site in shapes
    ]


def basis_scale(problem: Problem, state: State, space: str) -> Array | float:
    """The prior mean of each entry of a subspace's bases, relative to that of its basis."""
    scale = problem.basis_scale(space)
    return scale / state["feature_rate"] if "feature_rate" in state else scale


def counted(problem: Problem, state: State, space: str) -> Array:
    """Which weights the data can see. All others are Exponential(1), apart from the rest of the model."""
    real = problem.counted(space)
    return real & (state[f"{space}_present"] > 0) if problem.settings.has_spikes else real


def prior(problem: Problem, state: State, site: str) -> Any:
    """The distribution of a site, given those before it in `sites`."""
    priors, (space, kind) = problem.settings.priors, site.split("_", 1)
    match space, kind:
        case "noise", _:
            return GammaPrior(*priors.noise_precision or problem.likelihood.NOISE_PRIOR)
        case "feature", "shape":
            return _shifted(*priors.feature_shape)  # type: ignore[misc]
        case "feature", "rate":
            return GammaPrior(state["feature_shape"], state["feature_shape"])
        case _, "shape":
            return _shifted(*priors.basis_shape(space))
        case _, "rate":
            return GammaPrior(*priors.basis_rate)
        case _, "bases":
            alpha, beta = (per_entry(state[f"{space}_{name}"], state[site]) for name in ("shape", "rate"))
            return GammaPrior(alpha, beta / basis_scale(problem, state, space))
        case _, "sparsity_shape":
            return _shifted(*priors.sparsity_shape)
        case _, "sparsity_rate":
            return GammaPrior(*priors.sparsity_rate, lowest=priors.lowest_level)
        case _, "sparsity" if problem.settings.weights == "laplace":
            return GammaPrior(*priors.laplace_sparsity)
        case _, "sparsity":
            return GammaPrior(state[f"{site}_shape"], state[f"{site}_rate"])
        case _, "prevalence":
            return BetaPrior(*priors.prevalence)
        case _, "present":
            prevalence = problem.per_segment(state[f"{space}_prevalence"])[..., None]
            return BernoulliPrior(jnp.where(problem.counted(space), prevalence, 0.5))
        case _:
            rate = problem.weight_rate(space, state[f"{space}_sparsity"])
            return GammaPrior(1.0, jnp.where(counted(problem, state, space), rate, 1.0))


def log_prior(problem: Problem, state: State) -> Array:
    """With the log likelihood, this gives the log density of `bgsnmf.model`."""
    return jnp.asarray(
        sum(prior(problem, state, site).log_density(state[site]).sum() for site in sites(problem))
    )


def draw_from_prior(rng: np.random.Generator, problem: Problem) -> State:
    """A state by a NumPy generator. The held bases are put in their places afterwards."""
    shapes = problem.site_shapes()
    state: dict[str, Any] = {site: np.ones(shape, np.float32) for site, shape in shapes.items()}
    for site in sites(problem):
        state[site] = prior(problem, state, site).draw(rng, shapes[site])
    return problem.with_held(state)
