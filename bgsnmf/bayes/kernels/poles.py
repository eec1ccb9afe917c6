"""Two exact ways round the pole that a gamma prior has at zero, where its shape α is under ½.

The Hamiltonian step needs a shape of at least ½, and an auxiliary variable provides that. But an entry that
lies many decades down would then climb back in small steps. So the smallest entries are also drawn afresh.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model.distributions import Gamma
from bgsnmf.bayes.model.segments import State


def without_pole(seed: Array, values: Array, prior: Gamma) -> Gamma:
    """The prior given an auxiliary t, which is drawn here.

    x^(α − ½) is proportional to ∫ t^(−α − ½) exp(−t x) dt. Given t, the shape is ½, and t joins the rate.
    """
    lacking = jnp.broadcast_to(0.5 - prior.shape, values.shape)
    t = variates.gamma(seed, jnp.maximum(lacking, 1e-6)) / values
    return Gamma(jnp.maximum(prior.shape, 0.5), prior.rate + jnp.where(lacking > 0, t, 0))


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
