"""A Hamiltonian step for positive variables with gamma priors, taken on their square roots.

There the curvature of a count's likelihood is nearly constant, and Gamma(½) is a normal. A larger
shape α leaves a term (2α − 1) log r in the root r, on which leapfrog steps fail near zero. It is
removed exactly: r becomes the radius of a point in the plane, whose sideways momentum is χ(2α − 1).
The angular momentum then acts as that term, and the path is smooth. No shape may be below ½.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model.segments import State


class Target(NamedTuple):
    """Gamma(shape, rate) for each entry, times a likelihood. All but the functions are by site."""

    shape: State
    rate: State
    mass: State  # the likelihood's curvature in the roots; infinite holds an entry where it is
    slope: Callable[[State], State]  # the gradient of the log likelihood
    terms: Callable[[State], Array]  # of the log likelihood: they are subtracted before they are added up


def step(seeds: Array, start: State, target: Target, size: Array, steps: Array) -> tuple[State, Array]:
    """One trajectory, accepted or not. Return the new values, and the log of its acceptance ratio."""
    old, unravel = ravel_pytree(start)
    shape, rate, mass = (
        ravel_pytree({site: jnp.broadcast_to(each[site], start[site].shape) for site in start})[0]
        for each in target[:3]
    )
    radial = variates.normal(seeds[1], old.shape)
    sideways = jnp.sqrt(2 * variates.gamma(seeds[0], jnp.maximum(shape - 0.5, 1e-6)))
    stride, rates = unravel(size / jnp.sqrt(mass + 2 * rate)), unravel(rate)

    def values(points: State) -> State:
        return {site: z[0] ** 2 + z[1] ** 2 for site, z in points.items()}

    def kicked(points: State, momenta: State, share: Array | float) -> State:
        slope = target.slope(values(points))
        return {s: momenta[s] + 2 * share * stride[s] * (slope[s] - rates[s]) * points[s] for s in start}

    def leap(index: Array, carry: tuple[State, State]) -> tuple[State, State]:
        points = carry[0]
        momenta = kicked(*carry, jnp.where((index == 0) | (index == steps), 0.5, 1))
        return {s: points[s] + (index < steps) * stride[s] * momenta[s] for s in start}, momenta

    def planar(first: Array, second: Array) -> Any:
        return jax.tree.map(lambda *both: jnp.stack(both), unravel(first), unravel(second))

    first = planar(jnp.sqrt(old), 0 * old), planar(radial, sideways)
    points, momenta = jax.lax.fori_loop(0, steps + 1, leap, first)
    new = jnp.where(jnp.isinf(mass), old, jnp.maximum(ravel_pytree(values(points))[0], variates.TINY))
    kinetic = (ravel_pytree(values(momenta))[0] - radial**2 - sideways**2) / 2
    gain = (target.terms(unravel(new)) - target.terms(start)).sum() - (rate * (new - old) + kinetic).sum()
    gain = jnp.where(jnp.isfinite(gain), gain, -jnp.inf)
    return unravel(jnp.where(jnp.log(variates.uniform(seeds[2], ())) < gain, new, old)), gain
