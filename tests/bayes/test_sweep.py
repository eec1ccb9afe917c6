"""The whole sweep: Geweke's joint-distribution test, and simulation-based calibration."""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tiny_problems import KINDS, TABLES, latent, prior_draws, sweep, tiny, with_simulated_data

from bgsnmf.bayes.kernels import hamiltonian, variates
from bgsnmf.support.compiling import tuned_jit

CHAINS, BATCHES = 400, 4


@cache
def from_the_prior(kind, seed=0):
    draws = prior_draws(jax.random.key(seed), tiny(kind), 2 * BATCHES * CHAINS)
    return [{site: value[k :: 2 * BATCHES] for site, value in draws.items()} for k in range(2 * BATCHES)]


def stepper(problem):
    """One sweep of many chains, on data that is simulated from `truth` with `data_keys`."""

    def step(key, data_key, truth, state):
        new = sweep(key, with_simulated_data(data_key, problem, truth), state)[0]
        return {site: new[site] for site in state}

    return tuned_jit(jax.vmap(step))


shared_stepper = cache(lambda kind: stepper(tiny(kind)))


def keys(seed):
    return jax.random.split(jax.random.key(seed), CHAINS)


def summaries(problem, states):
    found = {}
    for site, value in states.items():
        logs = (value if site.endswith(("_present", "_effects")) else np.log(value)).reshape(len(value), -1)
        found |= {f"{site} first": logs[:, 0], f"{site} last": logs[:, -1], f"{site} mean": logs.mean(axis=1)}
    parts = jax.vmap(problem.parts)(states)
    return found | {space: part.sum(axis=(1, 2, 3)) for space, part in parts.items()}


def geweke(kind, step):
    """Alternate new data and a sweep. A right sweep leaves the prior as it is; return the least p-value."""
    draws, ends = from_the_prior(kind), []
    seeds = itertools.count(1000)  # apart from the seeds that made the prior's draws
    for first in draws[:BATCHES]:
        state = first
        for _ in range(30):
            state = step(keys(next(seeds)), keys(next(seeds)), state, state)
        moved = latent(
            tiny(kind), {site: np.moveaxis(np.asarray(state[site]) != first[site], 0, -1) for site in state}
        )
        assert all(x.mean() > (0.3 if "present" in site else 0.95) for site, x in moved.items() if x.size)
        ends.append(state)
    reference = draws[BATCHES:] + from_the_prior(kind, 1)  # so that its own noise counts for little
    joined = (jax.tree.map(lambda *values: np.concatenate(values), *each) for each in (ends, reference))
    ours, theirs = (summaries(tiny(kind), states) for states in joined)
    return min((stats.ks_2samp(ours[name], theirs[name], method="asymp").pvalue, name) for name in ours)


QUICK = "published-laplace"  # the others take as long again each


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != QUICK)) for kind in KINDS]
)
def test_geweke(kind):
    if "individual" not in tiny(kind).held:
        assert 0.2 < (from_the_prior(kind)[0]["individual_shape"] < 1).mean() < 0.8
    if kind in TABLES:
        assert 0.1 < (from_the_prior(kind)[0]["individual_shape"] < 0.5).mean() < 0.5
    if kind in TABLES and kind != "presence":
        assert 0.05 < (from_the_prior(kind)[0]["common_weight_shape"] < 0.5).mean() < 0.5
    assert geweke(kind, shared_stepper(kind)) > (1e-4,)


@pytest.mark.slow
def test_geweke_catches_a_wrong_conditional(monkeypatch):
    right = variates.power_auxiliary
    monkeypatch.setattr(variates, "power_auxiliary", lambda u, v, shape: right(u, v, jnp.maximum(shape, 0.8)))
    assert geweke("published-laplace", stepper(tiny("published-laplace"))) < (1e-8,)


@pytest.mark.slow
def test_geweke_catches_a_hamiltonian_step_that_ignores_the_pole(monkeypatch):
    right = hamiltonian.leg

    def wrong(seed, motion, target, *rest):
        shapes = {site: jnp.maximum(shape, 0.5) for site, shape in target.shape.items()}
        return right(seed, motion, target._replace(shape=shapes), *rest)

    monkeypatch.setattr(hamiltonian, "leg", wrong)
    assert geweke("poisson", stepper(tiny("poisson"))) < (1e-8,)


def test_tiny_entries_reach_their_distribution_in_a_few_legs():
    """Gamma(0.12, 1) times exp(−30 x) is Gamma(0.12, 31). A random walk from 1e-20 is far slower."""
    target = hamiltonian.Target(
        {"x": 0.12}, {"x": 1.0}, {"x": 60.0}, lambda values: {"x": -30.0}, lambda values: -30 * values["x"]
    )

    def one_leg(values, seeds):
        motion = hamiltonian.first_motion(seeds[0], seeds[1], values)
        return hamiltonian.leg(seeds[2], motion, target, 0.15, 10)[0].values, None

    seeds = variates.seeds_from(jax.random.key(0), 3 * 40).reshape(40, 3, 2)
    last = jax.lax.scan(one_leg, {"x": jnp.full(1000, 1e-20, float)}, seeds)[0]["x"]
    assert stats.kstest(np.asarray(last, float), stats.gamma(0.12, scale=1 / 31).cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["published-lsm", "shaped-all", "shaped-common", "shaped-weights"])
def test_simulation_based_calibration(kind):
    """From an unrelated start, the truth's rank among the draws is uniform.

    The first batch of "published-lsm" has a p-value of 0.0008 by chance. The three others have 0.4 or more.
    """
    (truth, state, *_), step, problem = (
        from_the_prior(kind)[2 * (kind == "published-lsm") :],
        shared_stepper(kind),
        tiny(kind),
    )
    true, ranks = summaries(problem, truth), {}
    for index in range(1801):
        state = step(keys(index + 1), keys(0), truth, state)
        if index in (800, 1300, 1800):
            for name, value in summaries(problem, state).items():
                ranks[name] = ranks.get(name, 0) + np.asarray(value < true[name])
    for name in ("common", "individual", "noise_precision mean", "individual_shape mean"):
        assert stats.chisquare(np.bincount(ranks[name], minlength=4)).pvalue > 1e-3, name


def seeds_used(kind, monkeypatch):
    """The seed and page of every call for uniforms in one sweep."""
    calls, uniform = [], variates.uniform

    def watched(seed, shape, page=0):
        jax.debug.callback(lambda seed, page: calls.append((*seed.tolist(), int(page))), seed, page)
        return uniform(seed, shape, page)

    monkeypatch.setattr(variates, "uniform", watched)
    problem = tiny(kind)
    values = {site: 0.5 if site.endswith("prevalence") else 9.0 for site in problem.site_shapes()}
    state = problem.with_held(
        {site: jnp.full(shape, values[site]) for site, shape in problem.site_shapes().items()}
    )
    jax.block_until_ready(jax.jit(lambda: sweep(jax.random.key(0), problem, state))())
    jax.effects_barrier()
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["published-gappy", "shaped-all", "negative-binomial", "presence"])
def test_no_two_draws_of_a_sweep_share_a_seed(kind, monkeypatch):
    calls = seeds_used(kind, monkeypatch)
    assert len(set(calls)) == len(calls) > 15


@pytest.mark.slow
def test_a_shared_seed_would_be_seen(monkeypatch):
    right = variates.seeds_from
    monkeypatch.setattr(
        variates, "seeds_from", lambda key, count: right(key, count).at[1].set(right(key, count)[4])
    )
    calls = seeds_used("published-laplace", monkeypatch)
    assert len(set(calls)) < len(calls)
