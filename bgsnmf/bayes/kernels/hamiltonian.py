"""A Hamiltonian step for positive variables with gamma priors, taken on their square roots.

There the curvature of a count's likelihood is nearly constant, and Gamma(½) is a normal. A larger
shape α leaves a term (2α − 1) log r in the root r, on which leapfrog steps fail near zero. It is
removed exactly: r becomes the radius of a point in the plane, whose sideways momentum is χ(2α − 1).
The angular momentum then acts as that term, and the path is smooth. A shape under ½ is raised to ½ by an
auxiliary variable: x^(α − ½) is proportional to ∫ t^(−α − ½) exp(−t x) dt, so given t, it joins the rate.
That rate holds a tiny entry near its old value, so those are also drawn anew before each leg.

A trajectory is made of legs, and the priors may change between them. The radial momentum goes on from leg to
leg, and a leg that is refused reverses it (Horowitz 1991). All legs draw on one allowance for their errors in
the energy, so the refusals fall together, and most trajectories have none (Neal 2020).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.segments import State
from bgsnmf.support.arrays import not_in_place


class Target(NamedTuple):
    """Gamma(shape, rate) for each entry, times a likelihood. All but the functions are by site."""

    shape: State
    rate: State
    mass: State  # the likelihood's curvature in the roots; infinite holds an entry where it is
    slope: Callable[[State], State]  # the gradient of the log likelihood
    terms: Callable[[State], Array]  # of the log likelihood: they are subtracted before they are added up


class Motion(NamedTuple):
    """What one leg hands to the next."""

    values: State
    radial: Array  # the momenta of all entries, end to end
    allowance: Array  # the error in the energy that may still be made


def first_motion(momentum_seed: Array, allowance_seed: Array, values: State) -> Motion:
    radial = variates.normal(momentum_seed, ravel_pytree(values)[0].shape)
    return Motion(values, radial, -jnp.log(variates.uniform(allowance_seed, ())))


def energy(motion: Motion, target: Target) -> Array:
    """The Hamiltonian, without the sideways motion, which each leg draws anew."""
    of_priors = sum((target.rate[site] * x).sum() for site, x in motion.values.items())
    return of_priors - target.terms(motion.values).sum() + (motion.radial**2).sum() / 2


def _inner(first: State, second: State) -> State:
    """The inner products in the plane. XLA takes a hundred times as long for a `sum` of two terms."""
    return {site: z[0] * second[site][0] + z[1] * second[site][1] for site, z in first.items()}


def _squares(points: State) -> State:
    return _inner(points, points)


def _leapfrog(
    points: State, momenta: State, target: Target, stride: State, steps: Array
) -> tuple[State, State]:
    def leap(index: Array, carry: tuple[State, State]) -> tuple[State, State]:
        slope = target.slope(_squares(carry[0]))
        points, momenta = jax.tree.map(lambda z: not_in_place(z, axis=0), carry)  # the plane's two axes
        kick = jnp.where((index == 0) | (index == steps), 1, 2)  # the first and the last are halves
        momenta = {s: momenta[s] + kick * stride[s] * (slope[s] - target.rate[s]) * points[s] for s in points}
        return {s: points[s] + (index < steps) * stride[s] * momenta[s] for s in points}, momenta

    return jax.lax.fori_loop(0, steps + 1, leap, (points, momenta))


def _redrawn_near_zero(
    seed: Array, old: Array, prior: Gamma, mass: Array, terms: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """A Metropolis step on all entries that are too small to matter. Also return the terms after it.

    Under a shape near zero, an entry's logarithm has a long tail, through which the legs alone would make a
    slow random walk. Below a threshold the density is nearly x^(α − 1), and that is the proposal.
    """
    draw_seed, acceptance_seed = variates.seeds_of(seed, 0, 2)
    # It is so small a part of an entry's spread that the step passes for all of them at once.
    threshold = old.size**-0.5 / (mass + 2 * prior.rate)
    drawn = threshold * jnp.exp(jnp.log(variates.uniform(draw_seed, old.shape)) / prior.shape)
    new = jnp.where(old < threshold, jnp.maximum(drawn, variates.TINY), old)
    old_terms, new_terms = terms(old), terms(new)
    gain = (new_terms - old_terms).sum() - (prior.rate * (new - old)).sum()
    is_accepted = jnp.log(variates.uniform(acceptance_seed, ())) < gain
    return jnp.where(is_accepted, new, old), jnp.where(is_accepted, new_terms, old_terms)


def leg(seed: Array, motion: Motion, target: Target, step_size: Array, steps: Array) -> tuple[Motion, Array]:
    """So many leapfrog steps, accepted or not. Also return the log of their acceptance ratio."""
    old, unravel = ravel_pytree(motion.values)

    def flat(by_site: State) -> Array:
        return ravel_pytree({s: jnp.broadcast_to(by_site[s], x.shape) for s, x in motion.values.items()})[0]

    def planar(first: Array, second: Array) -> Any:
        return jax.tree.map(lambda *both: jnp.stack(both), unravel(first), unravel(second))

    def terms(values: Array) -> Array:
        return target.terms(unravel(values))

    redraw_seed, auxiliary_seed = variates.seeds_of(seed, 0, 2)
    prior, mass = Gamma(flat(target.shape), flat(target.rate)), flat(target.mass)
    old, old_terms = _redrawn_near_zero(redraw_seed, old, prior, mass, terms)
    excess = prior.shape - 0.5
    auxiliary = variates.gamma(auxiliary_seed, jnp.maximum(jnp.abs(excess), 1e-6))
    sideways = jnp.where(excess > 0, jnp.sqrt(2 * auxiliary), 0)
    rate = prior.rate + jnp.where(excess < 0, auxiliary / old, 0)
    stride = unravel(step_size / jnp.sqrt(mass + 2 * rate))
    first = planar(jnp.sqrt(old), 0 * old), planar(motion.radial, sideways)
    points, momenta = _leapfrog(*first, target._replace(rate=unravel(rate)), stride, steps)

    new = jnp.where(jnp.isinf(mass), old, jnp.maximum(flat(_squares(points)), variates.TINY))
    outward = flat(_inner(points, momenta))
    kinetic = (flat(_squares(momenta)) - motion.radial**2 - sideways**2) / 2
    gain = (terms(new) - old_terms).sum()
    gain -= (rate * (new - old) + kinetic).sum()
    gain = jnp.where(jnp.isfinite(gain), gain, -jnp.inf)
    accepted = Motion(unravel(new), outward / jnp.sqrt(new), motion.allowance + gain)
    refused = Motion(unravel(old), -motion.radial, motion.allowance)
    return jax.tree.map(lambda yes, no: jnp.where(accepted.allowance > 0, yes, no), accepted, refused), gain
