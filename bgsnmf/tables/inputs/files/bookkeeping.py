"""Rows and columns of numbers that are no measurements: margins, and the tallies of read counters."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from bgsnmf.support.arraylike import listed
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.found import TableFile

# The reads that HTSeq and STAR could give to no gene.
TALLY = re.compile(
    r"(__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|__ambiguous"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
TOTAL = (
    r"(grand |sub-?|row ?|col(umn)? ?)?(totals?|sums?)|totaal|totale|gesamt|summe|suma|somme|итого|всего|合計"
)
# What a margin may be called, and what it then holds.
MARGINS: dict[str, Callable[..., Any]] = {
    rf"|\(?all\)?|(.*[\W_])?({TOTAL})([\W_].*)?": np.nansum,
    r"all|(row ?|col(umn)? ?)?(means?|average|avg)\W*|mittelwert": np.nanmean,
    r"median": np.nanmedian,
    r"min(imum)?": np.nanmin,
    r"max(imum)?": np.nanmax,
    r"sd|std|stdev": partial(np.nanstd, ddof=1),
}
MOST_NAMED = 50  # of more such rows, only the first and the last are compared with all others
LEAST_CELLS = 4  # that must all be sums, to show that a row of any other name is a margin


def _agrees(cells: np.ndarray, expected: np.ndarray) -> bool:
    """Up to rounding, in most of the cells that are given."""
    given = ~np.isnan(cells) & ((cells != 0) | (expected != 0))
    rounding = 0.5 if (expected[given] % 1 != 0).any() and np.abs(cells[given]).mean() > 10 else 0
    return bool(np.isclose(cells[given], expected[given], rtol=0.01, atol=rounding).sum() > given.sum() / 2)


def _statistics_named(label: str) -> list[Callable[..., np.ndarray]]:
    return [each for name, each in MARGINS.items() if re.fullmatch(name, label[:60], re.IGNORECASE)]


def _named_margins(values: np.ndarray, labels: list[str]) -> np.ndarray:
    """Which rows are called margins, and hold what that says: of the rows just above, or of all others."""
    any_name = re.compile("|".join(MARGINS), re.IGNORECASE)
    named = {row: _statistics_named(x) for row, x in enumerate(labels) if any_name.fullmatch(x[:60])}
    is_margin, previous = np.zeros(len(labels), bool), -1
    for row, statistics in named.items():
        blocks = [values[previous + 1 : row]]
        if len(named) <= MOST_NAMED or row in (0, len(labels) - 1):
            blocks += [
                np.delete(values, list(named), 0),
                np.delete(values, [row, *is_margin.nonzero()[0]], 0),
            ]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of columns without values
            expected = (each(block, axis=0) for block in blocks if len(block) > 1 for each in statistics)
            is_margin[row] = any(_agrees(values[row], each) for each in expected)
        previous = row
    return is_margin


def _margins(values: np.ndarray, labels: list[str] | None) -> np.ndarray:
    is_margin = _named_margins(values, labels) if labels else np.zeros(len(values), bool)
    if not is_margin.any() and len(values) > 3:
        sums = np.nansum(values, axis=0)
        for row in (0, -1):
            is_sum = np.allclose(2 * values[row], sums, rtol=1e-6, atol=0)
            is_margin[row] = is_sum and len(np.unique(values[row])) >= LEAST_CELLS
    return is_margin


def _without_in_rows(found: TableFile, noun: str, topic: Topic, decisions: Decisions) -> TableFile:
    labels = found.rows or [f"{noun} {place + 1}" for place in range(len(found.values))]
    is_tally = np.array([bool(TALLY.fullmatch(label)) for label in labels])
    if is_tally.any():
        is_tally |= np.array(labels) == "ambiguous"
        decisions.say(topic, f"dropped the reads of no gene: {listed(compress(labels, is_tally), 6)}")
        found = replace(found.without_rows(is_tally), samples_are="columns" if noun == "row" else "rows")
        labels = list(compress(labels, ~is_tally))
    is_margin = _margins(found.values, found.rows)
    if is_margin.any():
        decisions.say(
            topic, f"dropped the {noun}s that sum up the others: {listed(compress(labels, is_margin), 6)}"
        )
    if kept := [x for x in compress(labels, ~is_margin) if re.fullmatch(rf"({TOTAL})\W*", x, re.IGNORECASE)]:
        decisions.say(Topic.KEPT, f"the {noun} {kept[0]!r} is not the sum of the others, so it is fitted")
    return found.without_rows(is_margin)


def without_bookkeeping(found: TableFile, decisions: Decisions) -> TableFile:
    if not isinstance(found.values, np.ndarray):
        return found
    found = _without_in_rows(found, "row", Topic.DROPPED_ROWS, decisions)
    return _without_in_rows(found.flipped(), "column", Topic.DROPPED_COLUMNS, decisions).flipped()
