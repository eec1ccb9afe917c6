"""Tables from the prior. They need a plan, and no fit."""

import numpy as np

from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.tables.fitting.layout import lay_out
from bgsnmf.tables.fitting.plan import Plan
from bgsnmf.tables.results.simulated import room_for_tables


def from_prior(plan: Plan, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Given the table's mean: the prior spreads that over eighteen decades, and the data settles it."""
    tables = room_for_tables(draws, plan.table.shape)
    problem, order = lay_out(plan)
    cells = problem.likelihood
    real = np.asarray(problem.valid) > 0
    features = plan.table.shape[1]
    for table in tables:
        state = hierarchy.draw_from_prior(rng, problem)
        mean = np.asarray(sum(problem.parts(state).values()), float)[real][:, :features] + 1e-300
        mean *= cells.sizes[real].mean() / mean.mean()
        precision = np.broadcast_to(cells.precision(problem, state), problem.data.shape)[real][:, :features]
        table[order] = (
            cells.given(state).variates(rng, mean + MEAN_FLOOR, np.maximum(precision, 1e-3)) * plan.units
        )
    return tables
