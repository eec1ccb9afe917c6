"""The whole sweep: Geweke's joint-distribution test, and simulation-based calibration."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tiny_problems import KINDS, prior_draws, tiny, with_simulated_data

from bgsnmf.bayes import parts, variates
from bgsnmf.bayes.sweep import sweep
from bgsnmf.compiling import tuned_jit

CHAINS = 1500


@cache
def from_the_prior(kind):
    draws = prior_draws(jax.random.key(0), tiny(kind), 2 * CHAINS)
    return [{site: value[half::2] for site, value in draws.items()} for half in range(2)]


def stepper(problem):
    """One sweep of many chains, on data that is simulated from `truth` with `data_keys`."""

    def step(key, data_key, truth, state):
        return sweep(key, with_simulated_data(data_key, problem, truth), state)[0]

    return tuned_jit(jax.vmap(step))


shared_stepper = cache(lambda kind: stepper(tiny(kind)))


def keys(seed):
    return jax.random.split(jax.random.key(seed), CHAINS)


def summaries(problem, states):
    found = {}
    for site, value in states.items():
        logs = np.log(value).reshape(CHAINS, -1)
        found |= {f"{site} first": logs[:, 0], f"{site} last": logs[:, -1], f"{site} mean": logs.mean(axis=1)}
    common, individual = jax.vmap(lambda state: parts.parts(problem, state))(states)
    return found | {"common": common.sum(axis=(1, 2, 3)), "individual": individual.sum(axis=(1, 2, 3))}


def geweke(kind, step):
    """Alternate new data and a sweep. A right sweep leaves the prior as it is; return the least p-value."""
    state, reference = from_the_prior(kind)
    for round_ in range(40):
        state = step(keys(2 * round_ + 1), keys(2 * round_ + 2), state, state)
    assert all((np.asarray(state[site]) != from_the_prior(kind)[0][site]).mean() > 0.95 for site in state)
    ours, theirs = summaries(tiny(kind), state), summaries(tiny(kind), reference)
    return min((stats.ks_2samp(ours[name], theirs[name], method="asymp").pvalue, name) for name in ours)


@pytest.mark.parametrize("kind", KINDS)
def test_geweke(kind):
    assert 0.2 < (from_the_prior(kind)[0]["individual_shape"] < 1).mean() < 0.8
    assert geweke(kind, shared_stepper(kind)) > (1e-4,)


def test_geweke_catches_a_wrong_conditional(monkeypatch):
    right = variates.power_auxiliary
    monkeypatch.setattr(variates, "power_auxiliary", lambda u, v, shape: right(u, v, jnp.maximum(shape, 0.8)))
    assert geweke("published-laplace", stepper(tiny("published-laplace"))) < (1e-8,)


@pytest.mark.parametrize("kind", ["published-lsm", "shaped"])
def test_simulation_based_calibration(kind):
    """From an unrelated start, the truth's rank among the draws is uniform."""
    (truth, state), step, problem = from_the_prior(kind), shared_stepper(kind), tiny(kind)
    true, ranks = summaries(problem, truth), {}
    for index in range(601):
        state = step(keys(index + 1), keys(0), truth, state)
        if index in (300, 450, 600):
            for name, value in summaries(problem, state).items():
                ranks[name] = ranks.get(name, 0) + np.asarray(value < true[name])
    for name in ("common", "individual", "noise_precision mean", "individual_shape mean"):
        assert stats.chisquare(np.bincount(ranks[name], minlength=4)).pvalue > 1e-3, name
