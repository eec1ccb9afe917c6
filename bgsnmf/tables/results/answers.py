"""A fit's answers: their list, each one alone, and all their chains together."""

from dataclasses import replace
from typing import Any

from bgsnmf.bayes.reading.answers import joined
from bgsnmf.tables.results.fitted_table import FittedTable

COLUMNS = "chains", "n_components", "log_likelihood", "converged"


def each_answer(fitted: FittedTable) -> list[FittedTable]:
    """Each as a fit of its own, the best first."""
    if not fitted.other_answers:
        return [fitted]
    assert fitted.conditional
    best = replace(
        fitted, diagnostics=fitted.conditional, conditional=None, other_answers=(), checkpoint=None
    )
    return [best, *(replace(best, **each._asdict()) for each in fitted.other_answers)]


def with_every_chain(fitted: FittedTable) -> FittedTable:
    """The components of the other answers are put in the best one's order. An approximation has one chain."""
    if not fitted.other_answers or fitted.is_approximate:
        return fitted
    answers = [each.posterior for each in each_answer(fitted)]
    return replace(fitted, posterior=joined(answers, len(fitted.known)), conditional=None, other_answers=())


def answers_table(fitted: FittedTable) -> Any:
    import pandas

    rows = [
        (each.chains, len(each.names), each.log_likelihood.mean(dtype=float), each.diagnostics.converged)
        for each in each_answer(fitted)
    ]
    return pandas.DataFrame(rows, pandas.RangeIndex(len(rows), name="answer"), COLUMNS)
