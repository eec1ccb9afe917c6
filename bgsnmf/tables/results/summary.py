"""A verdict for each component, so that a weak one does not condemn those that are sound."""

from typing import Any

import numpy as np

from bgsnmf.bayes.reading.components import Components
from bgsnmf.bayes.reading.diagnostics import Status, judge
from bgsnmf.tables.results.answers import with_every_chain
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.sample_weights import watched

COLUMNS = "share", "stability", "r_hat", "ess", "converged", "reproducibility", "widening"


def _of_chains(fitted: FittedTable, found: Components, k: int) -> tuple[float, float, bool]:
    """By the quantities and the limits of the fit's own verdict."""
    quantities = {"components": found.profiles[:, :, k], "shares": found.shares[:, :, k]}
    if found.effects is not None:
        quantities["share_effects"] = found.effects[:, :, k]
    if fitted.presence.has_spikes:
        weights = found.weights[:, :, k]
        quantities |= {
            name: draws for name, (_, draws) in watched(weights[..., weights.any(axis=(0, 1))]).items()
        }
    judged = judge(quantities, float(np.mean(fitted.posterior.statistics.get("diverging", 0))))
    if not judged.r_hat:  # there is one chain, or nothing varies
        return np.nan, np.nan, fitted.diagnostics.converged
    is_steady = found.is_kept_alike[k] and found.on[:, :, k].mean() >= 0.5
    return max(judged.r_hat.values()), judged.least_ess, bool(judged.converged and is_steady)


def _verdict(fitted: FittedTable, found: Components, k: int, stability: float) -> tuple[float, float, bool]:
    if fitted.is_approximate:
        has_settled = fitted.of_best_answer.status in (Status.CONVERGED, Status.SEVERAL_ANSWERS)
        return np.nan, np.nan, bool(has_settled and stability == 1)
    r_hat, ess, converged = _of_chains(fitted, found, k)
    return r_hat, ess, converged and fitted.diagnostics.status != Status.FAILED


def summary(fitted: FittedTable) -> Any:
    """A row for each common component, and then for each individual one. All answers' chains judge it."""
    import pandas

    rows = []
    for found, every in zip(fitted.posterior.sets, with_every_chain(fitted).posterior.sets, strict=True):
        shares = found.shares.mean(axis=(0, 1), dtype=float)
        further = fitted.reproducibility(found), fitted.widening(found), fitted.moved(found)
        for k, stability, *others in zip(found.kept, found.stability, *further, strict=True):
            rows.append((shares[k], stability, *_verdict(fitted, every, k, stability), *others))
    names = pandas.Index(fitted.names + fitted.individual_names, name="component")
    frame = pandas.DataFrame(rows, names, (*COLUMNS, "moved"))
    return frame if fitted.known else frame.drop(columns="moved")
