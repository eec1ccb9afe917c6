"""The presence kernel against enumeration. `test_sweep` has Geweke's test."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bgsnmf import Priors
from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.kernels.presence import PresenceKernel
from bgsnmf.bayes.model.likelihoods.poisson import Poisson
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.settings import ModelSettings

BASES = np.array([[2, 1, 0.6, 0.4], [1.6, 1.2, 0.4, 0.8], [0.3, 0.7, 1, 2]])
COUNTS, SIZE, LEAST = np.array([14, 9, 3, 8]), 8.5, 0.05
PREVALENCE, RATE = np.array([0.3, 0.5, 0.4]), np.array([2.0, 3.0, 4.0])


def enumerated():
    """Each support's probability and mean weights, by the midpoint rule in the slabs' quantiles."""
    quantiles, found = (np.arange(60) + 0.5) / 60, {}
    for support in list(itertools.product((0, 1), repeat=3))[1:]:
        slabs = LEAST + stats.expon.ppf(quantiles[:, None], scale=1 / RATE).T
        axes = [slab if on else [0] for on, slab in zip(support, slabs, strict=True)]
        weights = SIZE * np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
        likelihood = stats.poisson.pmf(COUNTS, weights @ BASES).prod(axis=1)
        prior = np.where(support, PREVALENCE, 1 - PREVALENCE).prod()
        found[support] = prior * likelihood.mean(), likelihood @ weights / likelihood.sum()
    return found


@pytest.mark.slow
def test_supports_and_weights_agree_with_enumeration():
    copies = 4000
    settings = ModelSettings.for_tables("sample", common=3, priors=Priors.for_tables(least_share=LEAST))
    cells = Poisson(np.ones((1, copies, 1), bool), np.full((1, copies), SIZE, np.float32))
    data = jnp.tile(COUNTS * 1.0, (1, copies, 1))
    problem = Problem(
        data, jnp.ones((1, copies)), settings, likelihood=cells, held={"common": BASES[:, None]}
    )
    state = problem.with_held({site: jnp.ones(shape) for site, shape in problem.site_shapes().items()})
    state |= {"common_prevalence": jnp.array([PREVALENCE]), "common_sparsity": jnp.array([RATE])}
    kernel = PresenceKernel()
    sweep, tuning = jax.jit(kernel.update_weights), kernel.first_tuning(problem, state)
    for key in jax.random.split(jax.random.key(0), 12):
        state = sweep(variates.seeds_from(key, 1)[0], problem, state, tuning)[0]
    weights, exact = np.asarray(cells.effective_factors(problem, state)["common_weights"][0]).T, enumerated()
    chances = np.array([each[0] for each in exact.values()]) / sum(each[0] for each in exact.values())
    counts = [((weights > 0) == support).all(axis=1).sum() for support in exact]
    assert stats.chisquare(counts, chances * copies).pvalue > 1e-3 and (chances > 0.05).sum() > 3
    assert weights.mean(axis=0) == pytest.approx(chances @ [each[1] for each in exact.values()], rel=0.05)
