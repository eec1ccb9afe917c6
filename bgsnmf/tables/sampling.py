"""Fit a table by sampling: warm the chains up, settle the likelihood, and sample until they converge."""

import jax
import numpy as np

from bgsnmf.bayes.kernels.choice import kernel_for
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.reading.components import Reader
from bgsnmf.bayes.running.driver import WARMING_UP, Driver, Progress
from bgsnmf.bayes.running.monitors import ComponentMonitor
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.bayes.running.table_warm_up import TableWarmUp, Warmed
from bgsnmf.tables.choice import is_overdispersed
from bgsnmf.tables.fitted import FactoredTable
from bgsnmf.tables.settings import Plan
from bgsnmf.tables.verdict import has_converged, nearly_agree, sampling_verdict

AUTO_DRAWS = 300  # stored for each chain, where there is room
# The cap on the sweeps goes by their work, and not by the clock, so that a seed decides the result. A step
# costs 1 + components / 16 for each cell, and SEGMENT_WORK for each segment.
CAP_WORK, SEGMENT_WORK, CAP_SWEEPS = 4.5e10, 2e4, (300, 9_600)
OVERTIME = 3  # chains that nearly agree at the cap may run so many times as long
PRESENCE_STEPS = 600  # what the presence moves of a sweep count for, in steps


def _schedule(plan: Plan, problem: Problem, steps: float) -> Schedule:
    chains, draws, warmup = plan.settings.chains, plan.settings.draws, plan.settings.warmup
    room = plan.room(chains)
    if not isinstance(draws, str):
        thinning = -(-draws // room)
        return Schedule(chains, draws // thinning, warmup, 0, thinning, thinning)
    work = problem.data.size * (1 + (plan.model.common + plan.model.individual) / 16) + SEGMENT_WORK * len(
        problem.data
    )
    steps = steps if problem.has_free_bases or not plan.model.has_spikes else 0
    steps += PRESENCE_STEPS * plan.model.has_spikes
    cap, stored = np.clip(CAP_WORK / (work * steps), *CAP_SWEEPS), min(room, AUTO_DRAWS)
    least = AUTO_DRAWS // stored
    # One chain cannot show that it has converged, so it does not go on.
    if chains == 1:
        return Schedule(chains, stored, warmup, 0, least, least)
    return Schedule(chains, stored, warmup, 0, max(round(cap / stored), least), least, OVERTIME)


def _warm_up(plan: Plan, progress: Progress) -> TableWarmUp:
    problem = plan.layout().problem
    driver = Driver(problem, kernel_for(problem), ComponentMonitor(), _schedule(plan, problem, 1), progress)
    return TableWarmUp(driver, Reader(problem, plan.table.shape[1]))


def _settle_likelihood(plan: Plan, problem: Problem, warmed: list[Warmed]) -> Plan:
    """Counts are Poisson's unless the chains, under a negative binomial, found a dispersion above zero."""
    precision = float(np.median([each.last.noise_precision.mean() for each in warmed]))
    mean = np.asarray(problem.fitted(warmed[0].chain.state)) * problem.likelihood.seen
    learnt = (
        int(warmed[0].last.common.on[0, -1, problem.held_count("common") :].sum()) + plan.model.individual
    )
    if plan.settings.noise != "shared" or is_overdispersed(mean[problem.valid > 0], precision, learnt):
        return plan.with_likelihood("negative-binomial", "the counts vary more than Poisson's")
    return plan.with_likelihood("poisson", "the counts vary no more than Poisson's")


def sampled(plan: Plan, progress: Progress) -> FactoredTable:
    warm_up, key = _warm_up(plan, progress), jax.random.key(plan.settings.seed)
    warmed, restarts = warm_up.run(key)
    if plan.settings.likelihood == "auto" and not plan.why_likelihood:
        plan = _settle_likelihood(plan, warm_up.problem, warmed)
        if plan.likelihood == "poisson":
            warm_up = _warm_up(plan, progress)

            def go_on(number: int) -> Warmed:
                chain = warmed[number].chain
                state = {site: x for site, x in chain.state.items() if site != "noise_precision"}
                return warm_up.settled(number, jax.random.split(chain.key)[0], state)

            warmed = warm_up.driver.each(WARMING_UP, go_on, range(len(warmed)), plan.settings.warmup // 2)
    driver, reader, chains = warm_up.driver, warm_up.reader, [each.chain for each in warmed]
    driver.schedule = _schedule(plan, driver.problem, float(chains[0].tuning.steps))
    draws = driver.sample(
        chains,
        lambda records: has_converged(reader.posterior(records)),
        lambda records: nearly_agree(reader.posterior(records)),
    )
    posterior, sweeps = reader.posterior(draws.records), draws.sweeps
    in_table_order = posterior.common.weights[..., np.argsort(np.argsort(plan.group, kind="stable"))]
    fitted = FactoredTable.of(
        plan, posterior._replace(common=posterior.common._replace(weights=in_table_order))
    )
    return fitted.judged(sampling_verdict(fitted, sweeps, restarts))
