"""The kernel for weights with a spike at zero: which components are in each sample, and how much.

One move takes a present component out of a sample, or takes none, and then puts in any absent one, or
none. So it adds, drops, swaps or redraws a component. A few other present components make up for the
change, along the direction in which the fit changes least. That map is a shear, whose Jacobian is one.

The newcomer and its weight are proposed from a Gaussian approximation of the likelihood, with the weight
integrated out. A Metropolis step against the true density makes the move exact.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.kernels.base import Statistics, draw_gammas
from bgsnmf.bayes.kernels.table_kernel import HamiltonianKernel, Tuning
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import SUBSPACES, State
from bgsnmf.bayes.model.weights_prior import weights_prior
from bgsnmf.support.arrays import einsum, matmul, small_inverses
from bgsnmf.support.pytrees import pytree

MOVES = 16  # of each sample, in a sweep
PARTNERS = 8  # present components that make up for a change, at most
FEWER = 0.4  # the share of moves that may have fewer
RIDGE = 10.0  # the precision with which a partner's share resists a change, where the data says little
# Where the approximation is poor, a chain sticks unless some proposals have far heavier tails than it has.
WIDENINGS, WIDE = (
    (0.8, 0.05),
    0.2,
)  # two factors on a proposed weight's precision, and the share of the second
CAUTIOUS = 0.3  # the share of newcomers whose chance falls with a power of their log evidence
ADDING = 0.35  # the share of moves that take no component out


class Samples(NamedTuple):
    """What the moves need of a segment's samples. Weights are shares of a sample's size."""

    bases: Array  # (component, feature)
    gram: Array  # (sample, component, component), of the approximation
    diagonal: Array  # (sample, component), of that
    cell_weights: Array  # (sample, feature), of the approximation
    centres: Array  # (sample, feature), of the approximation, over the sample's size
    log_odds: Array  # (component,): of being present
    shape: Array  # (component,): of the slab, which is the prior of a present weight above the least share
    rate: Array  # (component,): the slab's λ. The proposals take it for an exponential of this rate.
    least: float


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
    at_zero = x * (pull - precision * x / 2) - variates.log_half_normal_integral(
        jnp.minimum(pull, 0), precision
    )
    return jnp.where(pull > 0, -precision * (x - mode) ** 2 / 2 - jnp.log(mass), at_zero)


def _sum(values: Array) -> Array:
    """Over the last axis. On a CPU, XLA runs a product many times faster than that reduction."""
    return matmul(values.astype(float), jnp.ones(values.shape[-1]))


def _running_sum(values: Array) -> Array:
    return matmul(values.astype(float), jnp.tri(values.shape[-1]).T)


def _compensation(samples: Samples, partners: Array) -> tuple[Array, Array]:
    """Regress every component on a sample's partners, which are one-hot rows (sample, partner, component).

    Return the coefficients, shaped like `partners`, and the precision that is left to each component.
    """
    count, numbers = partners.shape[1], matmul(partners, 1.0 + jnp.arange(partners.shape[2])).astype(int)
    places, used = jnp.maximum(numbers - 1, 0), numbers > 0
    rows = samples.gram.at[jnp.arange(len(places))[:, None], places].get(mode="promise_in_bounds")
    block = (
        jnp.take_along_axis(rows, places[:, None], 2, mode="promise_in_bounds")
        * used[:, None]
        * used[..., None]
    )
    inverse = small_inverses(block * (1 + 1e-5 * jnp.eye(count)) + RIDGE * jnp.eye(count))
    coefficients = matmul(inverse * used[:, None], rows)
    explained = sum(rows[:, k] * coefficients[:, k] for k in range(count))
    return coefficients, jnp.maximum(samples.diagonal - explained, 1e-5 * samples.diagonal) + RIDGE


def _propose(u: Array, samples: Samples, shares: Array) -> tuple[Array, Array]:
    """New shares (sample, component), and the log of the acceptance ratio apart from the likelihood's."""
    count, least, present, u = shares.shape[1], samples.least, shares > 0, u[..., None]
    rank = _running_sum(present)
    removed = present & (rank == jnp.ceil(u[0] * rank[:, -1:])) & (u[1] > ADDING)
    staying = present & ~removed
    stays = _sum(staying)[:, None]
    # The partners are neighbours among those that stay, from a random one onwards.
    order = _running_sum(staying) - 1 + jnp.floor(u[2] * stays)
    order -= stays * (order >= stays)
    # Now and then there are fewer, since a partner at its least share can block every move.
    order = jnp.where(staying & (order + 1 < u[7] * PARTNERS / FEWER), order, -1)
    partners = (order[:, None] == jnp.arange(min(PARTNERS, count))[:, None]).astype(float)
    coefficients, precision = _compensation(samples, partners)

    def sheared(one_weight: Array) -> Array:
        """The change of all shares when one component gains a weight."""
        return one_weight - einsum("np,npk->nk", einsum("npk,nk->np", coefficients, one_weight), partners)

    base = jnp.where(staying, shares - sheared(removed * shares), 0)
    residual = samples.cell_weights * (samples.centres - matmul(base, samples.bases))
    slope = matmul(residual, samples.bases.T) - samples.rate * staying
    slope -= einsum("np,npk->nk", einsum("npk,nk->np", partners, slope), coefficients)
    pull = slope - precision * least - samples.rate  # on the part of the weight above the least share
    evidence = samples.log_odds + jnp.log(samples.rate) + least * (slope - precision * least / 2)
    evidence += _rough_log_integral(pull, precision)
    # The move back must pick the newcomer among the present ones, or pick none.
    picking = jnp.log((1 - ADDING) / (stays + 1)) - jnp.log(jnp.where(stays > 0, ADDING, 1))
    scores = jnp.pad(
        jnp.where(staying, -jnp.inf, evidence + picking), ((0, 0), (0, 1))
    )  # the last is for none
    behind = jax.lax.optimization_barrier(scores.max(axis=1, keepdims=True) - scores)
    bold, cautious = jnp.exp(-behind), 1 / (1 + behind) ** 2
    chances = bold * ((1 - CAUTIOUS) / _sum(bold))[:, None] + cautious * (CAUTIOUS / _sum(cautious))[:, None]
    cumulative = _running_sum(chances)
    added = (jnp.arange(count) == _sum(cumulative < u[3] * cumulative[:, -1:])[:, None]) & ~staying

    def of(chosen: Array, values: Array) -> Array:
        return _sum(jnp.where(chosen, values, 0))

    def normal_of(chosen: Array, widening: Array) -> tuple[Array, Array]:
        return widening * of(chosen, pull), widening * of(chosen, precision) + 1 - _sum(chosen)

    def log_prior_over_proposal(chosen: Array, new: Array) -> Array:
        densities = _log_cut_normal(
            of(chosen, new - least), *normal_of(chosen, jnp.array(WIDENINGS)[:, None])
        )
        drawn = jnp.logaddexp(densities[0] + jnp.log(1 - WIDE), densities[1] + jnp.log(WIDE))
        own = (
            of(chosen, samples.log_odds + picking)
            - jnp.log(of(chosen, chances[:, :-1]) + variates.TINY)
            - drawn
        )
        slab = weights_prior(samples.shape, samples.rate)
        slabs = of(staying | chosen, slab.log_density(jnp.maximum(new - least, variates.TINY)))
        return slabs + jnp.where(_sum(chosen) > 0, own, -jnp.log(chances[:, -1]))

    widening = jnp.where(u[6, :, 0] < WIDE, WIDENINGS[1], WIDENINGS[0])
    weight = least + variates.positive_normal(u[4, :, 0], *normal_of(added, widening))
    new = jnp.where(staying | added, base + sheared(added * weight[:, None]), 0)
    ratio = log_prior_over_proposal(added, new) - log_prior_over_proposal(removed, shares)
    return new, jnp.where(_sum((new > least) != (staying | added)) == 0, ratio, -jnp.inf)


def update_presence(seeds: Array, problem: Problem, state: State, usual_mean: Array) -> tuple[State, Array]:
    """Make MOVES moves in every sample. Return the state, and the share of the moves that were accepted."""
    cells, least = problem.likelihood, problem.settings.priors.least_share
    (bases, weights), sizes = cells.side_by_side(problem, state), cells.sizes[..., None]
    prevalence, shape, rate = (
        problem.per_segment(hierarchy.of_all_rows(state, kind))
        for kind in ("prevalence", "weight_shape", "sparsity")
    )
    precision = cells.precision(problem, state)
    if cells.counts:
        # The usual mean may be far from another mode. So half of the samples expand nearer to their data.
        nearness = jnp.maximum(2 * variates.uniform(seeds[1], sizes.shape) - 1, 0)
        usual_mean *= ((problem.data + 0.5) / (usual_mean + 0.5)) ** nearness
        usual_mean += 0.5 * nearness * (usual_mean < 0.5)
    # The approximation has the true slope at that mean. Where a count is far above it, it bends more.
    bend = (1 + problem.data / usual_mean) / 2 if cells.counts else 1.0
    cell_weights = cells.seen * cells.residual_weight(problem.data, usual_mean, precision) * bend * sizes**2
    cell_weights = jnp.broadcast_to(cell_weights, problem.data.shape)
    centres = (usual_mean + (problem.data - usual_mean) / bend) / sizes
    pairs = (bases[:, :, None] * bases[:, None]).reshape(len(bases), -1, bases.shape[2])
    gram = matmul(cell_weights, pairs.mT).reshape(*problem.valid.shape, bases.shape[1], bases.shape[1])
    diagonal = matmul(cell_weights, bases.mT**2)
    log_odds = jnp.log(prevalence) - jnp.log1p(-prevalence)
    samples = Samples(bases, gram, diagonal, cell_weights, centres, log_odds, shape, rate, least)
    propose = jax.vmap(_propose, (0, Samples(0, 0, 0, 0, 0, 0, 0, 0, None), 0))  # type: ignore[arg-type]

    def log_likelihood(shares: Array) -> Array:
        return _sum(
            cells.fit_terms(problem, state, matmul(jnp.maximum(shares, 0), bases) * sizes + MEAN_FLOOR)
        )

    def move(carry: tuple[Array, Array], u: Array) -> tuple[tuple[Array, Array], Array]:
        shares, old = carry
        proposal, ratio = propose(u, samples, shares)
        new = log_likelihood(proposal)
        accepted = jnp.log(u[:, 5]) < ratio + new - old
        kept = jnp.where(accepted[..., None], proposal, shares), jnp.where(accepted, new, old)
        return kept, (accepted * problem.valid).sum() / problem.valid.sum()

    first, noise = weights.mT / sizes, variates.uniform(seeds[0], (MOVES, len(weights), 8, weights.shape[2]))
    (shares, _), accepted = jax.lax.scan(move, (first, log_likelihood(first)), noise)
    shares = shares.mT
    # What the data cannot see is drawn from its prior: an absent weight, and the presence in padding.
    real, unseen = problem.valid[:, None] > 0, variates.uniform(seeds[2], (2, *shares.shape))
    present = jnp.where(real, shares > 0, unseen[0] < 0.5).astype(float)
    excess = jnp.maximum((shares - least) * sizes.mT, 1e-7 * least * sizes.mT + variates.TINY)
    excess = jnp.where(real & (shares > 0), excess, -jnp.log(unseen[1]))
    state = dict(state)
    for name, values in (("present", present), ("weights", excess)):
        for space, own in zip(SUBSPACES, jnp.split(values, [problem.settings.common], axis=1), strict=True):
            state[f"{space}_{name}"] = own
    return state, accepted.mean()


def update_prevalence(seed: Array, problem: Problem, state: State) -> State:
    """π ~ Beta(a + the group's samples that hold the component, b + those that do not)."""
    gammas = {}
    for space in problem.subspaces:
        prior = hierarchy.prior(problem, state, f"{space}_prevalence")
        holding = problem.per_group(hierarchy.counted(problem, state, space).sum(axis=2))
        samples = problem.per_group(problem.counted(space).sum(axis=2))
        shapes = jnp.stack([prior.present + holding, prior.absent + samples - holding])
        gammas[f"{space}_prevalence"] = Gamma(shapes, jnp.ones_like(shapes))
    drawn = draw_gammas(seed, gammas)
    return state | {site: jnp.clip(x[0] / x.sum(axis=0), 1e-20, 1 - 1e-6) for site, x in drawn.items()}


@pytree
@dataclass(frozen=True)
class PresenceKernel(HamiltonianKernel):
    def first_tuning(self, problem: Problem, state: State) -> Tuning:
        return super().first_tuning(problem, state)._replace(usual_mean=self._smoothed(problem, state))

    def _smoothed(self, problem: Problem, state: State) -> Array:
        return problem.fitted(state) + 1e-4 * problem.likelihood.sizes[..., None]

    def adapted(
        self, problem: Problem, state: State, tuning: Any, statistics: Statistics, gain: Any
    ) -> Tuning:
        if problem.has_free_bases:
            tuning = super().adapted(problem, state, tuning, statistics, gain)
        return tuning._replace(
            usual_mean=(1 - gain) * tuning.usual_mean + gain * self._smoothed(problem, state)
        )

    def update_weights(
        self, seeds: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Array]:
        return update_presence(seeds[:3], problem, state, tuning.usual_mean)

    def updates_shapes_itself(self, problem: Problem) -> bool:
        return problem.has_free_bases

    def update_factors(
        self, seeds: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        """A Hamiltonian step follows only if there are bases to learn."""
        state, accepted = self.update_weights(seeds, problem, state, tuning)
        state = update_prevalence(seeds[3], problem, state)
        if problem.has_free_bases:
            return super().update_factors(seeds[4:], problem, state, tuning)
        zero = jnp.zeros(())
        return state, {
            "acceptance_rate": accepted,
            "diverging": zero > 0,
            "step_size": zero,
            "n_steps": zero.astype(int),
        }
