"""Draw the smallest entries of the bases afresh.

Under a gamma prior of small shape, an entry that the data cannot see may lie anywhere in many decades. The
Hamiltonian step crosses those slowly.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.segments import State


def redraw_smallest(
    seed: Array,
    bases: State,
    priors: dict[str, Gamma],
    limits: State,
    log_likelihood_gain: Callable[[State], Array],
    by_feature: bool,
) -> State:
    """A Metropolis step that proposes each entry under its limit anew, from x^(α − 1) under that limit.

    The limits must not depend on the bases. `log_likelihood_gain` gives a term for each feature. With
    `by_feature`, the features do not interact, and each is accepted or refused apart.
    """
    proposal, gain = {}, jnp.zeros(())
    for page, (site, old) in enumerate(bases.items(), 1):
        new = limits[site] * jnp.exp(jnp.log(variates.uniform(seed + page, old.shape)) / priors[site].shape)
        proposal[site] = jnp.where(old < limits[site], jnp.maximum(new, variates.TINY), old)
        gain -= (priors[site].rate * (proposal[site] - old)).sum(axis=(0, 1))
    gain += log_likelihood_gain(proposal)
    gain = gain if by_feature else gain.sum()
    accepted = jnp.log(variates.uniform(seed, gain.shape)) < gain
    return {site: jnp.where(accepted, proposal[site], old) for site, old in bases.items()}
