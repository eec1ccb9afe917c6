"""Whole tables from the posterior."""

import numpy as np

from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.tables.results.answers import with_every_chain
from bgsnmf.tables.results.fitted_table import FittedTable


def room_for_tables(draws: int, shape: tuple[int, ...]) -> np.ndarray:
    if 4 * checks.count("draws", draws) * np.prod(shape, dtype=float) > checks.MAX_STORED_BYTES:
        raise InputError(
            f"{draws:,} tables of {shape} would pass the limit of {checks.MAX_STORED_BYTES >> 30} GB"
        )
    return np.empty((draws, *shape), np.float32)


def from_posterior(fitted: FittedTable, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Of all answers."""
    tables = room_for_tables(draws, fitted.table.shape)
    fitted = with_every_chain(fitted)
    for table, draw in zip(tables, fitted.spread(draws), strict=True):
        table[:] = fitted.cell_model(fitted.block(), draw).simulated(rng) * fitted.units
    return tables
