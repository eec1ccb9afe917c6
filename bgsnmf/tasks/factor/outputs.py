"""A fit as CSV files that a spreadsheet, R and pandas all open rightly."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.support.text import write_csv
from bgsnmf.tables.fitting.new_samples.proportions import proportions
from bgsnmf.tables.fitting.new_samples.samples import own_samples
from bgsnmf.tables.results import saving
from bgsnmf.tables.results.answers import answers_table
from bgsnmf.tables.results.effects import MEASURES, effects_table
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.sample_weights import SampleWeights

FIT = "fit.npz"
FILES = ("components.csv", "weights.csv", "component_intervals.csv", "weight_intervals.csv", FIT)
NEWER_FILES = "summary.csv", "answers.csv", "proportions.csv"  # releases before 0.4.0 wrote none of these
MATCHES, EFFECTS = "matches.csv", "effects.csv"  # nor these
LEVEL = 0.9  # of the intervals


class TableResult(NamedTuple):
    fitted: FittedTable
    weights: SampleWeights  # of its own samples
    summary: Any  # a DataFrame, with a verdict for each component
    matches: Any  # a DataFrame, if there is a catalogue to match


_write = partial(write_csv, float_format="%.6g")


def _wide(values: np.ndarray, heading: str, rows: list, columns: list) -> Any:
    import pandas

    frame = pandas.DataFrame(values, columns=columns)
    frame.insert(0, heading, rows, allow_duplicates=True)
    return frame


def _component_intervals(fitted: FittedTable, names: list[str]) -> Any:
    import pandas

    features = fitted.table.column_labels
    low, high = fitted.all_profile_intervals(LEVEL, bagged=False)
    labels = {"component": np.repeat(names, len(features)), "feature": features * len(names)}
    figures = {"mean": fitted.all_mean_profiles(), "low": low, "high": high}
    if fitted.resamples:
        figures["bagged_low"], figures["bagged_high"] = fitted.all_profile_intervals(LEVEL, bagged=True)
    return pandas.DataFrame(labels | {name: values.ravel() for name, values in figures.items()})


def _with_individual(result: TableResult) -> SampleWeights:
    """The individual components follow the common ones. A sample of another group has none of them."""
    fitted, common = result.fitted, result.weights
    if not fitted.individual_names:
        return common
    draws = fitted.individual_weights()
    on = np.concatenate([each.on.mean(axis=(0, 1))[each.kept] for each in fitted.posterior.individual])
    low, high = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=(0, 1))
    own = draws.mean(axis=(0, 1), dtype=float), on * (draws > 0).mean(axis=(0, 1)), low, high
    figures = map(np.hstack, zip(common[2:], own, strict=True))
    names = common.components + fitted.individual_names
    return SampleWeights(common.samples, names, *figures).with_weights_inside()


def both_effects(fitted: FittedTable) -> Any:
    """The columns of `effects()`, on the amounts, and then the same on the shares."""
    amounts, shares = (effects_table(fitted, LEVEL, on) for on in MEASURES)
    return amounts.join(shares.iloc[:, 2:].add_prefix("share_"))


def write_results(result: TableResult, parameters: dict[str, Any], folder: Path) -> None:
    fitted, table = result.fitted, result.fitted.table
    names = fitted.names + fitted.individual_names
    found = _with_individual(result)
    unused = slice(len(fitted.names), len(fitted.listed))  # the known components that are off
    frames = (
        _wide(fitted.all_mean_profiles(), "component", names, table.column_labels),
        _wide(np.delete(found.weights, unused, axis=1), "sample", table.row_labels, names),
        _component_intervals(fitted, names),
        found.frame(),
    )
    for frame, file in zip(frames, FILES, strict=False):
        _write(frame, folder / file)
    mixed = proportions(fitted, own_samples(fitted), LEVEL)
    newer = result.summary.reset_index(), answers_table(fitted).reset_index(), mixed
    for frame, file in zip(newer, NEWER_FILES, strict=True):
        _write(frame, folder / file)
    if result.matches is not None:
        _write(result.matches.reset_index(), folder / MATCHES)
    if fitted.covariates:
        _write(both_effects(fitted), folder / EFFECTS)
    saving.save(folder / FIT, parameters, fitted)
