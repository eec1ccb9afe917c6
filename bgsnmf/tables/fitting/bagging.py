"""Give a fit its bagged draws: how many resamples, the rounds that make them, and what they show."""

import itertools
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bgsnmf.bayes.reading.answers import orders_like
from bgsnmf.bayes.reading.components import Bagged
from bgsnmf.bayes.running.resampling import ResamplingChain, resample, sweeps_per_resample, with_bagged
from bgsnmf.bayes.running.table_chain import TableChain
from bgsnmf.support.terms import Terms
from bgsnmf.tables.fitting.chains import TableChains
from bgsnmf.tables.fitting.layout import in_problem_order
from bgsnmf.tables.fitting.supervision import Stopped
from bgsnmf.tables.results.answers import each_answer
from bgsnmf.tables.results.fitted_table import FittedTable

AUTO_SHARE = 0.3  # of the sweeps that the answer's chains have made
FEWEST_RESAMPLES, MOST_RESAMPLES = 20, 200  # with "auto". Fewer give no 90 % interval.
RESAMPLES_PER_ROUND = 3  # of each chain
COMPARED_DRAWS = 40  # of each answer, by which it is told which one fits a resampled table best
WELL_ABOVE = 1.7  # a widening. Where the model holds, it is near √2.


def _count(chains: TableChains, members: list[TableChain]) -> int:
    asked = chains.plan.settings.resamples
    if not isinstance(asked, str):
        return asked
    sweeps = sum(each.chain.sweeps for each in members)
    count = min(int(AUTO_SHARE * sweeps / sweeps_per_resample(members[0].chain)), MOST_RESAMPLES)
    return count if count >= FEWEST_RESAMPLES and chains.problem.has_free_bases else 0


def _log_likelihoods(answer: FittedTable) -> np.ndarray:
    """Of each sample, in the problem's order."""
    values = answer.table.values / answer.units
    total = np.zeros(len(values))
    for draw in answer.spread(COMPARED_DRAWS):
        likelihood, mean, precision = answer.cell_model(answer.block(), draw)
        total += np.nansum(np.asarray(likelihood.log_density(values, mean, precision)), axis=1, dtype=float)
    return total[np.argsort(answer.group, kind="stable")] / COMPARED_DRAWS


def _in_order(draw: Bagged, order: np.ndarray) -> Bagged:
    return Bagged(draw.profiles[order], draw.on[order])


class _Bagging:
    """A chain stays in its mode. So each resampled table goes to a chain of the answer that fits it best."""

    def __init__(self, fitted: FittedTable, chains: TableChains, answers: list[list[int]]) -> None:
        self.chains = chains
        self.rng = np.random.default_rng(chains.plan.settings.seed)
        fits = each_answer(fitted)
        posteriors = [in_problem_order(each.posterior, fitted.group) for each in fits]
        self.log_likelihoods = np.zeros((1, len(fitted.group)))  # (answer, sample)
        if len(fits) > 1:
            self.log_likelihoods = np.array(list(map(_log_likelihoods, fits)))
        self.turns = list(map(itertools.cycle, answers))
        self.resampling, self.orders = {}, {}
        for numbers, posterior in zip(answers, posteriors, strict=True):
            for number in numbers:
                self.resampling[number] = ResamplingChain(
                    chains.driver, chains.reader, chains[number].chain, posterior
                )
                self.orders[number] = orders_like(posteriors[0], posterior, chains.reader.held)

    def _draws_of(self, work: tuple[int, list[np.ndarray]]) -> list[list[Bagged]]:
        """In the best answer's order."""
        number, tables = work
        draws = map(self.resampling[number].draw, tables)
        return [list(map(_in_order, draw, self.orders[number])) for draw in draws]

    def one_round(self, count: int) -> list[list[Bagged]]:
        work = defaultdict(list)
        for _ in range(count):
            samples = resample(self.chains.reader, self.rng)
            best = self.log_likelihoods[:, samples].sum(axis=1).argmax()
            work[next(self.turns[best])].append(samples)
        return [draw for own in self.chains.in_one_round(self._draws_of, work.items()) for draw in own]


def bagged(fitted: FittedTable, chains: TableChains, answers: list[list[int]]) -> tuple[FittedTable, bool]:
    """`answers` has the chains of each. Also return whether a limit stopped the resampling."""
    count = _count(chains, [chains[number] for number in answers[0]])
    if not count or not np.isfinite(fitted.posterior.log_likelihood).all():
        return fitted, False
    bagging = _Bagging(fitted, chains, answers)
    draws = list[list[Bagged]]()
    with suppress(Stopped):
        while len(draws) < count:
            chains.supervision.progress("Resampling", len(draws) / count)
            draws += bagging.one_round(min(RESAMPLES_PER_ROUND * len(answers[0]), count - len(draws)))
    if len(draws) >= min(count, FEWEST_RESAMPLES):
        fitted = replace(fitted, posterior=with_bagged(fitted.posterior, draws))
    return fitted, len(draws) < count


def widening_notes(fitted: FittedTable, terms: Terms) -> list[str]:
    """Weighted by their shares, so that a weak component which resamples often lose does not decide."""
    sets = [each for each in fitted.posterior.sets if each.bagged]
    widenings = np.concatenate([[], *map(fitted.widening, sets)])
    shares = np.concatenate([[], *(each.shares.mean(axis=(0, 1))[each.kept] for each in sets)])
    is_learnt = np.isfinite(widenings)
    has_enough_draws = fitted.size[1] >= FEWEST_RESAMPLES
    if not (is_learnt.any() and has_enough_draws) or fitted.of_best_answer.disagree:
        return []
    usual = np.exp(np.average(np.log(widenings[is_learnt]), weights=shares[is_learnt]))
    if usual < WELL_ABOVE:
        return []
    return [
        "This table does not follow the model: when its samples are resampled, the components vary "
        f"{usual:.1f} times as much as the posterior says, where 1.4 is expected.",
        f"So the plain intervals are too narrow; publish the bagged ones, from {terms.bagged_intervals}.",
    ]
