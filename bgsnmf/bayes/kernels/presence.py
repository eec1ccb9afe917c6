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
from bgsnmf.bayes.kernels.conditionals import Gamma
from bgsnmf.bayes.kernels.table_kernel import HamiltonianKernel, Tuning
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import SUBSPACES, State
from bgsnmf.support.arrays import einsum, matmul
from bgsnmf.support.pytrees import pytree

MOVES = 16  # of each sample, in a sweep
PARTNERS = 8  # present components that make up for a change, at most
RIDGE = 10.0  # the precision with which a partner's share resists a change, where the data says little
WIDENING = 0.8  # of the proposed weight's precision. A proposal must be wider than its target.
BLIND = 0.05  # the share of proposals that ignore the approximation
ADDING = 0.35  # the share of moves that take no component out


class Samples(NamedTuple):
    """What the moves need of a segment's samples. Weights are shares of a sample's size."""

    bases: Array  # (component, feature)
    gram: Array  # (sample, component, component), of the approximation
    cell_weights: Array  # (sample, feature), of the approximation
    data: Array  # (sample, feature), over the sample's size
    log_odds: Array  # (component, 1): of being present, times the slab's density at its start
    rate: Array  # (component, 1): of the slab
    least: float


def _log_half_normal_integral(pull: Array, precision: Array) -> Array:
    """log ∫ exp(pull · x − precision · x²/2) dx over x > 0."""
    z = -pull / jnp.sqrt(2 * precision)
    near, far = jnp.minimum(z, 5), jnp.maximum(z, 5)
    scaled = jnp.where(
        z < 5,
        near**2 + jnp.log(jax.lax.erfc(near)),
        jnp.log((1 - 0.5 / far**2 + 0.75 / far**4) / (far * jnp.pi**0.5)),
    )
    return scaled + jnp.log(jnp.pi / (2 * precision)) / 2


def _compensation(gram: Array, partners: Array) -> tuple[Array, Array]:
    """Regress every component on a sample's partners, which are one-hot rows (partner, component, sample).

    Return the coefficients, shaped like `partners`, and the precision that is left to each component.
    """
    count, used = len(partners), partners.sum(axis=1)
    places = partners.argmax(axis=1)
    rows = jnp.take_along_axis(gram, places.T[..., None], 1).transpose(1, 2, 0) * used[:, None]
    block = jnp.take_along_axis(rows, places[None], 1) * used
    diagonal = jnp.eye(count)[..., None]
    system = jnp.concatenate([block * (1 + 1e-5 * diagonal) + RIDGE * diagonal, rows], axis=1)

    def eliminate(k: Array, system: Array) -> Array:
        pivot = system[k] / system[k, k]
        return (system - system[:, k, None] * pivot).at[k].set(pivot)

    coefficients = jax.lax.fori_loop(0, count, eliminate, system)[:, count:]
    own = jnp.diagonal(gram, axis1=1, axis2=2).T
    return coefficients, jnp.maximum(own - (rows * coefficients).sum(axis=0), 1e-5 * own) + RIDGE


def _propose(u: Array, samples: Samples, shares: Array) -> tuple[Array, Array]:
    """New shares (component, sample), and the log of the acceptance ratio apart from the likelihood's."""
    count, least, present = len(shares), samples.least, shares > 0
    rank = jnp.cumsum(present, axis=0)
    removed = present & (rank == jnp.ceil(u[0] * rank[-1])) & (u[1] > ADDING)
    staying = present & ~removed
    stays = staying.sum(axis=0)
    # The partners are neighbours among those that stay, from a random one onwards.
    order = (jnp.cumsum(staying, axis=0) + (u[2] * stays).astype(int)) % jnp.maximum(stays, 1)
    partners = (staying & (order == jnp.arange(min(PARTNERS, count))[:, None, None])).astype(float)
    coefficients, precision = _compensation(samples.gram, partners)

    def sheared(one_weight: Array) -> Array:
        """The change of all shares when one component gains a weight."""
        return one_weight - (partners * (coefficients * one_weight).sum(axis=1, keepdims=True)).sum(axis=0)

    base = jnp.where(staying, shares - sheared(removed * shares), 0)
    residual = samples.cell_weights * (samples.data - matmul(base.T, samples.bases))
    slope = matmul(samples.bases, residual.T) - samples.rate * staying
    slope -= (coefficients * (partners * slope).sum(axis=1, keepdims=True)).sum(axis=0)
    pull = slope - precision * least - samples.rate  # on the part of the weight above the least share
    evidence = (
        samples.log_odds
        + least * (slope - precision * least / 2)
        + _log_half_normal_integral(pull, precision)
    )
    # The move back must pick the newcomer among the present ones, or pick none.
    picking = jnp.log((1 - ADDING) / (stays + 1)) - jnp.log(jnp.where(stays > 0, ADDING, 1))
    scores = jnp.concatenate([jnp.where(staying, -jnp.inf, evidence + picking), jnp.zeros((1, len(stays)))])
    possible = scores > -jnp.inf
    chances = (1 - BLIND) * jax.nn.softmax(scores, axis=0) + BLIND * possible / possible.sum(axis=0)
    cumulative = jnp.cumsum(chances, axis=0)
    added = (jnp.arange(count)[:, None] == (cumulative < u[3] * cumulative[-1]).sum(axis=0)) & ~staying

    def of(chosen: Array, values: Array) -> Array:
        return jnp.where(chosen, values, 0).sum(axis=0)

    def normal_of(chosen: Array) -> tuple[Array, Array]:
        return WIDENING * of(chosen, pull), WIDENING * of(chosen, precision) + ~chosen.any(axis=0)

    def log_prior_over_proposal(chosen: Array, new: Array) -> Array:
        (linear, square), excess = normal_of(chosen), of(chosen, new - least)
        # Completing the square first keeps the large terms from cancelling.
        mode = jnp.maximum(linear, 0) / square
        height = jnp.where(
            linear > 0, -square * (excess - mode) ** 2 / 2, excess * (linear - square * excess / 2)
        )
        cut = jnp.log(jax.lax.erfc(-mode * jnp.sqrt(square / 2)) * jnp.sqrt(jnp.pi / (2 * square)))
        drawn = height - jnp.where(linear > 0, cut, _log_half_normal_integral(jnp.minimum(linear, 0), square))
        own = of(chosen, samples.log_odds - jnp.log(chances[:-1] + variates.TINY)) + picking - drawn
        slabs = -of(staying | chosen, samples.rate * (new - least))
        return slabs + jnp.where(chosen.any(axis=0), own, -jnp.log(chances[-1]))

    weight = least + variates.positive_normal(u[4], *normal_of(added))
    new = jnp.where(staying | added, base + sheared(added * weight), 0)
    ratio = log_prior_over_proposal(added, new) - log_prior_over_proposal(removed, shares)
    return new, jnp.where(((new > least) == (staying | added)).all(axis=0), ratio, -jnp.inf)


def update_presence(seeds: Array, problem: Problem, state: State, usual_mean: Array) -> tuple[State, Array]:
    """Make MOVES moves in every sample. Return the state, and the share of the moves that were accepted."""
    cells, least = problem.likelihood, problem.settings.priors.least_share
    (bases, weights), sizes = cells.side_by_side(problem, state), cells.sizes[..., None]
    prevalence, rate = (
        problem.per_segment(jnp.concatenate([state[f"{space}_{name}"] for space in SUBSPACES], axis=1))[
            ..., None
        ]
        for name in ("prevalence", "sparsity")
    )
    precision = cells.precision(problem, state)
    cell_weights = cells.seen * cells.residual_weight(problem.data, usual_mean, precision) * sizes**2
    cell_weights = jnp.broadcast_to(cell_weights, problem.data.shape)
    gram = einsum("lmf,ljkf->lmjk", cell_weights, bases[:, :, None] * bases[:, None])
    log_odds = jnp.log(prevalence * rate) - jnp.log1p(-prevalence)
    samples = Samples(bases, gram, cell_weights, problem.data / sizes, log_odds, rate, least)
    propose = jax.vmap(_propose, (0, Samples(0, 0, 0, 0, 0, 0, None), 0))  # type: ignore[arg-type]

    def log_likelihood(shares: Array) -> Array:
        mean = matmul(jnp.maximum(shares, 0).mT, bases) * sizes + MEAN_FLOOR
        return matmul(cells.terms(problem, state, mean), jnp.ones(mean.shape[2]))

    def move(carry: tuple[Array, Array], u: Array) -> tuple[tuple[Array, Array], Array]:
        shares, old = carry
        proposal, ratio = propose(u, samples, shares)
        new = log_likelihood(proposal)
        accepted = jnp.log(u[:, 5]) < ratio + new - old
        kept = jnp.where(accepted[:, None], proposal, shares), jnp.where(accepted, new, old)
        return kept, (accepted * problem.valid).sum() / problem.valid.sum()

    first, noise = weights / sizes.mT, variates.uniform(seeds[0], (MOVES, len(weights), 6, weights.shape[2]))
    (shares, _), accepted = jax.lax.scan(move, (first, log_likelihood(first)), noise)
    # What the data cannot see is drawn from its prior: an absent weight, and the presence in padding.
    real, unseen = problem.valid[:, None] > 0, variates.uniform(seeds[1], (2, *shares.shape))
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
        return (
            0.9 * problem.fitted(state)
            + 0.1 * jnp.abs(problem.data)
            + 1e-3 * problem.likelihood.sizes[..., None]
        )

    def adapted(
        self, problem: Problem, state: State, tuning: Any, statistics: Statistics, gain: Any
    ) -> Tuning:
        if problem.has_free_bases:
            tuning = super().adapted(problem, state, tuning, statistics, gain)
        return tuning._replace(
            usual_mean=(1 - gain) * tuning.usual_mean + gain * self._smoothed(problem, state)
        )

    def update_factors(
        self, seeds: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        """A Hamiltonian step follows only if there are bases to learn."""
        state, accepted = update_presence(seeds[:2], problem, state, tuning.usual_mean)
        state = update_prevalence(seeds[2], problem, state)
        if problem.has_free_bases:
            return super().update_factors(seeds[3:], problem, state, tuning)
        zero = jnp.zeros(())
        return state, {
            "acceptance_rate": accepted,
            "diverging": zero > 0,
            "step_size": zero,
            "n_steps": zero.astype(int),
        }


@pytree
@dataclass(frozen=True)
class NewSamplesKernel(PresenceKernel):
    """Only the weights move. The components and the hyperparameters stay as an earlier fit left them."""

    def sweep(self, key: Array, problem: Problem, state: State, tuning: Any = ()) -> tuple[State, Statistics]:
        state = update_presence(variates.seeds_from(key, 2), problem, state, tuning.usual_mean)[0]
        return state, {"log_likelihood": problem.log_likelihood(state), "acceptance_rate": jnp.zeros(())}
