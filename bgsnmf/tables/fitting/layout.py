"""A table in the model's terms: its units, and its groups as padded segments."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.model.layout import cut, rows_of_groups
from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.problem import Problem, table_problem
from bgsnmf.bayes.model.sample_sizes import SizeRule, mean_sizes
from bgsnmf.bayes.reading.components import Posterior
from bgsnmf.tables.fitting.plan import Plan
from bgsnmf.tables.inputs.table import Table

SMALL = 64, 16  # samples and features: smaller tables are padded to this, and share compiled code
STEP = 8  # a few samples of more features are padded only to a multiple of this, as padding takes time
SEGMENT_COST = 8  # in samples: what one segment more takes to compute
HELD_FLOOR = 1e-8  # of a known component's mean: a count must be possible in every feature


class Layout(NamedTuple):
    problem: Problem
    order: np.ndarray  # the table's row for each real frame of the problem


def units_of(table: Table, likelihood: type[Cellwise], noise: str) -> np.ndarray:
    """(feature,): the model is of the table divided by these.

    Counts stay as they are. Where each feature has its own noise, it has its own unit too, so the unit that
    it was measured in changes nothing. Else all share the mean of a usual sample.
    """
    features = table.shape[1]
    if likelihood.counts:
        return np.ones(features)
    usual = SizeRule.of(table.values).usual
    if noise != "feature" and table.uncertainty is None:
        return np.full(features, usual)
    by_feature = mean_sizes(table.values, 0)
    return np.where(by_feature > 0, by_feature, by_feature[by_feature > 0].min(initial=usual))


def held_bases(known: np.ndarray) -> np.ndarray:
    """Known components (..., feature) at mean one."""
    return np.maximum(known / known.mean(axis=-1, keepdims=True), HELD_FLOOR).astype(np.float32)


def stated_precision(table: Table, units: np.ndarray) -> np.ndarray | None:
    return None if table.uncertainty is None else np.minimum((units / table.uncertainty) ** 2, 1e12)


def _segment_length(group: np.ndarray, features: int) -> int:
    """The length at which padding and the number of segments together cost least."""
    sizes = np.bincount(group)
    lengths = np.unique(np.ceil(sizes[:, None] / np.arange(1, 33)).astype(int))
    length = lengths[(np.ceil(sizes / lengths[:, None]).sum(axis=1) * (lengths + SEGMENT_COST)).argmin()]
    if len(sizes) == 1 and length < SMALL[0]:
        return SMALL[0] if features <= SMALL[1] else length + -length % STEP
    return length


def lay_out(plan: Plan) -> Layout:
    table = plan.table.dense()
    values = table.values / plan.units
    samples, features = values.shape
    rows, owners = rows_of_groups(plan.group, _segment_length(plan.group, features))
    # Padded features are missing, so they change nothing. With spikes, they would count in a basis's mean.
    extra = max(0, SMALL[1] - features) if samples <= SMALL[0] and not plan.model.has_spikes else 0

    def widened(cells: np.ndarray, padding: float) -> np.ndarray:
        return np.pad(cells, ((0, 0), (0, extra)), constant_values=padding)

    stated = stated_precision(table, plan.units)
    cells = plan.likelihood(
        noise=plan.settings.noise, stated_precision=None if stated is None else widened(stated, 1)
    )
    problem = table_problem(
        widened(values, np.nan), SizeRule.of(values).sizes(values), rows, cells, plan.model
    )
    seen = problem.likelihood.seen
    if (seen == seen[..., :1]).all() and samples > SMALL[0]:  # no cell is missing, which allows quicker steps
        problem = replace(problem, likelihood=replace(problem.likelihood, seen=seen[..., :1]))
    if len(owners) > owners[-1] + 1:
        problem = replace(problem, group=np.eye(owners[-1] + 1, dtype=bool)[owners])
    if plan.covariates:
        problem = replace(problem, covariates=cut(plan.standardised_covariates.astype(np.float32), rows))
    if plan.known:
        known = widened(held_bases(plan.catalogue.as_seen / plan.units), 1)
        problem = replace(problem, held={"common": known[:, None]})
    return Layout(problem, rows[rows >= 0])


def _with_samples_at(posterior: Posterior, places: np.ndarray) -> Posterior:
    return posterior._replace(common=posterior.common._replace(weights=posterior.common.weights[..., places]))


def in_table_order(posterior: Posterior, group: np.ndarray) -> Posterior:
    """The problem has its samples group by group."""
    return _with_samples_at(posterior, np.argsort(np.argsort(group, kind="stable")))


def in_problem_order(posterior: Posterior, group: np.ndarray) -> Posterior:
    return _with_samples_at(posterior, np.argsort(group, kind="stable"))
