"""The kernel for weights with a spike at zero: which components are in each sample, and how much.

`presence_proposal` proposes the moves. A Metropolis step against the true density makes each exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.kernels.base import Statistics
from bgsnmf.bayes.kernels.effects import update_presence_odds
from bgsnmf.bayes.kernels.hyperparameters import draw_gammas
from bgsnmf.bayes.kernels.presence_proposal import LocalGaussian, Uniforms, propose, row_sums
from bgsnmf.bayes.kernels.table_kernel import HamiltonianKernel, Tuning
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import SUBSPACES, State
from bgsnmf.support.arrays import matmul
from bgsnmf.support.pytrees import pytree

MOVES = 16  # of each sample, in a sweep


def _approximation(seed: Array, problem: Problem, state: State, bases: Array, mean: Array) -> LocalGaussian:
    """For every segment. It has the true slope at a mean that does not depend on the weights."""
    cells, sizes = problem.likelihood, problem.likelihood.sizes[..., None]
    bend: Any = 1.0
    if cells.counts:
        # The usual mean may be far from another mode. So half of the samples expand nearer to their data.
        nearness = jnp.maximum(2 * variates.uniform(seed, sizes.shape) - 1, 0)
        mean *= ((problem.data + 0.5) / (mean + 0.5)) ** nearness
        mean += 0.5 * nearness * (mean < 0.5)
        bend = (1 + problem.data / mean) / 2  # where a count is far above its mean, it bends more
    cell_weights = jnp.broadcast_to(
        cells.fit_weights(problem, state, mean) * bend * sizes**2, problem.data.shape
    )
    segments, count, features = bases.shape
    pairs = (bases[:, :, None] * bases[:, None]).reshape(segments, -1, features)
    prevalence, sparsity = (
        problem.per_segment(hierarchy.of_all_rows(state, kind)) for kind in ("prevalence", "sparsity")
    )
    if problem.covariates is not None or problem.weight_scale is not None:  # each sample has its own prior

        def by_sample(of_space: Callable[[Problem, State, str], Array]) -> Array:
            each = (
                jnp.broadcast_to(of_space(problem, state, s), state[f"{s}_weights"].shape) for s in SUBSPACES
            )
            return jnp.concatenate(list(each), axis=1).mT

        prevalence = by_sample(hierarchy.presence_probability)
        factors = jnp.where(problem.valid[..., None] > 0, by_sample(hierarchy.relative_rate) * sizes, 1)
        sparsity = sparsity[:, None] * factors
    return LocalGaussian(
        bases=bases,
        gram=matmul(cell_weights, pairs.mT).reshape(*problem.valid.shape, count, count),
        diagonal=matmul(cell_weights, bases.mT**2),
        cell_weights=cell_weights,
        centres=(mean + (problem.data - mean) / bend) / sizes,
        log_odds=jnp.log(prevalence) - jnp.log1p(-prevalence),
        sparsity=sparsity,
    )


def _sites_of(seed: Array, problem: Problem, shares: Array) -> State:
    """From shares (segment, component, sample). What the data cannot see is drawn from its prior.

    That is an absent weight, and the presence in padding.
    """
    sizes, least = problem.likelihood.sizes[:, None], problem.settings.priors.least_share
    real = problem.valid[:, None] > 0
    for_presence, for_weights = variates.uniform(seed, (2, *shares.shape))
    excess = jnp.maximum((shares - least) * sizes, 1e-7 * least * sizes + variates.TINY)
    joined = {
        "present": jnp.where(real, shares > 0, for_presence < 0.5).astype(float),
        "weights": jnp.where(real & (shares > 0), excess, -jnp.log(for_weights)),
    }
    return {
        f"{space}_{kind}": own
        for kind, values in joined.items()
        for space, own in zip(SUBSPACES, jnp.split(values, [problem.settings.common], axis=1), strict=True)
    }


def update_presence(seed: Array, problem: Problem, state: State, usual_mean: Array) -> tuple[State, Array]:
    """Make MOVES moves in every sample. Return the state, and the share of the moves that were accepted."""
    mean_seed, proposal_seed, accept_seed, unseen_seed = variates.seeds_of(seed, 0, 4)
    cells, sizes = problem.likelihood, problem.likelihood.sizes[..., None]
    bases, weights = cells.side_by_side(problem, state)
    approximation = _approximation(mean_seed, problem, state, bases, usual_mean)
    in_each_segment = jax.vmap(propose, (0, 0, 0, None))

    def log_likelihood(shares: Array) -> Array:
        mean = matmul(jnp.maximum(shares, 0), bases) * sizes + MEAN_FLOOR
        return row_sums(cells.fit_terms(problem, state, mean))

    def move(carry: tuple[Array, Array], drawn: tuple[Uniforms, Array]) -> tuple[tuple[Array, Array], Array]:
        (shares, old), (uniforms, for_acceptance) = carry, drawn
        proposal, ratio = in_each_segment(
            uniforms, approximation, shares, problem.settings.priors.least_share
        )
        new = log_likelihood(proposal)
        accepted = jnp.log(for_acceptance) < ratio + new - old
        kept = jnp.where(accepted[..., None], proposal, shares), jnp.where(accepted, new, old)
        return kept, (accepted * problem.valid).sum() / problem.valid.sum()

    size = MOVES, *problem.valid.shape
    uniforms = Uniforms(*variates.uniform(proposal_seed, (len(Uniforms._fields), *size, 1)))
    first = weights.mT / sizes
    drawn = uniforms, variates.uniform(accept_seed, size)
    (shares, _), accepted = jax.lax.scan(move, (first, log_likelihood(first)), drawn)
    return state | _sites_of(unseen_seed, problem, shares.mT), accepted.mean()


def update_prevalence(seed: Array, problem: Problem, state: State) -> State:
    """π ~ Beta(a + the group's samples that hold the component, b + those that do not)."""
    gammas = {}
    for space in problem.subspaces:
        if f"{space}_presence_effects" in state:  # then π has no such conditional
            odds_seed, seed = variates.seeds_of(seed, 0, 2)
            state = update_presence_odds(odds_seed, problem, state)
            continue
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
        usual_mean = (1 - gain) * tuning.usual_mean + gain * self._smoothed(problem, state)
        return tuning._replace(usual_mean=usual_mean)

    def update_weights(self, seed: Array, problem: Problem, state: State, tuning: Any) -> tuple[State, Array]:
        return update_presence(seed, problem, state, tuning.usual_mean)

    def updates_hyperparameters_itself(self, problem: Problem) -> bool:
        return problem.has_free_bases

    def update_factors(
        self, seed: Array, problem: Problem, state: State, tuning: Any
    ) -> tuple[State, Statistics]:
        """A Hamiltonian trajectory follows only if there are bases to learn."""
        presence_seed, prevalence_seed, trajectory_seed = variates.seeds_of(seed, 0, 3)
        state, accepted = self.update_weights(presence_seed, problem, state, tuning)
        state = update_prevalence(prevalence_seed, problem, state)
        if problem.has_free_bases:
            return super().update_factors(trajectory_seed, problem, state, tuning)
        zero = jnp.zeros(())
        return state, {
            "acceptance_rate": accepted,
            "diverging": zero > 0,
            "step_size": zero,
            "n_steps": zero.astype(int),
        }
