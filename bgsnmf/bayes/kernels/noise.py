"""How the noise precision moves under each likelihood, given the fitted mean of the data."""

from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.likelihoods.gaussian import Gaussian
from bgsnmf.bayes.model.likelihoods.negative_binomial import NegativeBinomial
from bgsnmf.bayes.model.likelihoods.quadratic import Misfit
from bgsnmf.bayes.model.likelihoods.student import FREEDOM, Student
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State

SITE = "noise_precision"


def precision_given(problem: Problem, misfit: Misfit) -> Gamma:
    """τ ~ Gamma(a₀ + n/2, b₀ + errors)."""
    prior = hierarchy.prior(problem, {}, SITE)
    return Gamma(prior.shape + misfit.counts / 2, prior.rate + misfit.errors)


def log_density(problem: Problem, mean: Array, precision: Array) -> Array:
    """The conditional log density of each noise level of a table."""
    cells = problem.likelihood
    terms = cells.log_density(problem.data, mean, cells.precision(problem, {SITE: precision}))
    return cells.pooled(problem, terms) + hierarchy.prior(problem, {}, SITE).log_density(precision)


def first_precision(problem: Problem, state: State) -> State:
    """A noise precision that suits the factors of a point fit. For a table, it is the best on a grid."""
    misfit = problem.likelihood.misfit(problem, state)
    if isinstance(misfit, Misfit):
        return {SITE: precision_given(problem, misfit).mean}
    if SITE not in state:
        return {}
    grid = jnp.geomspace(1e-4, 1e8, 33)
    densities = jax.lax.map(lambda x: log_density(problem, misfit, x + 0 * state[SITE]) + jnp.log(x), grid)
    return {SITE: grid[densities.argmax(axis=0)]}


@singledispatch
def update(cells: Cellwise, seed: Array, problem: Problem, state: State, mean: Array) -> dict[str, Any]:
    """The new precision of a table's noise, or its gamma conditional. Poisson counts have none."""
    return {}


def _squared_errors(cells: Cellwise, problem: Problem, mean: Array, multipliers: Any) -> Misfit:
    stated = 1.0 if cells.stated_precision is None else cells.stated_precision
    errors = multipliers * stated * (problem.data - mean) ** 2 / 2
    return Misfit(cells.pooled(problem, jnp.ones(())), cells.pooled(problem, errors))


def _spreads(narrowest: Array) -> Array:
    """Of three Metropolis steps on a logarithm, whose posterior may be that narrow, or decades wide."""
    return jnp.stack([3 * narrowest, 3 * narrowest**0.5, jnp.full_like(narrowest, 3)])


@update.register
def _(cells: Gaussian, seed: Array, problem: Problem, state: State, mean: Array) -> dict[str, Any]:
    """The sites of the noise's form move first, with the precision integrated out."""

    def precision_under(form: State) -> Gamma:
        multipliers = 1 / cells.given(form).relative_variance(mean)
        return precision_given(problem, _squared_errors(cells, problem, mean, multipliers))

    form = {site: state[site] for site in cells.FORM_PRIORS}
    narrowest = (1 + cells.pooled(problem, jnp.ones(())).sum() / 2) ** -0.5
    for number, (site, prior) in enumerate(cells.FORM_PRIORS.items()):

        def log_marginal(value: Array, site: str = site, prior: Any = prior) -> Array:
            trial = form | {site: value}
            widths = cells.pooled(problem, jnp.log(cells.given(trial).relative_variance(mean)) / 2)
            tau = precision_under(trial)
            return prior.log_density(value) - (widths + tau.shape * jnp.log(tau.rate / tau.shape)).sum()

        (own_seed,) = variates.seeds_of(seed, number, 1)
        # A power is known more sharply than a level.
        spreads = jnp.append(_spreads(narrowest), narrowest * jnp.array([3, 1, 0.5, 0.5]))
        form[site] = variates.metropolis(own_seed, form[site], log_marginal, spreads, (1,) * 7)
    return form | {SITE: precision_under(form)}


@update.register
def _(cells: Student, seed: Array, problem: Problem, state: State, mean: Array) -> dict[str, Any]:
    """Each cell's multiplier is drawn from Gamma((ν + 1)/2, (ν + τ E²)/2), and the rest is Gaussian.

    A temperature divides that shape. `pooled` divides the errors by it too, which is undone here.
    """
    temperature = 1.0 if cells.temperature is None else cells.temperature[..., None]
    rates = (FREEDOM + cells.precision(problem, state) * (problem.data - mean) ** 2) / 2
    multipliers = variates.gamma(seed, jnp.full_like(rates, (FREEDOM + 1) / 2) / temperature)
    multipliers *= temperature / rates
    return {SITE: precision_given(problem, _squared_errors(cells, problem, mean, multipliers))}


@update.register
def _(cells: NegativeBinomial, seed: Array, problem: Problem, state: State, mean: Array) -> dict[str, Any]:
    """Metropolis steps on log r, of three sizes.

    Its posterior is as narrow as n^(−½) for large counts, and decades wide where the counts are Poisson's.
    """
    spreads = _spreads((1 + cells.pooled(problem, jnp.ones(())) / 2) ** -0.5)
    drawn = variates.metropolis(
        seed, state[SITE], lambda r: log_density(problem, mean, r), spreads, (1, 1, 1)
    )
    return {SITE: drawn}
