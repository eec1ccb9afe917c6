"""Fit a table by sampling: warm the chains up, settle the likelihood, and sample until they converge."""

import math
from dataclasses import replace

import jax
import numpy as np

from bgsnmf.bayes.kernels.choice import kernel_for
from bgsnmf.bayes.model.likelihoods.negative_binomial import NegativeBinomial
from bgsnmf.bayes.model.likelihoods.poisson import Poisson
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.reading.components import Posterior, Reader
from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.bayes.running.driver import WARMING_UP, Driver, Progress
from bgsnmf.bayes.running.monitors import ComponentMonitor
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.bayes.running.table_warm_up import TableWarmUp, Warmed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.fitting.layout import lay_out
from bgsnmf.tables.fitting.likelihood_choice import is_overdispersed
from bgsnmf.tables.fitting.plan import Method, Plan
from bgsnmf.tables.fitting.settings import SAMPLING, Settings
from bgsnmf.tables.fitting.variational import unsupported
from bgsnmf.tables.fitting.verdict import has_converged, is_hopeless, sampling_verdict
from bgsnmf.tables.inputs.table import Table
from bgsnmf.tables.results.fitted_table import FittedTable

MAX_SAMPLED_CELLS = 20_000_000
AUTO_DRAWS = 300  # stored for each chain, where there is room
# The cap on the sweeps goes by their work, and not by the clock, so that a seed decides the result. A step
# costs 1 + components / 16 for each cell, and SEGMENT_WORK for each segment.
CAP_WORK, SEGMENT_WORK, CAP_SWEEPS = 6e10, 2e4, (900, 28_800)
PRESENCE_STEPS = 600  # what the presence moves of a sweep count for, in steps


def _schedule(plan: Plan, problem: Problem, steps: float) -> Schedule:
    chains, draws, warmup = plan.settings.chains, plan.settings.draws, plan.settings.warmup
    room = plan.room(chains)
    if not isinstance(draws, str):
        thinning = -(-draws // room)
        return Schedule(chains, draws // thinning, warmup, 0, thinning, thinning)
    components = plan.model.common + plan.model.individual
    work = problem.data.size * (1 + components / 16) + SEGMENT_WORK * len(problem.data)
    if plan.model.has_spikes:
        steps = PRESENCE_STEPS + (steps if problem.has_free_bases else 0)
    cap = np.clip(CAP_WORK / (work * steps), *CAP_SWEEPS)
    stored = min(room, AUTO_DRAWS)
    least = AUTO_DRAWS // stored
    # One chain cannot show that it has converged, so it does not go on.
    if chains == 1:
        return Schedule(chains, stored, warmup, 0, least, least)
    return Schedule(chains, stored, warmup, 0, max(round(cap / stored), least), least)


def _warm_up(plan: Plan, progress: Progress) -> TableWarmUp:
    problem = lay_out(plan).problem
    driver = Driver(problem, kernel_for(problem), ComponentMonitor(), _schedule(plan, problem, 1), progress)
    return TableWarmUp(driver, Reader(problem, plan.table.shape[1]))


def _settle_likelihood(plan: Plan, problem: Problem, warmed: list[Warmed]) -> Plan:
    """Counts are Poisson's unless the chains, under a negative binomial, found a dispersion above zero."""
    precision = float(np.median([each.last.noise_precision.mean() for each in warmed]))
    mean = np.asarray(problem.fitted(warmed[0].chain.state)) * problem.likelihood.seen
    learnt = (
        int(warmed[0].last.common.on[0, -1, problem.held_count("common") :].sum()) + plan.model.individual
    )
    if not plan.settings.shares_noise or is_overdispersed(mean[problem.valid > 0], precision, learnt):
        return replace(
            plan, likelihood=NegativeBinomial, why_likelihood="the counts vary more than Poisson's"
        )
    return replace(plan, likelihood=Poisson, why_likelihood="the counts vary no more than Poisson's")


def _without_noise(warm_up: TableWarmUp, warmed: list[Warmed]) -> list[Warmed]:
    """Chains that warmed up under a negative binomial go on as Poisson's."""

    def go_on(number: int) -> Warmed:
        chain = warmed[number].chain
        state = {site: x for site, x in chain.state.items() if site != "noise_precision"}
        return warm_up.settled(number, jax.random.split(chain.key)[0], state)

    return warm_up.driver.each(WARMING_UP, go_on, range(len(warmed)), 3 * warm_up.quarter)


def _in_table_order(posterior: Posterior, group: np.ndarray) -> Posterior:
    """The problem has its samples group by group."""
    weights = posterior.common.weights[..., np.argsort(np.argsort(group, kind="stable"))]
    return posterior._replace(common=posterior.common._replace(weights=weights))


class Sampling(Method):
    name = SAMPLING
    is_approximate = False

    def check(self, settings: Settings, table: Table, counts: bool) -> None:
        if math.prod(table.shape) > MAX_SAMPLED_CELLS:
            asked = unsupported(settings, table, counts)
            remedy = f"method='variational' without {asked}" if asked else "method='variational'"
            raise InputError(
                f"X has {table.size_in_words}, over the limit of {MAX_SAMPLED_CELLS:,} for sampling; "
                f"use {remedy}, or keep the features that vary most"
            )

    def fit(self, plan: Plan, progress: Progress) -> FittedTable:
        warm_up = _warm_up(plan, progress)
        warmed = warm_up.run(jax.random.key(plan.settings.seed))
        if plan.likelihood_is_a_guess:
            plan = _settle_likelihood(plan, warm_up.problem, warmed)
        if not isinstance(warm_up.problem.likelihood, plan.likelihood):
            warm_up = _warm_up(plan, progress)
            warmed = _without_noise(warm_up, warmed)
        driver, reader = warm_up.driver, warm_up.reader
        chains = [each.chain for each in warmed]
        driver.schedule = _schedule(
            plan, driver.problem, float(chains[0].tuning.steps * chains[0].tuning.legs)
        )

        def read(records: Arrays) -> FittedTable:
            return plan.fitted(_in_table_order(reader.posterior(records), plan.group))

        draws = driver.sample(
            chains,
            lambda records: has_converged(read(records).posterior),
            lambda records, share: is_hopeless(read(records).posterior, share),
        )
        fitted = read(draws.records)
        return fitted.judged(sampling_verdict(fitted, draws.sweeps).noting(*plan.notes))
