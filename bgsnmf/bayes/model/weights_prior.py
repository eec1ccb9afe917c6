"""The weights' prior. Every kernel, the variational method and the solver for new samples read it here.

    S ~ Gamma(a, a λ r)

The prior mean is 1 / (λ r). Each row of weights has a sparsity λ and a shape a, and r is the relative rate of
one weight: for a table, one over the size of its sample. The paper's exponential weights have a = 1.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.priors import Priors
from bgsnmf.support.gamma_function import log_factorial_rest


def weights_prior(shape: Any, sparsity: Any, relative_rate: Any = 1.0) -> Gamma:
    return Gamma(shape, shape * sparsity * relative_rate)


def widened_shape(shape: Any, spread: Any) -> Any:
    """The shape of weights whose prior means differ by factors f, where `spread` is E[f²] / E[f]²."""
    return 1 / ((1 + 1 / shape) * spread - 1)


class WeightTotals(NamedTuple):
    """All that a row of weights says about its λ and its a."""

    number: Array  # n
    total: Array  # Σ r S
    log_total: Array  # Σ log(r S)

    def sparsity_given(self, shape: Any, prior: Gamma) -> Gamma:
        """λ ~ Gamma(γ + n a, δ + a Σ r S)."""
        return Gamma(prior.shape + shape * self.number, prior.rate + shape * self.total)

    def spread(self, sparsity: Array) -> Array:
        """Σ (u − 1 − log u), where u = λ r S. It is zero if every weight lies at its prior mean."""
        return sparsity * self.total - self.number * (1 + jnp.log(sparsity)) - self.log_total

    def log_likelihood(self, shape: Array, sparsity: Array) -> Array:
        """n (a log a − a − log Γ(a)) − a · spread: the weights' log prior, as far as it depends on a."""
        return self.number * (jnp.log(shape) - log_factorial_rest(shape)) - shape * self.spread(sparsity)


@dataclass(frozen=True)
class Laplace:
    """λ ~ Gamma(γ, δ), with γ and δ fixed."""

    learns_level: ClassVar[bool] = False  # whether γ and δ are sites, so that a whole row can switch off
    sites: ClassVar[tuple[str, ...]] = ("sparsity",)

    def prior(self, priors: Priors, state: dict[str, Array], space: str) -> Gamma:
        return Gamma(*priors.laplace_sparsity)


@dataclass(frozen=True)
class ScaleMixture:
    """λ ~ Gamma(γ, δ), with a γ and a δ for each row: the paper's Laplacian scale mixture."""

    learns_level: ClassVar[bool] = True
    sites: ClassVar[tuple[str, ...]] = ("sparsity_shape", "sparsity_rate", "sparsity")

    def prior(self, priors: Priors, state: dict[str, Array], space: str) -> Gamma:
        return Gamma(state[f"{space}_sparsity_shape"], state[f"{space}_sparsity_rate"])


Sparsity = Laplace | ScaleMixture
SPARSITIES: dict[str, Sparsity] = {"lsm": ScaleMixture(), "laplace": Laplace()}


class Presence(NamedTuple):
    """Where a component can be absent: from the whole table, or from any one sample."""

    name: str
    has_spikes: bool  # whether each weight has a spike at zero
    weights: str  # the sparsity that goes with it in a table. Spikes take the place of a learnt level.


BY_TABLE = Presence("table", has_spikes=False, weights="lsm")
BY_SAMPLE = Presence("sample", has_spikes=True, weights="laplace")
PRESENCES = {each.name: each for each in (BY_TABLE, BY_SAMPLE)}
