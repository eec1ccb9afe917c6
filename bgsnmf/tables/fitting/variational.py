"""Fit a large table by the variational method, and judge its starts."""

import os
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from bgsnmf.bayes.kernels.ascents import ASCENTS
from bgsnmf.bayes.kernels.variational import Ascent
from bgsnmf.bayes.model.sample_sizes import SizeRule, cell_sums
from bgsnmf.bayes.model.stored_cells import sides_of
from bgsnmf.bayes.model.weights_prior import BY_SAMPLE
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.bayes.running.component_moves import allowed_components
from bgsnmf.bayes.running.variational_fit import Start, VariationalFit, first_state
from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import given_up_when, thread_map
from bgsnmf.support.terms import setting
from bgsnmf.tables.fitting.layout import held_bases
from bgsnmf.tables.fitting.plan import Method, Plan
from bgsnmf.tables.fitting.settings import AUTO, VARIATIONAL, Settings
from bgsnmf.tables.fitting.supervision import Supervision
from bgsnmf.tables.fitting.variational_draws import Drawer, stability_of
from bgsnmf.tables.fitting.verdict import shared_components
from bgsnmf.tables.inputs.table import Table
from bgsnmf.tables.results.fitted_table import FittedTable

USUAL_PASSES = 150  # of a start. The progress bar goes by this.
BYTES_PER_CELL = 48  # the table, and its copies by samples and by features while they are made
INTERVALS = (
    "The variational method makes no resamples, so there are no bagged intervals.",
    "The intervals are those of the best start, and too narrow: on simulated counts, 90 % intervals covered "
    "53 to 79 % of the true values.",
    "They cover far fewer where the components can be rotated into each other.",
)


def unsupported(settings: Settings, table: Table, counts: bool) -> str:
    """What was asked for that the method cannot do. The text is empty if there is nothing."""
    asked = {
        f"likelihood={settings.likelihood!r}": settings.likelihood not in (AUTO, *ASCENTS),
        "max_sweeps": settings.max_sweeps is not None,
        "uncertainty": table.uncertainty is not None,
        f"presence={settings.presence!r}": settings.presence == BY_SAMPLE.name,
        f"noise={settings.noise!r}": settings.noise == "group" or (counts and not settings.shares_noise),
    }
    return " or ".join(name for name, is_asked in asked.items() if is_asked)


def _check_memory(table: Table, components: int) -> None:
    """Each row takes a matrix of curvatures at the end, and some dozen values for each component before."""
    needed = BYTES_PER_CELL * table.stored.size + 4 * sum(table.shape) * components * (60 + 3 * components)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else np.inf
    if needed > memory:
        raise InputError(
            f"{table.stored.size:,} stored cells and {components:,} components need about "
            f"{needed / 1e9:,.0f} GB, over the limit of this machine's {memory / 1e9:,.0f} GB; "
            "keep the features that vary most, or ask for fewer components"
        )


def ascent_for(plan: Plan) -> tuple[Ascent, np.ndarray]:
    """The table as the updates read it, and the level of each feature."""
    values, units = plan.table.values, plan.units
    rule = SizeRule.of(values, units)
    ascent = ASCENTS[plan.likelihood.name](
        sides=sides_of(values, units, keep_dense=not plan.likelihood.counts),
        group=jnp.asarray(plan.group),
        sizes=jnp.asarray(rule.sizes(values), float),
        observed=jnp.asarray(plan.table.observed, float),
        squares=jnp.asarray(cell_sums(values, 0, units, power=2), float),
        covariates=jnp.asarray(plan.standardised_covariates, float),
        held=jnp.asarray(held_bases(plan.catalogue.as_seen / units).T),
        priors=plan.model.priors,
        noise=plan.settings.noise,
    )
    return ascent, rule.feature_levels + 1e-3


def _by_answer(starts: list[Start]) -> list[list[Start]]:
    """A start is of the first answer all of whose components it has. The best starts come first."""
    answers: list[list[Start]] = []
    for start in starts:
        for answer in answers:
            best = answer[0].state
            if stability_of(best, [start])[np.asarray(best.uses).any(axis=0)].all():
                answer.append(start)
                break
        else:
            answers.append([start])
    return answers


def _verdict(settings: Settings, starts: list[Start], is_stopped: bool) -> Diagnostics:
    """On the starts of one answer."""
    best, settled, terms = starts[0], "the variational bound has settled", settings.terms
    if not np.isfinite(best.bound):
        found = Diagnostics.of(Status.FAILED, "the variational bound is not finite")
        return found.noting("Do not use this result.")
    if not best.settled:
        found = Diagnostics.of(Status.NOT_CONVERGED, "the variational bound was still rising")
        advice = f"Try {terms.setting('warmup', 4 * settings.warmup)}, which allows more passes."
        return found if is_stopped else found.noting(advice)
    if len(starts) == 1:
        reason = f"{settled}, but one start cannot show that others would agree"
        return Diagnostics.of(Status.NOT_CHECKED, reason)
    return Diagnostics.of(Status.CONVERGED, f"{settled}, and all {len(starts)} starts found these components")


def _fitted(plan: Plan, ascent: Ascent, starts: list[Start], is_stopped: bool) -> FittedTable:
    """Starts that have not settled are not yet answers."""
    settings = plan.settings
    answers = _by_answer(starts) if starts[0].settled else [starts]
    notes = [*INTERVALS, *plan.notes]
    if is_stopped:
        cause = f" by {setting('max_seconds', settings.max_seconds)}" if settings.terms.has_limits else ""
        notes.insert(0, f"It was stopped{cause}; the variational method cannot go on from there.")

    def answer(own: list[Start]) -> FittedTable:
        fitted = plan.fitted(Drawer(plan, ascent, own[0], starts).posterior())
        condition = "This is conditional on one of several answers." if len(answers) > 1 else ""
        found = _verdict(settings, own, is_stopped).noting(condition, *notes)
        return replace(fitted, diagnostics=found, chains=len(own))

    best, *others = map(answer, answers)
    if not others:
        return best
    found = Diagnostics.of(Status.SEVERAL_ANSWERS, "the variational bound has settled, but the starts differ")
    found = found.noting(
        f"All that is reported is of the best of {len(answers)} answers; see {settings.terms.answers}.",
        shared_components(best, len(starts), settings.terms),
        f"The worst start's bound is {starts[0].bound - starts[-1].bound:,.0f} below the best.",
        *notes,
    )
    return replace(
        best, diagnostics=found, conditional=best.diagnostics, other_answers=tuple(x.answer for x in others)
    )


class Variational(Method):
    name = VARIATIONAL
    is_approximate = True

    def check(self, settings: Settings, table: Table, counts: bool) -> None:
        if asked := unsupported(settings, table, counts):
            raise InputError(
                f"{setting('method', 'variational')} does not support {asked}; "
                f"use {setting('method', 'sampling')}"
            )

    def fit(self, plan: Plan, supervision: Supervision) -> FittedTable:
        settings, table, progress = plan.settings, plan.table, supervision.progress
        if supervision.earlier:
            raise InputError("the variational method cannot go on from chains")
        allowed = allowed_components(int(plan.group.max()) + 1, plan.model.common, plan.model.individual)
        _check_memory(table, allowed.shape[1])
        progress("Reading the cells", 0)
        ascent, levels = ascent_for(plan)
        done = np.zeros(settings.chains)

        def start(number: int) -> tuple[Start | None, bool]:
            """Also whether it was stopped. The first start makes at least one round."""

            def on_pass() -> None:
                done[number] += (1 - done[number]) / (USUAL_PASSES / 2)
                progress("Raising the bound", done.mean())

            first = first_state(ascent, levels, allowed, np.random.default_rng([settings.seed, number]))
            fit = VariationalFit(
                ascent, allowed, table.stored.size + sum(table.shape), settings.warmup, on_pass
            )
            with given_up_when(lambda: supervision.is_late() and bool(number or fit.best)):
                found = fit.run(first)
                done[number] = 1
                return found, False
            return fit.best, True

        starts, stopped = zip(*thread_map(start, range(settings.chains)), strict=True)
        progress("Drawing from the approximation", 1)
        return _fitted(plan, ascent, sorted(filter(None, starts), key=lambda each: -each.bound), any(stopped))
