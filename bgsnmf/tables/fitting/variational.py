"""Fit a large table by the variational method, and read its best start as a posterior of draws."""

import os
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

from bgsnmf.bayes.kernels.ascents import ASCENTS
from bgsnmf.bayes.kernels.variational import BASES, WEIGHTS, Approximation, Ascent
from bgsnmf.bayes.model.sample_sizes import SizeRule, cell_sums
from bgsnmf.bayes.model.stored_cells import sides_of
from bgsnmf.bayes.model.weights_prior import BY_SAMPLE, widened_shape
from bgsnmf.bayes.reading.components import ALIKE, Components, LearntPrior, Posterior, cosines
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.bayes.running.component_moves import allowed_components
from bgsnmf.bayes.running.variational_fit import Start, VariationalFit, first_state
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import given_up_when, thread_map
from bgsnmf.support.terms import setting
from bgsnmf.tables.fitting.layout import held_bases
from bgsnmf.tables.fitting.plan import Method, Plan
from bgsnmf.tables.fitting.settings import VARIATIONAL, Settings
from bgsnmf.tables.fitting.supervision import Supervision
from bgsnmf.tables.fitting.verdict import shared_components
from bgsnmf.tables.inputs.table import Table
from bgsnmf.tables.results.fitted_table import FittedTable

DRAWS = 100  # from the approximation, where there is room
USUAL_PASSES = 150  # of a start. The progress bar goes by this.
BYTES_PER_CELL = 48  # the table, and its copies by samples and by features while they are made
INTERVALS = (
    "The variational method makes no resamples, so there are no bagged intervals.",
    "The intervals are those of the best start, and too narrow: on simulated counts, 90 % intervals covered "
    "53 to 79 % of the true values.",
    "They cover far fewer where the components can be rotated into each other.",
)

_widened_variance = tuned_jit(
    lambda ascent, side, state: ascent.widened_variance(side, state), static_argnums=1
)


def unsupported(settings: Settings, table: Table, counts: bool) -> str:
    """What was asked for that the method cannot do. The text is empty if there is nothing."""
    asked = {
        f"likelihood={settings.likelihood!r}": settings.asked_likelihood
        and settings.likelihood not in ASCENTS,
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


def _gamma_draws(mean: np.ndarray, variance: np.ndarray, count: int, seed: Any) -> np.ndarray:
    """(draw, component, row), from moments (row, component). Each entry's draws have exactly its mean."""
    shape = np.clip(np.square(mean, dtype=float) / (variance + 1e-37), 0.05, 1e10).astype(np.float32)
    draws = np.empty((count, *mean.T.shape), np.float32)
    generators = np.random.default_rng(seed).spawn(mean.shape[1])

    def fill(k: int) -> None:
        drawn = generators[k].standard_gamma(shape[:, k], (count, len(mean)), np.float32) + np.float32(1e-20)
        draws[:, k] = drawn * (mean[:, k] / drawn.mean(axis=0))

    thread_map(fill, range(mean.shape[1]))
    return draws


def _stability(best: Approximation, starts: list[Start]) -> np.ndarray:
    """For each component, the share of the starts that have one like it, matched one to one."""

    def bases_of(state: Approximation) -> np.ndarray:
        return np.asarray(state.bases.mean * state.uses.any(axis=0)).T

    found = np.zeros(best.uses.shape[1])
    for start in starts:
        alike = cosines(bases_of(best), bases_of(start.state))
        found += alike[linear_sum_assignment(alike, maximize=True)] >= ALIKE
    return found / len(starts)


class _Drawer:
    """One chain of independent draws from the best start of an answer."""

    def __init__(self, plan: Plan, ascent: Ascent, best: Start, starts: list[Start]) -> None:
        self.plan, self.best, state = plan, best, best.state
        room = plan.room(1) if best is starts[0] else max(plan.room(1) // len(starts), 2)
        self.count = min(DRAWS if isinstance(plan.settings.draws, str) else plan.settings.draws, room)
        self.uses = np.asarray(state.uses)
        self.weights = np.asarray(state.weights.mean)
        self.bases = np.asarray(state.bases.mean)
        self.weight_variance = np.asarray(_widened_variance(ascent, WEIGHTS, state))
        self.basis_variance = np.asarray(_widened_variance(ascent, BASES, state))
        self.ascent = ascent
        self.stability = _stability(state, starts)
        self.mass = self.bases.sum(axis=0)
        self.shares = self.weights * self.mass / ((self.weights @ self.mass)[:, None] + 1e-30)

    def _profiles(self, chosen: np.ndarray, seed: Any) -> np.ndarray:
        profiles = _gamma_draws(self.bases[:, chosen], self.basis_variance[:, chosen], self.count, seed)
        is_known = chosen < len(self.plan.known)
        profiles[:, is_known] = self.bases.T[chosen[is_known]]
        profiles /= profiles.sum(axis=2, keepdims=True)
        return profiles

    def _learnt_prior(self, chosen: np.ndarray, groups: Any) -> LearntPrior:
        sparsity, shape = (
            np.asarray(x, float)[groups][:, chosen].T
            for x in (self.best.state.sparsity, self.best.state.weight_shape)
        )
        if self.plan.covariates:  # it is for a sample whose covariates are not known
            factors = np.exp(
                self.plan.standardised_covariates @ np.asarray(self.best.state.effects)[chosen].T
            )
            mean, square = ((factors**power).mean(axis=0)[:, None] for power in (1, 2))
            sparsity, shape = sparsity / mean, widened_shape(shape, square / mean**2)
        return LearntPrior(self.mass[chosen, None] / len(self.bases) / sparsity, shape, np.ones(shape.shape))

    def _effects(self, chosen: np.ndarray, seed: Any) -> np.ndarray:
        """(draw, component, covariate)."""
        state, rng = self.best.state, np.random.default_rng(seed)
        best, covariance = (
            np.asarray(x, float)[chosen] for x in (state.effects, self.ascent.effects_covariance(state))
        )
        noise = rng.normal(size=(self.count, *best.shape, 1))
        return best + (np.linalg.cholesky(covariance) @ (noise - noise.mean(axis=0)))[..., 0]

    def components(self, chosen: np.ndarray, group: int | None) -> Components:
        """The common ones in all samples, or those of a group in its own."""
        rows: Any = slice(None) if group is None else self.plan.group == group
        seed = [self.plan.settings.seed, 0 if group is None else 1 + group]
        moments = (x[rows][:, chosen] for x in (self.weights, self.weight_variance))
        weights = _gamma_draws(next(moments), next(moments), self.count, [*seed, WEIGHTS])
        weights *= self.mass[chosen, None]
        shares = self.shares[rows][:, chosen].mean(axis=0)
        on = self.uses[:, chosen].any(axis=0)
        kept = np.argsort(-shares, kind="stable")[: on.sum()]
        return Components(
            profiles=self._profiles(chosen, [*seed, BASES])[None],
            weights=weights[None],
            shares=np.tile(shares, (1, self.count, 1)),
            on=np.tile(on, (1, self.count, 1)),
            kept=kept,
            stability=self.stability[chosen][kept],
            prior=self._learnt_prior(chosen, slice(None) if group is None else [group]),
            effects=self._effects(chosen, seed)[None] if self.plan.covariates and group is None else None,
        )

    def posterior(self) -> Posterior:
        places = np.arange(self.uses.shape[1])
        is_common = places < self.plan.model.common
        is_known = places < len(self.plan.known)
        common = self.components(np.flatnonzero(is_common & (self.uses.any(axis=0) | is_known)), None)
        individual = [
            self.components(np.flatnonzero(uses & ~is_common), group) for group, uses in enumerate(self.uses)
        ]
        precision = np.asarray(self.best.state.noise_precision)[
            : 1 if self.plan.settings.shares_noise else None
        ]
        noise = np.tile(precision, (1, self.count, 1, 1))
        return Posterior(common, individual, noise, np.full((1, self.count), self.best.bound), {})


def _by_answer(starts: list[Start]) -> list[list[Start]]:
    """A start is of the first answer all of whose components it has. The best starts come first."""
    answers: list[list[Start]] = []
    for start in starts:
        for answer in answers:
            best = answer[0].state
            if _stability(best, [start])[np.asarray(best.uses).any(axis=0)].all():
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
    settings, answers = plan.settings, _by_answer(starts) if starts[0].settled else [starts]
    notes = [*INTERVALS, *plan.notes]
    if is_stopped:
        cause = f" by {setting('max_seconds', settings.max_seconds)}" * settings.terms.has_limits
        notes.insert(0, f"It was stopped{cause}; the variational method cannot go on from there.")

    def answer(own: list[Start]) -> FittedTable:
        fitted = plan.fitted(_Drawer(plan, ascent, own[0], starts).posterior())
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
