"""Fit a table by sampling: warm the chains up, settle the catalogue and the likelihood, and then sample."""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from bgsnmf.bayes.model.likelihoods.negative_binomial import NegativeBinomial
from bgsnmf.bayes.model.likelihoods.poisson import Poisson
from bgsnmf.bayes.reading.answers import chains_by_answer, with_stability
from bgsnmf.bayes.reading.components import Posterior
from bgsnmf.bayes.reading.diagnostics import FEWEST_DRAWS
from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.bayes.running.schedule import may_stop, thinnings
from bgsnmf.bayes.running.table_chain import evenly
from bgsnmf.support.errors import InputError
from bgsnmf.support.terms import setting
from bgsnmf.tables.fitting import verdict
from bgsnmf.tables.fitting.bagging import bagged, widening_notes
from bgsnmf.tables.fitting.chains import TableChains
from bgsnmf.tables.fitting.layout import in_table_order
from bgsnmf.tables.fitting.likelihood_choice import is_overdispersed
from bgsnmf.tables.fitting.plan import Method, Plan
from bgsnmf.tables.fitting.settings import SAMPLING, Settings
from bgsnmf.tables.fitting.supervision import Stopped, Supervision
from bgsnmf.tables.fitting.variational import unsupported
from bgsnmf.tables.inputs.table import Table
from bgsnmf.tables.results.fitted_table import FittedTable

MAX_SAMPLED_CELLS = 20_000_000
AUTO_DRAWS = 300  # the sweeps before the first check, and the draws of each chain where there is room
# The cap on the sweeps goes by their work, and not by the clock, so that a seed decides the result. A step
# costs 1 + components / 16 for each cell, and SEGMENT_WORK for each segment.
CAP_WORK, SEGMENT_WORK, CAP_SWEEPS = 6e10, 2e4, (900, 28_800)
PRESENCE_STEPS = 600  # what the presence moves of a sweep count for, in steps
JUDGED_CHAINS = 3  # the best answer gets at least so many


def _cap(chains: TableChains) -> int:
    problem, model, tuning = chains.problem, chains.plan.model, chains[0].chain.tuning
    work = problem.data.size * (1 + (model.common + model.individual) / 16) + SEGMENT_WORK * len(problem.data)
    steps = float(tuning.steps * tuning.legs)
    if model.has_spikes:
        steps = PRESENCE_STEPS + (steps if problem.has_free_bases else 0)
    return AUTO_DRAWS * round(np.clip(CAP_WORK / (work * steps), *CAP_SWEEPS) / AUTO_DRAWS)


def _goals(chains: TableChains) -> list[int]:
    """The sweeps after which the chains are checked. Chains that had ended make at least as many again."""
    settings = chains.plan.settings
    made = max(each.chain.sampled for each in chains.running)
    done = made if chains.standing.has_ended else 0
    if not isinstance(settings.draws, str):
        return [settings.draws + made if settings.draws <= done else max(settings.draws, made)]
    checks = (AUTO_DRAWS * each for each in thinnings() if AUTO_DRAWS * each >= max(made, 2 * done))
    first = next(checks)
    # One chain cannot show that it has converged, so it does not go on.
    cap = first if settings.chains == 1 else _cap(chains) + done
    return [first, *itertools.takewhile(lambda goal: goal <= cap, checks)]


def _with_settled_likelihood(chains: TableChains) -> Plan:
    """Counts are Poisson's unless the chains, under a negative binomial, found a dispersion above zero."""
    plan, problem = chains.plan, chains.problem
    last = chains.reader.posterior(evenly([each.last for each in chains.running]))
    precision = float(np.median(last.noise_precision.mean(axis=(1, 2, 3))))
    mean = np.asarray(problem.fitted(chains[0].chain.state)) * problem.likelihood.seen
    learnt = int(last.common.on[0, -1, chains.reader.held :].sum()) + plan.model.individual
    if not plan.settings.shares_noise or is_overdispersed(mean[problem.valid > 0], precision, learnt):
        return replace(
            plan, likelihood=NegativeBinomial, why_likelihood="the counts vary more than Poisson's"
        )
    return replace(plan, likelihood=Poisson, why_likelihood="the counts vary no more than Poisson's")


class _Draws:
    """The draws of some chains, as they stand, sorted into answers."""

    def __init__(self, chains: TableChains, records: dict[int, list[Arrays]]) -> None:
        self.chains, self.numbers = chains, list(records)
        self.records = evenly(list(records.values()))
        self.of_all = self.read(self.records)
        can_differ = chains.problem.has_free_bases and np.isfinite(self.of_all.log_likelihood).all()
        self.answers = chains_by_answer(self.of_all) if can_differ else [list(range(len(records)))]

    def read(self, records: Arrays) -> Posterior:
        return in_table_order(self.chains.reader.posterior(records), self.chains.plan.group)

    def have_converged(self, records: Arrays) -> bool:
        return verdict.has_converged(self.read(records))

    def records_of(self, answer: list[int]) -> Arrays:
        if len(self.answers) == 1:
            return self.records
        return {name: x[answer] for name, x in self.records.items()}

    def posterior_of(self, answer: list[int]) -> Posterior:
        starts = self.chains.plan.settings.chains
        if len(answer) == len(self.numbers) == starts:
            return self.of_all
        own = self.read(self.records_of(answer))
        return with_stability(own, self.of_all, starts, self.chains.reader.held)

    @property
    def chains_by_answer(self) -> list[list[int]]:
        return [[self.numbers[place] for place in answer] for answer in self.answers]


class _Run:
    """One call of the method, from the chains as they stand to the result."""

    def __init__(self, plan: Plan, supervision: Supervision) -> None:
        self.settings, self.supervision = plan.settings, supervision
        self.chains = TableChains(plan, supervision)
        self.room = plan.room(self.settings.chains)

    def _warm_up(self) -> None:
        chains = self.chains
        if not len(chains):
            chains.add(chains.warm_up.independent, self.settings.chains)
        if chains.plan.known and not (chains.plan.softening and chains.plan.softening.is_final):
            chains.warm()
            chains.settle_catalogue()
        if chains.plan.likelihood_is_a_guess:
            chains.warm()
            chains.go_on_under(_with_settled_likelihood(chains))
        chains.warm()

    def _draws(self) -> _Draws:
        """Of all chains, but for further ones that were stopped before they had as many as the others."""
        starts = (self.chains[number].chain.sampled for number in range(self.settings.chains))
        least = min(*starts, AUTO_DRAWS)
        usable = (each for each in self.chains.standing.chains if each.chain.sampled >= least)
        return _Draws(self.chains, {each.number: each.draws for each in usable})

    def _sample(self, goal: int, cap: int) -> _Draws:
        """Bring the best answer to that sweep, with enough chains. The others stay where they are."""
        chains, starts = self.chains, self.settings.chains
        most_draws = min(self.room, AUTO_DRAWS) if isinstance(self.settings.draws, str) else self.room
        stage = f"Sampling to sweep {goal:,}" + (f" of at most {cap:,}" if cap > goal else "")
        while True:
            chains.sample(stage, goal, most_draws)
            draws = self._draws()
            chains.update(running=tuple(draws.chains_by_answer[0]))
            lacking = min(starts, JUDGED_CHAINS) - len(chains.running)
            if lacking > 0 and len(chains) + lacking <= 2 * starts and goal >= FEWEST_DRAWS:
                chains.add(partial(chains.warm_up.near, record=chains.running[0].draws[-1]), lacking)
                chains.warm("Warming up more chains for the best answer")
            elif all(each.chain.sampled >= goal for each in chains.running):
                return draws

    def _sample_to_the_end(self) -> _Draws:
        chains, goals = self.chains, _goals(self.chains)
        # Every chain makes as many sweeps as were asked for, or else those before the first check.
        least = AUTO_DRAWS if isinstance(self.settings.draws, str) else goals[0]
        behind = {each.number for each in chains.standing.chains if each.chain.sampled < least}
        chains.update(has_ended=False, running=tuple(sorted(behind.union(chains.standing.running))))
        for goal in goals:
            draws = self._sample(goal, goals[-1])
            records = draws.records_of(draws.answers[0])
            if goal == goals[-1] or may_stop(records, draws.have_converged):
                break
            if verdict.is_hopeless(draws.read(records), goal / goals[-1]):
                break
        return draws

    def _judged(self, draws: _Draws, is_stopped: bool) -> FittedTable:
        answers = [
            verdict.Sampled(
                self.chains.plan.fitted(draws.posterior_of(answer)),
                sweeps=min(self.chains[number].chain.sampled for number in numbers),
                starts=sum(number < self.settings.chains for number in numbers),
            )
            for answer, numbers in zip(draws.answers, draws.chains_by_answer, strict=True)
        ]
        return verdict.judged(self.chains.plan, answers, is_stopped)

    def _reached(self) -> FittedTable:
        """Where a limit has stopped the chains."""
        starts = self.chains.standing.chains[: self.settings.chains]
        if min(each.chain.sampled for each in starts) >= FEWEST_DRAWS:
            return self._judged(self._draws(), is_stopped=True)
        draws = _Draws(self.chains, {each.number: each.last for each in starts})
        draws.answers = [[number] for number in np.argsort(-draws.of_all.log_likelihood.mean(axis=1))]
        return verdict.of_warm_up(self.chains.plan, draws.posterior_of(draws.answers[0]))

    def fit(self) -> FittedTable:
        try:
            self._warm_up()
            draws = self._sample_to_the_end()
        except Stopped:
            fitted, is_stopped = self._reached(), True
        else:
            fitted = self._judged(draws, is_stopped=False)
            fitted, is_stopped = bagged(fitted, self.chains, draws.chains_by_answer)
        stopped_after = self.supervision.sweeps if is_stopped else None
        fitted = replace(
            fitted, checkpoint=self.chains.checkpoint(has_ended=not is_stopped), stopped_after=stopped_after
        )
        notes = verdict.stop_notes(fitted, self.settings) + widening_notes(fitted, self.settings.terms)
        return fitted.noting(*notes)


class Sampling(Method):
    name = SAMPLING
    is_approximate = False

    def check(self, settings: Settings, table: Table, counts: bool) -> None:
        if math.prod(table.shape) > MAX_SAMPLED_CELLS:
            asked = unsupported(settings, table, counts)
            remedy = setting("method", "variational") + (f" without {asked}" if asked else "")
            raise InputError(
                f"X has {table.size_in_words}, over the limit of {MAX_SAMPLED_CELLS:,} for sampling; "
                f"use {remedy}, or keep the features that vary most"
            )

    def fit(self, plan: Plan, supervision: Supervision) -> FittedTable:
        return _Run(plan, supervision).fit()
