"""The one way to fit a table. The estimator and the command both call `fit_table`."""

from typing import Any

import numpy as np

from bgsnmf.support.compiling import entry
from bgsnmf.tables.fitting.choices import make_plan
from bgsnmf.tables.fitting.empty_samples import with_empty, without_empty
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.fitting.supervision import Supervision
from bgsnmf.tables.inputs.companions import read_cohort
from bgsnmf.tables.results.checks import checks_samples, predictive_check, unexplained_samples
from bgsnmf.tables.results.fitted_table import FittedTable


def _limit_note(settings: Settings, fitted: FittedTable) -> str:
    """Spare components switch off. If none did, the limit and not the table has set their number."""
    allowed = settings.components
    if not allowed or np.count_nonzero(fitted.posterior.common.kept >= len(fitted.known)) < allowed:
        return ""
    if len(fitted.names) >= min(fitted.table.shape):  # more could explain nothing more
        return ""
    noun = "component" if allowed == 1 else "components"
    note = f"The fit has reached its limit of {allowed} learnt {noun}, so the table may hold more."
    # More components would make it harder still for chains to agree.
    more = settings.terms.setting("components", 2 * allowed)
    return f"{note} Try {more} to find out." if fitted.diagnostics.converged else note


@entry
def fit_table(
    settings: Settings,
    X: Any,
    known: Any,
    groups: Any,
    uncertainty: Any,
    supervision: Supervision,
) -> FittedTable:
    """The fit. Its notes end with what was chosen for the user, and what the checks of the fit found."""
    cohort = read_cohort(X, groups, uncertainty)
    plan = make_plan(settings, without_empty(cohort), known)
    fitted = plan.method.fit(plan, supervision)
    if fitted.sweeps == 0:  # it was stopped in the warm-up, so there is nothing to check yet
        return with_empty(fitted, cohort)
    notes = [_limit_note(settings, fitted), *predictive_check(fitted, settings.terms)]
    if checks_samples(fitted):
        fit = np.mean([fitted.mean(draw) for draw in fitted.spread(20)], axis=0) * fitted.units
        notes += unexplained_samples(fitted, fitted.table, fit)
    return with_empty(fitted.noting(*notes), cohort)
