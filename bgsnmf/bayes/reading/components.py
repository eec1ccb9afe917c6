"""Draws of a table's factors as components: normalised, aligned, and known to be on or off."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.reading.alignment import orders
from bgsnmf.bayes.reading.summaries import Arrays

HELD_MARGIN = 3  # standard deviations by which a held component must stand out
ALIKE = 0.95  # the cosine from which two starts found the same component
SAMPLE_STATISTICS = ("diverging", "acceptance_rate", "step_size", "n_steps", "lp", "energy")


class LearntPrior(NamedTuple):
    """The posterior means of what the weights' prior has learnt, as (component, group)."""

    share: np.ndarray  # the prior mean of a weight that is present, over its sample's total
    shape: np.ndarray
    prevalence: np.ndarray  # one, unless the weights have spikes


class Bagged(NamedTuple):
    """One draw from the posterior of each resampled table. Both arrays start with (resample, component)."""

    profiles: np.ndarray
    on: np.ndarray


class Components(NamedTuple):
    """The common components, or those of one group. The draws start with (chain, draw, component)."""

    profiles: np.ndarray  # (..., feature): sums to one
    weights: np.ndarray  # (..., sample): the total that it gives each sample
    shares: np.ndarray  # of a sample's total, as a mean over the samples
    on: np.ndarray
    kept: np.ndarray  # the components that are reported, the largest share first
    stability: np.ndarray  # for each of those, the share of the independent starts that found it
    prior: LearntPrior
    bagged: Bagged | None = None
    effects: np.ndarray | None = None  # (..., covariate): of standardised ones, on a common component's share

    @property
    def is_kept_alike(self) -> np.ndarray:
        """False for a component that is nearly always on in one chain, and nearly never in another."""
        return np.ptp(self.on.mean(axis=1), axis=0) < 0.9


class Posterior(NamedTuple):
    common: Components
    individual: list[Components]  # for each group, on its own samples
    noise_precision: np.ndarray  # (chain, draw, group or 1, feature or 1)
    log_likelihood: np.ndarray
    statistics: Arrays  # of the sampler, in each draw
    noise_form: Arrays = {}  # noqa: RUF012 (never changed). The likelihood's further sites, in each draw.

    @property
    def sets(self) -> tuple[Components, ...]:
        return self.common, *self.individual

    @property
    def spare_share(self) -> np.ndarray:
        """What the components that are not reported explain of a sample, in each draw."""
        common, *own = (np.delete(each.shares, each.kept, axis=2).sum(axis=2) for each in self.sets)
        return common + np.mean(own, axis=0)

    def with_sets(self, sets: Iterable[Components]) -> "Posterior":
        common, *individual = sets
        return self._replace(common=common, individual=individual)


class _Drawn(NamedTuple):
    """Draws of some components before they are aligned. Each array starts with (draw, component)."""

    profiles: np.ndarray
    weights: np.ndarray
    chi_square: np.ndarray
    prior: LearntPrior
    effects: np.ndarray | None


def cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between each row of the one and each row of the other."""
    first, second = (x / (np.linalg.norm(x, axis=-1, keepdims=True) + 1e-30) for x in (first, second))
    return first @ second.swapaxes(-1, -2)


class Reader:
    """Reads the draws of one problem. Its first `features` are real, and the rest is padding."""

    def __init__(self, problem: Problem, features: int) -> None:
        self.real = np.flatnonzero(problem.valid)
        self.group = problem.segment_groups[self.real // problem.valid.shape[1]]
        self.members = [np.flatnonzero(self.group == g) for g in range(problem.groups)]
        self.features = features
        self.held = problem.held_count("common")
        self.has_spikes = problem.settings.has_spikes
        self.form_sites = list(problem.likelihood.FORM_PRIORS)
        sizes = np.abs(np.asarray(problem.data)[..., :features])
        margins = sizes.mean(axis=(0, 1)), sizes.mean(axis=2).ravel()[self.real]
        # Counts are compared where their noise is even: over the roots of their margins.
        power = -0.5 * problem.likelihood.counts
        self.metrics = [(each + 1e-3 * each.mean() + 1e-30) ** power for each in margins]

    def _subspace(self, drawn: Arrays, space: str, group: int | None) -> _Drawn:
        """The common components in all samples, or the individual ones of a group in its own."""
        common = drawn["common_bases"].shape[1]
        bases = drawn["common_bases"][:, :, 0] if group is None else drawn["individual_bases"][:, group]
        rows: Any = np.s_[:, :, :common] if group is None else np.s_[:, [group], common:]
        samples = self.real if group is None else self.real[self.members[group]]
        weights = drawn[f"{space}_weights"]
        segment, frame = np.divmod(samples, weights.shape[3])
        weights = np.ascontiguousarray(weights.swapaxes(1, 2)[:, :, segment, frame])
        mass = bases[..., : self.features].sum(axis=2, keepdims=True)
        sparsity, shape, prevalence = (
            drawn[kind][rows].swapaxes(1, 2) for kind in ("sparsity", "weight_shape", "prevalence")
        )
        prior = LearntPrior(mass / self.features / sparsity, shape, prevalence)
        chi_square = drawn[f"{space}_chi_square"]
        chi_square = chi_square.sum(axis=1) if group is None else chi_square[:, group]
        effects = drawn.get("effects") if group is None else None
        return _Drawn(bases[..., : self.features] / mass, weights * mass, chi_square, prior, effects)

    def _on(
        self, profiles: np.ndarray, weights: np.ndarray, chi_square: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        """A component is on if its χ² beats what a component fitted to pure noise would reach.

        Only that part of its χ² counts which the stronger components could not take over.
        """
        free = np.arange(profiles.shape[1]) >= self.held
        on = np.zeros(chi_square.shape, bool)
        if free.any() or not self.has_spikes:
            order = np.argsort(-chi_square, axis=1)
            own = _own_share(profiles * self.metrics[0], order)
            own *= np.where(free, _own_share(weights * self.metrics[1][samples], order), 1)
            of_noise = (len(samples) ** 0.5 + np.where(free, self.features**0.5, HELD_MARGIN)) ** 2
            on = chi_square * own > of_noise
        if self.has_spikes:  # a held component is on while it is in a sample that probably holds it
            present = weights[:, : self.held] > 0
            on[:, : self.held] = (present & (present.mean(axis=0) >= 0.5)).any(axis=2)
        return on

    def _individual_on(self, common: _Drawn, own: _Drawn, chi_square: np.ndarray, group: int) -> np.ndarray:
        """A group's own components compete with the common ones, whose χ² in the group is given."""
        if not own.chi_square.size:
            return np.zeros(own.chi_square.shape, bool)
        members = self.members[group]
        on = self._on(
            np.concatenate([common.profiles, own.profiles], axis=1),
            np.concatenate([common.weights[..., members], own.weights], axis=1),
            np.concatenate([chi_square, own.chi_square], axis=1),
            members,
        )
        return on[:, common.profiles.shape[1] :]

    def posterior(self, records: Arrays, align: bool = True) -> Posterior:
        """From what `ComponentMonitor` recorded, as (chain, draw, ...)."""
        size = records["log_likelihood"].shape
        drawn = {name: x.reshape(size[0] * size[1], *x.shape[2:]) for name, x in records.items()}
        shared = self._subspace(drawn, "common", None)
        owns = [self._subspace(drawn, "individual", group) for group in range(len(self.members))]
        totals = shared.weights.sum(axis=1, keepdims=True) + 1e-30
        for members, own in zip(self.members, owns, strict=True):
            totals[..., members] += own.weights.sum(axis=1, keepdims=True)
        on = self._on(shared.profiles, shared.weights, shared.chi_square, np.arange(len(self.real)))
        # A table has at least one.
        on[np.arange(len(on)), shared.chi_square.argmax(axis=1)] |= ~on.any(axis=1)
        common = _components(shared, totals, on, self.held if align else None, size)
        individual = []
        for group, (members, own) in enumerate(zip(self.members, owns, strict=True)):
            on = self._individual_on(shared, own, drawn["common_chi_square"][:, group], group)
            individual.append(_components(own, totals[..., members], on, 0 if align else None, size))
        noise = records.get("noise_precision", np.ones((*size, 1, 1), np.float32))[..., : self.features]
        statistics = {name: records[name] for name in SAMPLE_STATISTICS if name in records}
        form = {site: records[site] for site in self.form_sites}
        return Posterior(common, individual, noise, records["log_likelihood"], statistics, form)


def _own_share(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Of each row's square norm, the share that is orthogonal to the rows before it in `order`."""
    rows = np.take_along_axis(rows, order[..., None], 1)
    rows /= rows.max(axis=2, keepdims=True) + 1e-37
    rows /= np.linalg.norm(rows, axis=2, keepdims=True) + 1e-20
    gram = (rows @ rows.swapaxes(1, 2)).astype(float) + 1e-5 * np.eye(rows.shape[1])
    gram = np.nan_to_num(gram) + np.isnan(gram) * np.eye(rows.shape[1])
    shares = np.linalg.cholesky(gram).diagonal(axis1=1, axis2=2) ** 2
    return np.take_along_axis(shares, order.argsort(axis=1), 1)


def _kept(on: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Those that are on in most draws, and at least as many as most draws have on.

    So a component cannot drop out because the draws disagree on what it is.
    """
    how_often = on.mean(axis=0)
    count = max((how_often >= 0.5).sum(), np.quantile(on.sum(axis=1), 0.5, method="lower"))
    chosen = np.argsort(-how_often, kind="stable")[:count]
    return chosen[np.argsort(-shares.mean(axis=0)[chosen], kind="stable")]


def stability(
    means: np.ndarray, on: np.ndarray, of_starts: np.ndarray, on_in_starts: np.ndarray
) -> np.ndarray:
    """For each component, the largest share of the starts that have it on and are alike to one chain's mean.

    All arrays are aligned, and start with (chain, component).
    """
    alike = cosines(means.swapaxes(0, 1), of_starts.swapaxes(0, 1)) >= ALIKE
    return (alike & on.T[..., None] & on_in_starts.T[:, None]).mean(axis=2).max(axis=1)


def _components(
    drawn: _Drawn, totals: np.ndarray, on: np.ndarray, fixed: int | None, size: tuple[int, ...]
) -> Components:
    """All but the first `fixed` components are put in one order. With None, all stay in their places."""
    shares = drawn.weights / totals
    arrays = [drawn.profiles, drawn.weights, shares.mean(axis=2), on, *drawn.prior]
    effects = drawn.effects
    if fixed is not None and on.shape[1] > fixed:
        order = np.tile(np.arange(on.shape[1]), (len(on), 1))
        order[:, fixed:] = fixed + orders(drawn.profiles[:, fixed:], shares[:, fixed:])
        arrays = [x[np.arange(len(on))[:, None], order] for x in arrays]
        effects = None if effects is None else np.take_along_axis(effects, order[..., None], 1)
    profiles, weights, shares, on, *prior = arrays
    kept = _kept(on, shares)
    profiles, weights, shares, on = (x.reshape(*size, *x.shape[1:]) for x in (profiles, weights, shares, on))
    means = profiles[:, :, kept].mean(axis=1)
    found = on[:, :, kept].mean(axis=1) >= 0.5
    learnt = LearntPrior(*(x.mean(axis=0, dtype=float) for x in prior))
    effects = None if effects is None else effects.reshape(*size, *effects.shape[1:])
    alike = stability(means, found, means, found)
    return Components(profiles, weights, shares, on, kept, alike, learnt, effects=effects)
