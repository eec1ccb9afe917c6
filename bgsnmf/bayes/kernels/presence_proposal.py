"""Propose a change in which components a sample holds.

One move takes a present component out of a sample, or takes none, and then puts in any absent one, or
none. So it adds, drops, swaps or redraws a component. A few other present components, its partners, make
up for the change, along the direction in which the fit changes least. That map is a shear, whose
Jacobian is one.

The newcomer and its weight are proposed from a Gaussian approximation of the likelihood, with the weight
integrated out. Weights are shares of a sample's size here, as (sample, component).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model.weights_prior import weights_prior
from bgsnmf.support.arrays import einsum, matmul, small_inverses

PARTNERS = 8  # present components that make up for a change, at most
FEWER = 0.4  # the share of moves that may have fewer
RIDGE = 10.0  # the precision with which a partner's share resists a change, where the data says little
# Where the approximation is poor, a chain sticks unless some proposals have far heavier tails than it has.
WIDENINGS = 0.8, 0.05  # two factors on a proposed weight's precision
WIDE = 0.2  # the share of the second
CAUTIOUS = 0.3  # the share of newcomers whose chance falls with a power of their log evidence
ADDING = 0.35  # the share of moves that take no component out


class LocalGaussian(NamedTuple):
    """The likelihood of a segment's samples as a Gaussian, and the prior of their weights."""

    bases: Array  # (component, feature)
    gram: Array  # (sample, component, component)
    diagonal: Array  # (sample, component), of that
    cell_weights: Array  # (sample, feature)
    centres: Array  # (sample, feature), over the sample's size
    # The rest is (component,), or (sample, component) where the samples have priors of their own.
    log_odds: Array  # of being present
    sparsity: Array  # λ of the slab, which is the exponential prior of a present weight above the least share


class Uniforms(NamedTuple):
    """The random numbers of one move, each (sample, 1)."""

    whether_to_remove: Array
    which_to_remove: Array
    first_partner: Array
    how_many_partners: Array
    which_to_add: Array
    whether_wide: Array
    weight: Array


def _rough_log_integral(pull: Array, precision: Array) -> Array:
    """`variates.log_half_normal_integral` to within 0.3. That is enough for a proposal, and far quicker."""
    root = jnp.sqrt(precision)
    z = pull / root
    below = jnp.minimum(z, 1.7)
    return jnp.maximum(z, 0) ** 2 / 2 + jnp.log(2.3 / ((jnp.sqrt(below**2 + 4) - below) * root))


def _log_cut_normal(x: Array, pull: Array, precision: Array) -> Array:
    """The log density of what `variates.positive_normal` draws.

    The square is completed, or large terms would cancel.
    """
    mode = jnp.maximum(pull, 0) / precision
    mass = jax.lax.erfc(-mode * jnp.sqrt(precision / 2)) * jnp.sqrt(jnp.pi / (2 * precision))
    normaliser = variates.log_half_normal_integral(jnp.minimum(pull, 0), precision)
    at_zero = x * (pull - precision * x / 2) - normaliser
    return jnp.where(pull > 0, -precision * (x - mode) ** 2 / 2 - jnp.log(mass), at_zero)


def row_sums(values: Array) -> Array:
    """Over the last axis. On a CPU, XLA runs a product many times faster than that reduction."""
    return matmul(values.astype(float), jnp.ones(values.shape[-1]))


def _running_sum(values: Array) -> Array:
    return matmul(values.astype(float), jnp.tri(values.shape[-1]).T)


def _of(chosen: Array, values: Array) -> Array:
    """(sample,): the sum over the chosen components."""
    return row_sums(jnp.where(chosen, values, 0))


def _partners(u: Uniforms, staying: Array) -> Array:
    """One-hot rows (sample, partner, component): neighbours among those that stay, from a random one on."""
    count = row_sums(staying)[:, None]
    order = _running_sum(staying) - 1 + jnp.floor(u.first_partner * count)
    order -= count * (order >= count)
    # Now and then there are fewer, since a partner at its least share can block every move.
    order = jnp.where(staying & (order + 1 < u.how_many_partners * PARTNERS / FEWER), order, -1)
    return (order[:, None] == jnp.arange(min(PARTNERS, staying.shape[1]))[:, None]).astype(float)


def _compensation(approximation: LocalGaussian, partners: Array) -> tuple[Array, Array]:
    """Regress every component on a sample's partners.

    Return the coefficients, shaped like `partners`, and the precision that is left to each component.
    """
    count = partners.shape[1]
    numbers = matmul(partners, 1.0 + jnp.arange(partners.shape[2])).astype(int)
    places, used = jnp.maximum(numbers - 1, 0), numbers > 0
    rows = approximation.gram.at[jnp.arange(len(places))[:, None], places].get(mode="promise_in_bounds")
    block = jnp.take_along_axis(rows, places[:, None], 2, mode="promise_in_bounds")
    block *= used[:, None] * used[..., None]
    inverse = small_inverses(block * (1 + 1e-5 * jnp.eye(count)) + RIDGE * jnp.eye(count))
    coefficients = matmul(inverse * used[:, None], rows)
    explained = sum(rows[:, k] * coefficients[:, k] for k in range(count))
    left = jnp.maximum(approximation.diagonal - explained, 1e-5 * approximation.diagonal)
    return coefficients, left + RIDGE


def _chances(scores: Array) -> Array:
    """Of each newcomer, from its log evidence. A last column is added, for none."""
    scores = jnp.pad(scores, ((0, 0), (0, 1)))
    behind = jax.lax.optimization_barrier(scores.max(axis=1, keepdims=True) - scores)
    bold, cautious = jnp.exp(-behind), 1 / (1 + behind) ** 2
    return (
        bold * ((1 - CAUTIOUS) / row_sums(bold))[:, None]
        + cautious * (CAUTIOUS / row_sums(cautious))[:, None]
    )


def propose(u: Uniforms, approximation: LocalGaussian, shares: Array, least: float) -> tuple[Array, Array]:
    """New shares, and the log of the acceptance ratio apart from the likelihood's."""
    bases = approximation.bases
    sparsity = approximation.sparsity
    present = shares > 0
    rank = _running_sum(present)
    removed = present & (rank == jnp.ceil(u.which_to_remove * rank[:, -1:])) & (u.whether_to_remove > ADDING)
    staying = present & ~removed
    partners = _partners(u, staying)
    coefficients, precision = _compensation(approximation, partners)

    def sheared(one_weight: Array) -> Array:
        """The change of all shares when one component gains a weight."""
        return one_weight - einsum("np,npk->nk", einsum("npk,nk->np", coefficients, one_weight), partners)

    base = jnp.where(staying, shares - sheared(removed * shares), 0)
    residual = approximation.cell_weights * (approximation.centres - matmul(base, bases))
    slope = matmul(residual, bases.T) - sparsity * staying
    slope -= einsum("np,npk->nk", einsum("npk,nk->np", partners, slope), coefficients)
    pull = slope - precision * least - sparsity  # on the part of the weight above the least share
    evidence = (
        jnp.log(sparsity) + least * (slope - precision * least / 2) + _rough_log_integral(pull, precision)
    )
    # The move back must pick the newcomer among the present ones, or pick none.
    stays = row_sums(staying)[:, None]
    picking = jnp.log((1 - ADDING) / (stays + 1)) - jnp.log(jnp.where(stays > 0, ADDING, 1))
    log_odds = approximation.log_odds + picking
    # Inside the `where`, the evidence would not be vectorised.
    chances = _chances(evidence + jnp.where(staying, -jnp.inf, log_odds))
    cumulative = _running_sum(chances)
    newcomer = row_sums(cumulative < u.which_to_add * cumulative[:, -1:])[:, None]
    added = (jnp.arange(shares.shape[1]) == newcomer) & ~staying

    def normal_of(chosen: Array, widening: Array) -> tuple[Array, Array]:
        return widening * _of(chosen, pull), widening * _of(chosen, precision) + 1 - row_sums(chosen)

    def log_prior_over_proposal(chosen: Array, new: Array) -> Array:
        narrow, wide = _log_cut_normal(
            _of(chosen, new - least), *normal_of(chosen, jnp.array(WIDENINGS)[:, None])
        )
        of_weight = jnp.logaddexp(narrow + jnp.log(1 - WIDE), wide + jnp.log(WIDE))
        of_newcomer = (
            _of(chosen, log_odds) - jnp.log(_of(chosen, chances[:, :-1]) + variates.TINY) - of_weight
        )
        slabs = weights_prior(1.0, sparsity).expected_log_density(new - least, log_mean=0.0)
        of_choice = jnp.where(row_sums(chosen) > 0, of_newcomer, -jnp.log(chances[:, -1]))
        return _of(staying | chosen, slabs) + of_choice

    widening = jnp.where(u.whether_wide[:, 0] < WIDE, WIDENINGS[1], WIDENINGS[0])
    weight = least + variates.positive_normal(u.weight[:, 0], *normal_of(added, widening))
    new = jnp.where(staying | added, base + sheared(added * weight[:, None]), 0)
    ratio = log_prior_over_proposal(added, new) - log_prior_over_proposal(removed, shares)
    return new, jnp.where(row_sums((new > least) != (staying | added)) == 0, ratio, -jnp.inf)
