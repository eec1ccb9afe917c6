"""Fit a large table by the variational method, and read its best start as a posterior of draws."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

from bgsnmf.bayes.kernels.variational import ASCENTS, Approximation, Ascent, Factor
from bgsnmf.bayes.model.likelihoods.by_name import sample_sizes
from bgsnmf.bayes.model.settings import Priors
from bgsnmf.bayes.model.stored_cells import sides_of
from bgsnmf.bayes.reading.components import ALIKE, Components, Posterior, cosines
from bgsnmf.bayes.reading.diagnostics import Diagnostics
from bgsnmf.bayes.running.driver import Progress
from bgsnmf.bayes.running.variational_fit import Start, VariationalFit, first_state
from bgsnmf.support.arraylike import is_sparse
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import cores, thread_map
from bgsnmf.tables.fitted import FactoredTable
from bgsnmf.tables.layout import held_bases
from bgsnmf.tables.settings import Plan
from bgsnmf.tables.table import Table
from bgsnmf.tables.verdict import shared_components

DRAWS = 100  # from the approximation, where there is room
USUAL_PASSES = 150  # of a start. The progress bar goes by this.
SOLVING_PASSES = 60  # for the weights of new samples
BYTES_PER_CELL = 48  # the table, and its copies by samples and by features while they are made
COVERAGE = (
    "The intervals are those of the best start, and too narrow: on simulated counts, 90 % intervals covered "
    "69 to 87 % of the true values. They cover far fewer where the components can be rotated into each other."
)


def _sums(values: Any, axis: int, power: int = 1, units: Any = 1.0) -> np.ndarray:
    """Of the sizes of the cells that are not missing, over their units."""
    if not is_sparse(values):
        return np.nansum(np.abs(values / units) ** power, axis=axis)
    cells = np.nan_to_num(np.abs(values.data), copy=False)
    cells **= power
    sizes, scale = (
        type(values)((cells, values.indices, values.indptr), values.shape),
        np.float32(units**-power),
    )
    sums = sizes @ np.broadcast_to(scale, values.shape[1]) if axis else sizes.sum(axis=0) * scale
    return sums.astype(float)


def _sizes(table: Table, units: np.ndarray) -> np.ndarray:
    if not is_sparse(table.values):
        return sample_sizes(table.values / units, table.values / units)
    means = _sums(table.values, 1, 1, units) / table.shape[1]
    return means + 0.1 * (np.median(means[means > 0]) if means.any() else 1) / table.shape[1]


def _ascent(
    table: Table,
    units: np.ndarray,
    likelihood: str,
    group: np.ndarray,
    held: np.ndarray,
    priors: Priors,
    noise: str,
    both: bool,
) -> Ascent:
    sums = _sizes(table, units), table.observed, _sums(table.values, 0, 2, units), held.T
    sides = sides_of(table.values, units, likelihood == "gaussian", both)
    sizes, observed, squares, bases = (jnp.asarray(each, float) for each in sums)
    return ASCENTS[likelihood](sides, jnp.asarray(group), sizes, observed, squares, bases, priors, noise)


def _check_memory(plan: Plan, components: int) -> None:
    """Each row takes a matrix of curvatures at the end, and some dozen values for each component before."""
    needed = BYTES_PER_CELL * plan.table.stored.size + 4 * sum(plan.table.shape) * components * (
        60 + 3 * components
    )
    if hasattr(os, "sysconf") and needed > (
        memory := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    ):
        raise InputError(
            f"{plan.table.stored.size:,} stored cells and {components:,} components need about "
            f"{needed / 1e9:,.0f} GB, "
            f"over the limit of this machine's {memory / 1e9:,.0f} GB; keep the features that vary "
            "most, or ask for fewer components"
        )


_widened_variance = tuned_jit(
    lambda ascent, side, state: ascent.widened_variance(side, state), static_argnums=1
)


def _draws(mean: np.ndarray, variance: np.ndarray, count: int, seed: Any) -> np.ndarray:
    """(draw, component, row) from gamma distributions. Each entry's draws have exactly its mean."""
    shape = np.clip(np.square(mean, dtype=float) / (variance + 1e-37), 0.05, 1e10).astype(np.float32)
    draws, generators = (
        np.empty((count, *mean.T.shape), np.float32),
        np.random.default_rng(seed).spawn(mean.shape[1]),
    )

    def fill(k: int) -> None:
        drawn = generators[k].standard_gamma(shape[:, k], (count, len(mean)), np.float32) + np.float32(1e-20)
        draws[:, k] = drawn * (mean[:, k] / drawn.mean(axis=0))

    thread_map(fill, range(mean.shape[1]))
    return draws


def _stability(best: Approximation, starts: list[Start]) -> np.ndarray:
    """For each component, the share of the starts that have one like it, matched one to one."""
    found = np.zeros(best.uses.shape[1])
    for other in (each.state for each in starts):
        alike = cosines(*(np.asarray(each.bases.mean * each.uses.any(axis=0)).T for each in (best, other)))
        found += alike[linear_sum_assignment(alike, maximize=True)] >= ALIKE
    return found / len(starts)


def _posterior(plan: Plan, ascent: Ascent, starts: list[Start]) -> Posterior:
    """One chain of independent draws from the best start."""
    state, settings, known = starts[0].state, plan.settings, len(plan.known.values)
    count = min(DRAWS if isinstance(settings.draws, str) else settings.draws, plan.room(1))
    uses, stability = np.asarray(state.uses), _stability(state, starts)
    means = [np.asarray(each.mean) for each in (state.weights, state.bases)]
    variances = [np.array(_widened_variance(ascent, side, state)) for side in range(2)]
    variances[1][:, :known] = 0
    mass = means[1].sum(axis=0)
    shares = means[0] * mass / ((means[0] @ mass)[:, None] + 1e-30)

    def components(chosen: np.ndarray, rows: Any, number: int) -> Components:
        weights, profiles = (
            _draws(
                means[side][at][:, chosen],
                variances[side][at][:, chosen],
                count,
                [settings.seed, number, side],
            )
            for side, at in enumerate((rows, slice(None)))
        )
        profiles[:, chosen < known] = means[1].T[chosen[chosen < known]]
        profiles /= profiles.sum(axis=2, keepdims=True)
        weights *= mass[chosen, None]
        share, on = shares[rows][:, chosen].mean(axis=0), uses[:, chosen].sum(axis=0) > 0
        kept = np.argsort(-share, kind="stable")[: on.sum()]
        alike = (np.tile(each, (1, count, 1)) for each in (share, on))
        return Components(profiles[None], weights[None], *alike, kept, stability[chosen][kept])  # type: ignore[call-arg]

    common = components(np.flatnonzero(uses.all(axis=0) | (np.arange(len(mass)) < known)), slice(None), 0)
    own = [np.flatnonzero(row & ~uses.all(axis=0)) for row in uses]
    individual = [components(chosen, plan.group == g, 1 + g) for g, chosen in enumerate(own)]
    precision = np.asarray(state.noise_precision)[: None if settings.noise == "feature" else 1]
    return Posterior(
        common, individual, np.tile(precision, (1, count, 1, 1)), np.full((1, count), starts[0].bound), {}
    )


def _verdict(fitted: FactoredTable, starts: list[Start]) -> Diagnostics:
    sets, best = (fitted.posterior.common, *fitted.posterior.individual), starts[0]
    gap = f"The worst start's bound is {best.bound - starts[-1].bound:,.0f} below the best."
    if not np.isfinite(best.bound):
        return Diagnostics(False, "Failed: the variational bound is not finite. Do not use this result.")
    if not best.settled:
        opening = (
            "Not converged: the variational bound was still rising. Try a larger warmup, which allows "
            "more passes."
        )
    elif len(starts) == 1:
        opening = "The variational bound has settled, but one start cannot show that others would agree."
    elif any((each.stability < 1).any() for each in sets):
        shared = shared_components(fitted, len(starts))
        opening = (
            "Not converged to one answer: the variational bound has settled, but the starts differ. "
            f"{shared} {gap}"
        )
    else:
        opening = (
            f"Converged: the variational bound has settled, and all {len(starts)} starts found these "
            "components."
        )
    return Diagnostics(opening.startswith("Converged"), f"{opening} {COVERAGE}")


def approximated(plan: Plan, progress: Progress) -> FactoredTable:
    settings, table, groups = plan.settings, plan.table, int(plan.group.max()) + 1
    own = np.repeat(np.eye(groups, dtype=bool), plan.model.individual, axis=1)
    uses = np.hstack([np.ones((groups, plan.model.common), bool), own])
    _check_memory(plan, uses.shape[1])
    progress("Reading the cells", 0)
    held = held_bases(plan.known.values / plan.units)
    ascent = _ascent(
        table, plan.units, plan.likelihood, plan.group, held, plan.model.priors, settings.noise, True
    )
    levels = _sums(table.values, 0, 1, plan.units) / np.maximum(table.observed, 1)
    levels, done = (
        (levels + 1e-3 * levels.mean() + 1e-30) / (levels.mean() + 1e-30),
        np.zeros(settings.chains),
    )

    def start(number: int) -> Start:
        def on_pass() -> None:
            done[number] += (1 - done[number]) / (USUAL_PASSES / 2)
            progress("Raising the bound", done.mean())

        first = first_state(ascent, levels, uses, np.random.default_rng([settings.seed, number]))
        found = VariationalFit(ascent, table.stored.size + sum(table.shape), settings.warmup, on_pass).run(
            first
        )
        done[number] = 1
        return found

    starts = sorted(thread_map(start, range(settings.chains), cores()), key=lambda each: -each.bound)
    progress("Drawing from the approximation", 1)
    fitted = FactoredTable.of(plan, _posterior(plan, ascent, starts))
    return fitted.judged(_verdict(fitted, starts))


@tuned_jit
def _solving_passes(ascent: Ascent, state: Approximation) -> Approximation:
    return jax.lax.fori_loop(0, 5, lambda _, each: ascent.with_new_weights(each), state)


def approximate_weights(
    fitted: FactoredTable, table: Table, profiles: np.ndarray, shares: np.ndarray, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    """As `weighting.weights_of`, by the method's own updates of the weights, which keep a table sparse."""
    used, (samples, features) = fitted.used_features, table.shape
    used = np.ones(features, bool) if used is None else used
    table, bases = (
        table if used.all() else table.part(columns=used),
        jnp.asarray(profiles.T[used] * features, float),
    )
    ascent = _ascent(
        table,
        fitted.units[used],
        fitted.likelihood,
        np.zeros(samples, int),
        profiles[:0],
        fitted.priors,
        "shared",
        False,
    )
    precision = np.broadcast_to(fitted.posterior.noise_precision[0, 0, 0], features)[used]
    means, ones = jnp.asarray(shares[None], float), jnp.ones(len(shares))
    weights = Factor.exactly(ascent.sizes[:, None] * means)
    state = Approximation(
        weights,
        Factor.exactly(bases),
        means > 0,
        1 / (means + 1e-20),
        ones,
        ones,
        ones[0],
        ones,
        jnp.asarray(precision),
    )
    for _ in range(SOLVING_PASSES // 5):
        state = jax.block_until_ready(_solving_passes(ascent, state))
    variance = _widened_variance(ascent, 0, state) if with_variance else state.weights.variance
    return np.asarray(state.weights.mean, float) * features, np.asarray(variance, float) * features**2
