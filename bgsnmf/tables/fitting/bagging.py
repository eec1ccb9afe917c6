"""Give a fit its bagged draws: how many resamples, the rounds that make them, and what they show."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bgsnmf.bayes.reading.components import Bagged
from bgsnmf.bayes.running.resampling import ResamplingChain, sweeps_per_resample, with_bagged
from bgsnmf.bayes.running.table_chain import TableChain
from bgsnmf.tables.fitting.chains import TableChains
from bgsnmf.tables.fitting.layout import in_problem_order
from bgsnmf.tables.fitting.supervision import Stopped
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.terms import Terms

AUTO_SHARE = 0.3  # of the sweeps that the answer's chains have made
FEWEST_RESAMPLES, MOST_RESAMPLES = 20, 200  # with "auto". Fewer give no 90 % interval.
RESAMPLES_PER_ROUND = 3  # of each chain
WELL_ABOVE = 1.7  # a widening. Where the model holds, it is near √2.


def _count(chains: TableChains, members: list[TableChain]) -> int:
    asked = chains.plan.settings.resamples
    if not isinstance(asked, str):
        return asked
    sweeps = sum(each.chain.sweeps for each in members)
    count = min(int(AUTO_SHARE * sweeps / sweeps_per_resample(members[0].chain)), MOST_RESAMPLES)
    return count if count >= FEWEST_RESAMPLES and chains.problem.has_free_bases else 0


def bagged(fitted: FittedTable, chains: TableChains) -> tuple[FittedTable, bool]:
    """The running chains are those of the best answer. Also return whether a limit stopped them."""
    count = _count(chains, chains.running)
    if not count or not np.isfinite(fitted.posterior.log_likelihood).all():
        return fitted, False
    answer = in_problem_order(fitted.posterior, fitted.group)
    resampling = [
        ResamplingChain(chains.driver, chains.reader, each.chain, answer) for each in chains.running
    ]
    draws: list[list[Bagged]] = []
    with suppress(Stopped):
        while len(draws) < count:
            chains.supervision.progress("Resampling", len(draws) / count)
            turns = min(RESAMPLES_PER_ROUND, -(-(count - len(draws)) // len(resampling)))
            found = chains.in_one_round(partial(ResamplingChain.draws, count=turns), resampling)
            draws += [draw for own in found for draw in own]
    if len(draws) >= min(count, FEWEST_RESAMPLES):
        fitted = replace(fitted, posterior=with_bagged(fitted.posterior, draws[:count]))
    return fitted, len(draws) < count


def widening_notes(fitted: FittedTable, terms: Terms) -> list[str]:
    """Weighted by their shares, so that a weak component which resamples often lose does not decide."""
    sets = [each for each in fitted.posterior.sets if each.bagged]
    widenings = np.concatenate([[], *map(fitted.widening, sets)])
    shares = np.concatenate([[], *(each.shares.mean(axis=(0, 1))[each.kept] for each in sets)])
    is_learnt = np.isfinite(widenings)
    if (
        not is_learnt.any()
        or fitted.size[1] < FEWEST_RESAMPLES
        or (fitted.conditional or fitted.diagnostics).disagree
    ):
        return []
    usual = np.exp(np.average(np.log(widenings[is_learnt]), weights=shares[is_learnt]))
    if usual < WELL_ABOVE:
        return []
    return [
        "This table does not follow the model: when its samples are resampled, the components vary "
        f"{usual:.1f} times as much as the posterior says, where 1.4 is expected.",
        f"So the plain intervals are too narrow; publish the bagged ones, from {terms.bagged_intervals}.",
    ]
