"""Metropolis steps on the level of a component, by which a spare one switches off or on.

The move is (c · weights, λ / c, c · δ). Only the prior of δ and the likelihood feel it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import SUBSPACES, State
from bgsnmf.support.arrays import matmul

PICKS = 4  # components of each group that are tried in a sweep
REACH = 0.5, 40.0  # the largest jump of log c is log-uniform between these
LOWEST = 1e-20  # no move starts or ends below this level, where float32 would lose the weights


# A term of the log density beside the model's own, which the free scale of a basis does not change. It comes
# from the sites of a user's model that depend on the factors.
FurtherTerm = Callable[[State], Array]


def update_levels(seed: Array, problem: Problem, state: State, further: FurtherTerm | None = None) -> State:
    """Each group's steps are accepted apart. A further term may couple them, so it judges all at once."""
    cells = problem.likelihood
    prior = hierarchy.prior(problem, state, "common_sparsity_rate")
    bases, weights = cells.side_by_side(problem, state)
    delta = hierarchy.of_all_rows(state, "sparsity_rate")

    def terms(scales: Array) -> Array:
        mean = matmul((weights * problem.per_segment(scales)[..., None]).mT, bases) + MEAN_FLOOR
        return cells.fit_terms(problem, state, mean)

    def step(scales: Array, uniforms: Array) -> tuple[Array, None]:
        which, reach, direction, for_acceptance = uniforms
        picked = (which * delta.shape[1]).astype(int)[:, None] == jnp.arange(delta.shape[1])
        jump = REACH[0] * (REACH[1] / REACH[0]) ** reach * (2 * direction - 1)
        proposal = scales * jnp.exp(jump[:, None] * picked)
        old, new = ((picked * each * delta).sum(axis=1) for each in (scales, proposal))
        gain = problem.per_group((terms(proposal) - terms(scales)).sum(axis=(1, 2)))
        gain += prior.shape * jump - prior.rate * (new - old)
        accepted = (jnp.minimum(old, new) >= max(prior.lowest, LOWEST)) & (jnp.log(for_acceptance) < gain)
        return jnp.where(accepted[:, None], proposal, scales), None

    uniforms = variates.uniform(seed, (PICKS + 1, 4, problem.groups))
    scales = jax.lax.scan(step, jnp.ones_like(delta), uniforms[:PICKS])[0]
    old, state = state, dict(state)
    for space, c in zip(SUBSPACES, jnp.split(scales, [problem.settings.common], axis=1), strict=True):
        state[f"{space}_weights"] *= jnp.where(problem.counted(space), problem.per_segment(c)[..., None], 1)
        state[f"{space}_sparsity"] /= c
        state[f"{space}_sparsity_rate"] *= c
    if further is None:
        return state
    accepted = jnp.log(uniforms[PICKS, 0, 0]) < further(state) - further(old)
    return jax.tree.map(lambda yes, no: jnp.where(accepted, yes, no), state, old)
