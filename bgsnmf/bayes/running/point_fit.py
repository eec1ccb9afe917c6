"""Point fits by multiplicative updates. They never lower the likelihood.

A table is fitted under its own likelihood, and any other problem under the KL divergence.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, entry_axes, is_shared, per_entry
from bgsnmf.bayes.model.weights_prior import BY_TABLE
from bgsnmf.support.compiling import tuned_jit

ROUND = 4  # updates between two looks at the likelihood
FLOOR = 1e-5  # of an entry's usual size. From there, an entry can still return.
FIRST_MOMENTUM, MOMENTUM_GROWTH = 0.5, 1.15


class PointFit(NamedTuple):
    factors: State
    log_likelihood: Array  # the part of it that depends on the factors


class _Climb(NamedTuple):
    factors: State
    before: State  # the factors before the last round that was kept
    terms: Array  # of the log likelihood, for each cell
    momentum: Array  # the share of the last change by which a round first moves on
    power: Array  # of each update. It is under one only after a plain round has failed.


@jax.jit
def movable(problem: Problem, **on: Any) -> State:
    """`moving` for `refitted`. Each keyword is a subspace, and says which of its bases are on.

    That is (basis,), or (group, basis) for the individual ones. All others are on. Held bases never move.
    """
    moving = {}
    for space, size in problem.settings.sizes.items():
        is_on = on.get(space, 1) * jnp.ones(size if is_shared(space) else (problem.groups, size))
        is_free = is_on * problem.is_free(space)
        moving[f"{space}_bases"] = is_free[:, None, None] if is_shared(space) else is_free[..., None]
        moving[f"{space}_weights"] = (is_on if is_shared(space) else problem.per_segment(is_on))[..., None]
    return moving


def _multipliers(problem: Problem, noise: State, factors: State, sites: list[str]) -> State:
    """The ratio of the two parts of the likelihood's gradient: that which raises an entry, and the other."""
    mean, back = jax.vjp(lambda some: problem.fitted(factors | some), {site: factors[site] for site in sites})
    up, down = (back(part)[0] for part in problem.likelihood.slope_parts(problem, noise, mean))
    return {site: (up[site] + 1e-20) / (down[site] + 1e-20) for site in sites}


def _floor(problem: Problem, site: str) -> Array | float:
    space, kind = site.split("_")
    usual = problem.basis_scale(space) if kind == "bases" else 1 / problem.likelihood.relative_rate(space)
    return FLOOR * usual


def _at_scale_of(problem: Problem, first: State, factors: State) -> State:
    """Each basis with the sum that it had at first. The momentum would else carry it along (cA, S/c)."""
    factors = dict(factors)
    for space in problem.free_subspaces:
        bases, weights = f"{space}_bases", f"{space}_weights"
        axes = entry_axes(space)
        growth = (factors[bases].sum(axes) + 1e-30) / (first[bases].sum(axes) + 1e-30)
        factors[bases] /= per_entry(growth, factors[bases])
        factors[weights] *= (growth if is_shared(space) else problem.per_segment(growth))[..., None]
    return factors


@tuned_jit
def refitted(problem: Problem, factors: State, noise: State, moving: State, iterations: int) -> PointFit:
    """Raise the likelihood in rounds. `moving` is one for each basis or row of weights that may change.

    A round moves on in the direction of the last one, and then makes a few plain updates. It is kept only if
    the likelihood has risen.
    """
    problem = replace(problem, settings=replace(problem.settings, presence=BY_TABLE.name))  # no spikes
    weights = [f"{space}_weights" for space in problem.subspaces]
    bases = [f"{space}_bases" for space in problem.free_subspaces]

    def terms_of(factors: State) -> Array:
        return problem.likelihood.fit_terms(problem, noise, problem.fitted(factors))

    def multiplied(factors: State, ratios: State, power: Array) -> State:
        factors = dict(factors)
        for site, ratio in ratios.items():
            new = factors[site] * jnp.exp(power * jnp.clip(jnp.log(ratio), -2, 2))
            factors[site] = jnp.where(
                moving[site] > 0, jnp.maximum(new, _floor(problem, site)), factors[site]
            )
        return factors

    def one_round(_: Array, climb: _Climb) -> _Climb:
        def update(_: Array, factors: State) -> State:
            for sites in filter(None, (weights, bases)):
                factors = multiplied(factors, _multipliers(problem, noise, factors, sites), climb.power)
            return factors

        change = {
            site: (climb.factors[site] + 1e-30) / (climb.before[site] + 1e-30) for site in weights + bases
        }
        trial = jax.lax.fori_loop(0, ROUND, update, multiplied(climb.factors, change, climb.momentum))
        trial = _at_scale_of(problem, factors, trial)
        terms = terms_of(trial)
        faster = jnp.clip(MOMENTUM_GROWTH * climb.momentum, FIRST_MOMENTUM, 1)
        kept = _Climb(trial, climb.factors, terms, faster, jnp.minimum(1.5 * climb.power, 1))
        refused = climb._replace(
            momentum=0 * climb.momentum, power=jnp.where(climb.momentum > 0, climb.power, climb.power / 2)
        )
        has_risen = (terms - climb.terms).sum() > 0  # the terms are subtracted first, for float32
        return jax.tree.map(lambda yes, no: jnp.where(has_risen, yes, no), kept, refused)

    first = _Climb(factors, factors, terms_of(factors), jnp.zeros(()), jnp.ones(()))
    last = jax.lax.fori_loop(0, -(-iterations // ROUND), one_round, first)
    return PointFit(last.factors, last.terms.sum())
