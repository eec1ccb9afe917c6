"""Tables from the prior. They need a plan, and no fit."""

import numpy as np

from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR
from bgsnmf.tables.fitting.layout import lay_out
from bgsnmf.tables.fitting.plan import Plan
from bgsnmf.tables.results.prior_draws import state_from_prior
from bgsnmf.tables.results.simulated import room_for_tables


def from_prior(plan: Plan, draws: int, rng: np.random.Generator) -> np.ndarray:
    tables = room_for_tables(draws, plan.table.shape)
    problem, order = lay_out(plan)
    cells = problem.likelihood
    real = np.asarray(problem.valid) > 0
    features = plan.table.shape[1]
    for table in tables:
        state, factor = state_from_prior(rng, problem, features)
        mean = factor * np.asarray(sum(problem.parts(state).values()), float)[real][:, :features]
        precision = np.broadcast_to(cells.precision(problem, state), problem.data.shape)[real][:, :features]
        table[order] = cells.given(state).variates(rng, mean + MEAN_FLOOR, precision) * plan.units
    return tables
