"""The one way to fit a table. The estimator and the command both call `fit_table`."""

from typing import Any

import numpy as np

from bgsnmf.support.compiling import entry
from bgsnmf.tables.fitting.choices import make_plan
from bgsnmf.tables.fitting.empty_samples import with_empty, without_empty
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.fitting.supervision import Supervision
from bgsnmf.tables.inputs.companions import Cohort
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


def _catalogue_notes(fitted: FittedTable, settings: Settings) -> list[str]:
    spread, temperature = fitted.catalogue.spread, fitted.catalogue.temperature
    if not checks_samples(fitted):
        return []
    if not spread:
        return ["The samples showed no common deviation from them, so they were held exactly, untempered."]
    moved = fitted.moved(fitted.posterior.common)
    furthest = int(np.nan_to_num(moved).argmax())
    notes = [
        "The catalogue does not fit these samples exactly: they miss it in the same way.",
        f"So each known component could deviate from its entry, by about {spread:.0%} of a mean value, and "
        f"the likelihood was tempered by {temperature:.2g}. The posterior is conditional on both.",
    ]
    if np.isfinite(moved[furthest]):
        cosine = f"to a cosine of {1 - moved[furthest]:.3f} with its entry"
        notes.append(f"{fitted.names[furthest]} moved furthest, {cosine}; see {settings.terms.summary}.")
    if not settings.components:
        notes.append(f"If it may lack a component, try {settings.terms.setting('components', 2)}.")
    return notes


@entry
def fit_table(settings: Settings, cohort: Cohort, known: Any, supervision: Supervision) -> FittedTable:
    """The fit. Its notes end with what was chosen for the user, and what the checks of the fit found."""
    plan = make_plan(settings, without_empty(cohort), known)
    fitted = plan.method.fit(plan, supervision)
    if fitted.sweeps == 0:  # it was stopped in the warm-up, so there is nothing to check yet
        return with_empty(fitted, cohort)
    notes = [*_catalogue_notes(fitted, settings), _limit_note(settings, fitted)]
    notes += predictive_check(fitted, settings.terms)
    if checks_samples(fitted):
        fit = np.mean([fitted.mean(draw) for draw in fitted.spread(20)], axis=0) * fitted.units
        notes += unexplained_samples(fitted, fitted.table, fit)
    return with_empty(fitted.noting(*notes), cohort)
