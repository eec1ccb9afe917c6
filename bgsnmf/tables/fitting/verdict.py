"""The verdict on a table's chains. It covers every entry of every component that is reported."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.reading.components import Posterior
from bgsnmf.bayes.reading.diagnostics import ESS_LIMIT, R_HAT_LIMIT, Diagnostics, Status, judge
from bgsnmf.support import checks
from bgsnmf.support.terms import Terms
from bgsnmf.tables.fitting.plan import Plan
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.results.answers import with_every_chain
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.sample_weights import miss_the_limits, unsettled_note, watched

WATCHED_SHARE = 0.01  # of a sample, from which the spare components are judged
NOTABLE_SHARE = 0.05  # and from which the verdict mentions them
MOST_NAMES = 12
MARGIN, MOST_GROWTH = 2, 16  # the advised sweeps, over those that seem to be needed and over those made


class Sampled(NamedTuple):
    """One answer, before it is judged."""

    fitted: FittedTable
    sweeps: int  # of each of its chains
    starts: int  # how many of those were independent


def _overall(posterior: Posterior) -> dict[str, np.ndarray]:
    """A few quantities that fail early. Components cannot leave the verdict by not being reported."""
    quantities = {
        "total_log_likelihood": posterior.log_likelihood,
        "noise_level": posterior.noise_precision**-0.5,
        "shares": np.concatenate([each.shares[:, :, each.kept] for each in posterior.sets], axis=2),
    } | posterior.noise_form
    spare = posterior.spare_share
    if spare.mean(axis=1).max() > WATCHED_SHARE:
        quantities["spare_share"] = spare
    return quantities


def _everything(posterior: Posterior) -> dict[str, np.ndarray]:
    common, *own = (each.profiles[:, :, each.kept] for each in posterior.sets)
    quantities = _overall(posterior) | {
        "components": common,
        "individual_components": np.concatenate(own, axis=2),
    }
    if posterior.common.effects is not None:
        quantities["share_effects"] = posterior.common.effects[:, :, posterior.common.kept]
    if not posterior.common.weights.all():  # they have spikes at zero
        weights = [each.weights.reshape(*each.on.shape[:2], -1) for each in posterior.sets]
        quantities |= {name: draws for name, (_, draws) in watched(np.concatenate(weights, axis=2)).items()}
    return quantities


def _kept_alike(posterior: Posterior) -> bool:
    return all(each.is_kept_alike.all() for each in posterior.sets)


def _judged(posterior: Posterior) -> Diagnostics:
    found = judge(_everything(posterior), posterior.statistics["diverging"].mean())
    common = posterior.common
    if found.converged and not _kept_alike(posterior):
        return found.overruled(Status.NOT_CONVERGED, "the chains keep different components")
    if found.converged and (common.on[:, :, common.kept].mean(axis=(0, 1)) < 0.5).any():
        return found.overruled(Status.NOT_CONVERGED, "the draws do not agree on what the components are")
    return found


def has_converged(posterior: Posterior) -> bool:
    """The quick checks come first."""
    return (
        _kept_alike(posterior)
        and judge(_overall(posterior)).converged
        and judge(_everything(posterior), posterior.statistics["diverging"].mean()).converged
    )


def is_hopeless(posterior: Posterior, share: float) -> bool:
    """Whether chains that have made this share of their sweeps are too far apart to agree by the last one.

    Where chains mix, R-hat's excess over one falls in proportion to the sweeps. This decides how long chains
    run, and no verdict.
    """
    r_hat = max(judge(_everything(posterior)).r_hat.values(), default=np.inf)
    return (r_hat - 1) * share > R_HAT_LIMIT - 1


def shared_components(fitted: FittedTable, starts: int, terms: Terms) -> str:
    """A sentence on the components that all starts found."""
    stability = fitted.posterior.common.stability
    shared = [name for name, share in zip(fitted.names, stability, strict=True) if share == 1]
    if not shared:
        return f"No component was found by all {starts} starts; see {terms.summary}."
    if len(shared) == len(fitted.names):
        return f"All {starts} starts have components much like the common ones that are reported."
    names = ", ".join(shared if len(shared) <= MOST_NAMES else [*shared[:MOST_NAMES], "..."])
    count = f"{len(shared)} of the {len(fitted.names)} components"
    return f"All {starts} starts share {count} ({names}); see {terms.summary}."


def _more_draws(found: Diagnostics, sweeps: int, terms: Terms) -> str:
    """Where chains mix, the effective draws grow, and R-hat's excess falls, in proportion to the sweeps."""
    lack = max(ESS_LIMIT / max(found.least_ess, 1), (max(found.r_hat.values()) - 1) / (R_HAT_LIMIT - 1), 1)
    draws = min(sweeps * int(np.ceil(min(MARGIN * lack, MOST_GROWTH))), checks.MAX_SWEEPS)
    return f"Try {terms.setting('draws', draws)}, with {terms.go_on} to go on from these chains."


def _shortcomings(plan: Plan, fitted: FittedTable, found: Diagnostics) -> list[str]:
    """Of one answer whose chains were compared and did not pass."""
    notes = []
    is_unstable = any((each.stability < 1).any() for each in fitted.posterior.sets)
    if found.disagree and (plan.settings.components or plan.settings.individual):
        notes.append("The means and intervals are not to be trusted, though `impute` may still do well.")
        if is_unstable:
            notes.append(shared_components(fitted, plan.settings.chains, plan.settings.terms))
    if fitted.presence.has_spikes:
        notes.append(
            unsettled_note(miss_the_limits(fitted.posterior.common.weights), fitted.table.row_labels)
        )
    return notes


def _spare_note(fitted: FittedTable) -> str:
    if (spare := fitted.posterior.spare_share.mean()) <= NOTABLE_SHARE:
        return ""
    return f"Components that are too weak or too unsteady to report carry {spare:.0%} of a sample."


def _conditional(plan: Plan, answer: Sampled) -> FittedTable:
    """One answer of several, judged in its own right."""
    fitted, starts = answer.fitted, plan.settings.chains
    note = (
        f"This is conditional on one of several answers, which {answer.starts} of the {starts} starts found."
    )
    found = _judged(fitted.posterior).noting(note, _spare_note(fitted), *plan.notes)
    return replace(fitted, diagnostics=found, sweeps=answer.sweeps)


def _on_the_best(best: FittedTable, answer: Sampled, starts: int, terms: Terms) -> list[str]:
    own, further = best.diagnostics, best.chains - answer.starts
    notes = [
        f"All that is reported is of the best answer, which {answer.starts} of the {starts} starts found; "
        f"{terms.answers} lists them all."
    ]
    if not own.r_hat:
        return [*notes, "That answer could not yet be judged in its own right."]
    outcome = "have converged" if own.converged else "have not converged"
    notes.append(f"Conditional on that answer, its {best.chains} chains {outcome} ({own.figures}).")
    return [*notes, f"Of those, {further} started near it." if further else ""]


def _of_several(plan: Plan, answers: list[Sampled]) -> FittedTable:
    starts, terms = plan.settings.chains, plan.settings.terms
    best, *others = (_conditional(plan, each) for each in answers)
    fitted = replace(best, conditional=best.diagnostics, other_answers=tuple(each.answer for each in others))
    log_likelihood = best.posterior.log_likelihood
    gap = log_likelihood.mean() - others[-1].posterior.log_likelihood.mean()
    fit = "about as well" if gap < 4 * log_likelihood.std() else f"within {gap:,.0f} in log likelihood"
    found = _judged(with_every_chain(fitted).posterior)
    if found.status != Status.NOT_CHECKED:  # a few draws do not show where a chain has settled
        found = found.overruled(Status.SEVERAL_ANSWERS, f"the chains have settled in {len(answers)} answers")
    return fitted.judged(
        found.noting(
            f"Independent starts gave different answers that fit {fit}.",
            *_on_the_best(best, answers[0], starts, terms),
            shared_components(best, starts, terms),
            _spare_note(best),
        )
    )


def judged(plan: Plan, answers: list[Sampled], is_stopped: bool) -> FittedTable:
    """The fit with its verdict. The best answer comes first."""
    if len(answers) > 1:
        fitted = _of_several(plan, answers)
    else:
        fitted = replace(answers[0].fitted, sweeps=answers[0].sweeps)
        found = _judged(fitted.posterior)
        notes = _shortcomings(plan, fitted, found) if found.r_hat and not found.converged else []
        fitted = fitted.judged(found.noting(*notes, _spare_note(fitted)))
    best, found = fitted.of_best_answer, fitted.diagnostics
    if (best.disagree or best.status == Status.NEEDS_MORE_DRAWS) and not is_stopped:
        found = found.noting(_more_draws(best, answers[0].sweeps, plan.settings.terms))
    return fitted.judged(found.noting(*plan.notes))


def of_warm_up(plan: Plan, best_chain: Posterior) -> FittedTable:
    found = Diagnostics.of(Status.NOT_CHECKED, "the fit was stopped before the end of its warm-up")
    note = "The components are those of the best chain so far, and the intervals mean nothing yet."
    return replace(plan.fitted(best_chain), diagnostics=found.noting(note, *plan.notes), sweeps=0)


def stop_notes(fitted: FittedTable, settings: Settings) -> list[str]:
    """What a fit that a limit stopped has reached, and how to go on."""
    if fitted.stopped_after is None:
        return []
    terms = settings.terms
    is_by_sweeps = settings.max_sweeps and fitted.stopped_after >= settings.max_sweeps
    limit = "max_sweeps" if is_by_sweeps else "max_seconds"
    reached = f"{fitted.sweeps:,} sweeps of each chain after the warm-up, and {fitted.resamples} resamples"
    cause = f" by {terms.setting(limit, getattr(settings, limit))}" if terms.has_limits else ""
    notes = [f"It was stopped{cause}, with {reached}.", f"Go on with {terms.go_on}."]
    if terms.has_limits and not is_by_sweeps:
        notes.append(
            f"To repeat it exactly, give {terms.setting('max_sweeps', fitted.stopped_after)} instead."
        )
    return notes
