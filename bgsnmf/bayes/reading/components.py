"""Draws of a table's factors as components: normalised, aligned, and known to be on or off."""

from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.reading.alignment import orders
from bgsnmf.bayes.reading.summaries import Arrays

HELD_MARGIN = 3  # standard deviations by which a held component must stand out
ALIKE = 0.95  # the cosine from which two starts found the same component
SAMPLE_STATISTICS = ("diverging", "acceptance_rate", "step_size", "n_steps", "lp")


class Components(NamedTuple):
    """The common components, or those of one group. The draws start with (chain, draw, component)."""

    profiles: np.ndarray  # (..., feature): sums to one
    weights: np.ndarray  # (..., sample): the total that it gives each sample
    shares: np.ndarray  # of a sample's total, as a mean over the samples
    on: np.ndarray
    kept: np.ndarray  # the components that are reported, the largest share first
    stability: np.ndarray  # for each of those, the share of the independent starts that found it


class Posterior(NamedTuple):
    common: Components
    individual: list[Components]  # for each group, on its own samples
    noise_precision: np.ndarray  # (chain, draw, group or 1, feature or 1)
    log_likelihood: np.ndarray
    statistics: Arrays  # of the sampler, in each draw


def cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between each row of the one and each row of the other."""
    first, second = (x / (np.linalg.norm(x, axis=-1, keepdims=True) + 1e-30) for x in (first, second))
    return first @ second.swapaxes(-1, -2)


class Reader:
    """Reads the draws of one problem. Its first `features` are real, and the rest is padding."""

    def __init__(self, problem: Problem, features: int) -> None:
        self.real = np.flatnonzero(problem.valid)
        segment_group = np.arange(problem.groups) if problem.group is None else problem.group.argmax(axis=1)
        self.group = segment_group[self.real // problem.valid.shape[1]]
        self.members = [np.flatnonzero(self.group == g) for g in range(problem.groups)]
        self.features, self.held, self.has_spikes = (
            features,
            problem.held_count("common"),
            problem.settings.has_spikes,
        )
        sizes = np.abs(np.asarray(problem.data)[..., :features])
        margins = sizes.mean(axis=(0, 1)), sizes.mean(axis=2).ravel()[self.real]
        # Counts are compared where their noise is even: over the roots of their margins.
        power = -0.5 * problem.likelihood.counts
        self.metrics = [(each + 1e-3 * each.mean() + 1e-30) ** power for each in margins]

    def _factors(self, drawn: Arrays, space: str) -> tuple[np.ndarray, np.ndarray]:
        """Profiles (draw, group or 1, component, feature) that sum to one, and their weights."""
        bases, weights = drawn[f"{space}_bases"][..., : self.features], drawn[f"{space}_weights"]
        bases = bases.swapaxes(1, 2) if space == "common" else bases
        segment, frame = np.divmod(self.real, weights.shape[3])
        mass, weights = bases.sum(axis=3), np.ascontiguousarray(weights.swapaxes(1, 2)[:, :, segment, frame])
        weights *= mass[:, 0, :, None] if mass.shape[1] == 1 else mass[:, self.group].swapaxes(1, 2)
        return bases / mass[..., None], weights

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
            on = (
                chi_square * own
                > (len(samples) ** 0.5 + np.where(free, self.features**0.5, HELD_MARGIN)) ** 2
            )
        if self.has_spikes:  # a held component is on while it is in a sample that probably holds it
            present = weights[:, : self.held] > 0
            on[:, : self.held] = (present & (present.mean(axis=0) >= 0.5)).any(axis=2)
        return on

    def posterior(self, records: Arrays, align: bool = True) -> Posterior:
        """From what `ComponentMonitor` recorded, as (chain, draw, ...)."""
        size = records["log_likelihood"].shape
        drawn = {name: x.reshape(size[0] * size[1], *x.shape[2:]) for name, x in records.items()}
        (profiles, weights), (own_profiles, own_weights) = (
            self._factors(drawn, s) for s in ("common", "individual")
        )
        totals = weights.sum(axis=1, keepdims=True) + own_weights.sum(axis=1, keepdims=True) + 1e-30
        profiles, chi_square = profiles[:, 0], drawn["common_chi_square"].sum(axis=1)
        on = self._on(profiles, weights, chi_square, np.arange(weights.shape[2]))
        on[np.arange(len(on)), chi_square.argmax(axis=1)] |= ~on.any(axis=1)  # a table has at least one
        common, individual = (
            _components(profiles, weights, totals, on, self.held if align else None, size),
            [],
        )
        for group, members in enumerate(self.members):
            own = own_profiles[:, group], own_weights[..., members], drawn["individual_chi_square"][:, group]
            on = np.zeros(own[2].shape, bool)
            if on.size:
                shared = profiles, weights[..., members], drawn["common_chi_square"][:, group]
                both = [np.concatenate(pair, axis=1) for pair in zip(shared, own, strict=True)]
                on = self._on(both[0], both[1], both[2], members)[:, profiles.shape[1] :]
            individual.append(
                _components(own[0], own[1], totals[..., members], on, 0 if align else None, size)
            )
        noise = records.get("noise_precision", np.ones((*size, 1, 1), np.float32))[..., : self.features]
        statistics = {name: records[name] for name in SAMPLE_STATISTICS if name in records}
        return Posterior(common, individual, noise, records["log_likelihood"], statistics)


def _own_share(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Of each row's square norm, the share that is orthogonal to the rows before it in `order`."""
    rows = np.take_along_axis(rows, order[..., None], 1)
    rows /= rows.max(axis=2, keepdims=True) + 1e-37
    rows /= np.linalg.norm(rows, axis=2, keepdims=True) + 1e-20
    gram = (rows @ rows.swapaxes(1, 2)).astype(float) + 1e-5 * np.eye(rows.shape[1])
    shares = (
        np.linalg.cholesky(np.nan_to_num(gram) + np.isnan(gram) * np.eye(rows.shape[1])).diagonal(
            axis1=1, axis2=2
        )
        ** 2
    )
    return np.take_along_axis(shares, order.argsort(axis=1), 1)


def _kept(on: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Those that are on in most draws, and at least as many as most draws have on.

    So a component cannot drop out because the draws disagree on what it is.
    """
    how_often = on.mean(axis=0)
    count = max((how_often >= 0.5).sum(), np.quantile(on.sum(axis=1), 0.5, method="lower"))
    chosen = np.argsort(-how_often, kind="stable")[:count]
    return chosen[np.argsort(-shares.mean(axis=0)[chosen], kind="stable")]


def _stability(profiles: np.ndarray, on: np.ndarray) -> np.ndarray:
    """For each component, the largest share of the chains that have it on and are alike to one of them."""
    means, found = profiles.mean(axis=1).swapaxes(0, 1), on.mean(axis=1).T >= 0.5
    return ((cosines(means, means) >= ALIKE) & found[:, None] & found[..., None]).mean(axis=2).max(axis=1)


def _components(
    profiles: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
    on: np.ndarray,
    fixed: int | None,
    size: tuple[int, ...],
) -> Components:
    """All but the first `fixed` components are put in one order. With None, all stay in their places."""
    shares = weights / totals
    arrays = [profiles, weights, shares.mean(axis=2), on]
    if fixed is not None and on.shape[1] > fixed:
        order = np.tile(np.arange(on.shape[1]), (len(on), 1))
        order[:, fixed:] = fixed + orders(profiles[:, fixed:], shares[:, fixed:])
        arrays = [x[np.arange(len(on))[:, None], order] for x in arrays]
    kept = _kept(arrays[3], arrays[2])
    profiles, weights, shares, on = (x.reshape(*size, *x.shape[1:]) for x in arrays)
    return Components(profiles, weights, shares, on, kept, _stability(profiles[:, :, kept], on[:, :, kept]))
