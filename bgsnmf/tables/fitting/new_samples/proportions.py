"""Each sample's mixing proportions, with intervals."""

from typing import Any

import numpy as np

from bgsnmf.support.compiling import entry
from bgsnmf.tables.fitting.new_samples.group_model import GroupModel, group_model
from bgsnmf.tables.fitting.new_samples.samples import UNKNOWN, Samples, recognised
from bgsnmf.tables.fitting.new_samples.weights import solutions, warn_of
from bgsnmf.tables.results.catalogue import LEARNT
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.sample_weights import SampleWeights


def _of_weights(fitted: FittedTable, model: GroupModel, weights: np.ndarray) -> np.ndarray:
    rows = np.full(len(model.on), LEARNT)
    rows[: len(fitted.listed)] = np.where(fitted.listed < len(fitted.known), fitted.listed, LEARNT)
    return fitted.catalogue.proportions(weights * (model.profiles @ fitted.units), rows)


def _columns(fitted: FittedTable, group: int) -> np.ndarray:
    """Where the components of a group's model stand among the common and all individual ones."""
    owners = [number for number, own in enumerate(fitted.posterior.individual) for _ in own.kept]
    is_own = np.equal(owners, group) | (group == UNKNOWN)
    return np.flatnonzero(np.concatenate([np.ones(len(fitted.listed), bool), is_own]))


@entry
def proportions(fitted: FittedTable, samples: Samples, level: float) -> Any:
    """A row for each sample and component. A sample that holds nothing has NaN."""
    samples = recognised(fitted, samples)
    names = fitted.listed_names + fitted.individual_names
    solved = list(solutions(fitted, samples, level, measure=_of_weights))
    warn_of(fitted, samples, solved)
    figures = np.zeros((4, len(samples.group), len(names)))
    for each in solved:
        group = samples.group[each.rows[0]]
        estimate = _of_weights(fitted, group_model(fitted, group), each.weights)
        found = estimate, each.summary.presence, each.summary.low, np.minimum(each.summary.high, 1)
        figures[:, each.rows[:, None], _columns(fitted, group)] = found
    figures[:, samples.table.is_empty] = np.nan
    frame = SampleWeights(samples.table.row_labels, names, *figures).with_weights_inside().frame()
    return frame.drop(columns="presence").rename(columns={"weight": "proportion"})
