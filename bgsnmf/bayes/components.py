"""Draws of a cellwise problem as components: normalised, aligned, and known to be on or off."""

from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.alignment import orders
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import end_to_end
from bgsnmf.bayes.summaries import Arrays
from bgsnmf.bayes.tuned_chain import Chain

HELD_MARGIN = 3  # standard deviations by which a held component must stand out


class Components(NamedTuple):
    """The common components, or those of one group. Each array starts with (chain, draw, component)."""

    profiles: np.ndarray  # (..., feature): sums to one
    weights: np.ndarray  # (..., frame): the total that it gives each frame
    shares: np.ndarray  # of a frame's total, as a mean over the frames
    on: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        """Those that are on in most draws, the largest share first."""
        order = np.argsort(-self.shares.mean(axis=(0, 1)), kind="stable")
        return order[self.on.mean(axis=(0, 1))[order] > 0.5]


class Posterior(NamedTuple):
    common: Components
    individual: list[Components]  # for each group, on its own frames
    noise_precision: np.ndarray  # (chain, draw, group or 1, feature or 1)
    log_likelihood: np.ndarray


class Reader:
    """Reads the chains of one problem. Its first `features` are real, and the rest is padding."""

    def __init__(self, problem: Problem, features: int) -> None:
        self.real = np.flatnonzero(problem.valid)
        group = np.asarray(problem.per_segment(np.arange(problem.groups)))  # type: ignore[arg-type]
        self.members = [
            np.flatnonzero(group[self.real // problem.valid.shape[1]] == g) for g in range(problem.groups)
        ]
        self.features, self.held = features, problem.held_count("common")
        data, cells = np.asarray(problem.data)[..., :features], problem.likelihood
        # Counts are compared where their noise is even: over the roots of their margins.
        power = -0.5 * cells.counts  # type: ignore[attr-defined]
        margins = data.mean(axis=(0, 1)), data.mean(axis=2).ravel()[self.real]
        self.metrics = [(each + 1e-3 * each.mean() + 1e-30) ** power for each in margins]

    def record(self, chain: Chain) -> Arrays:
        """What is stored of one draw."""
        state, found = {site: np.asarray(value) for site, value in chain.state.items()}, Arrays()
        for space in ("common", "individual"):
            bases = state[f"{space}_bases"][..., : self.features]
            bases = bases.swapaxes(0, 1) if space == "common" else bases
            mass, weights = bases.sum(axis=2), end_to_end(state[f"{space}_weights"])[:, self.real]
            for group, members in enumerate(self.members):
                weights[:, members] *= mass[group % len(mass), :, None]
            strength = np.asarray(chain.strength.get(space, np.zeros((len(self.members), 0))))
            found |= {
                space: bases / mass[..., None],
                f"{space}_weights": weights,
                f"{space}_strength": strength,
            }
        noise = state.get("noise_precision", np.ones((1, 1), np.float32))[:, : self.features]
        return found | {"noise_precision": noise, "log_likelihood": np.asarray(chain.log_likelihood)}

    def _on(
        self, profiles: np.ndarray, weights: np.ndarray, strength: np.ndarray, frames: np.ndarray
    ) -> np.ndarray:
        """A component is on if its χ² beats what a component fitted to pure noise would reach.

        Only that part of its χ² counts which the stronger components could not take over.
        """
        order = np.argsort(-strength, axis=1)
        own = [
            _own_share(x * metric, order)
            for x, metric in ((profiles, self.metrics[0]), (weights, self.metrics[1][frames]))
        ]
        free = np.arange(profiles.shape[1]) >= self.held
        noise = (len(frames) ** 0.5 + np.where(free, self.features**0.5, HELD_MARGIN)) ** 2
        return strength * own[0] * np.where(free, own[1], 1) > noise

    def posterior(self, records: list[list[Arrays]]) -> Posterior:
        """From the records of each chain."""
        size = len(records), len(records[0])
        drawn = {
            name: np.stack([each[name] for chain in records for each in chain]) for name in records[0][0]
        }
        A, S, own_weights = drawn["common"][:, 0], drawn["common_weights"], drawn["individual_weights"]
        totals = S.sum(axis=1, keepdims=True) + own_weights.sum(axis=1, keepdims=True) + 1e-30
        strength = drawn["common_strength"].sum(axis=1)
        on = self._on(A, S, strength, np.arange(S.shape[2]))
        on |= (strength == strength.max(axis=1, keepdims=True, initial=0)) & ~on.any(axis=1, keepdims=True)
        common, individual = _aligned(A, S, totals, on, self.held, size), []
        for group, members in enumerate(self.members):
            own = (
                drawn["individual"][:, group],
                own_weights[..., members],
                drawn["individual_strength"][:, group],
            )
            on = np.zeros(own[2].shape, bool)
            if on.size:
                shared = A, S[..., members], drawn["common_strength"][:, group]
                both = [np.concatenate(pair, axis=1) for pair in zip(shared, own, strict=True)]
                on = self._on(both[0], both[1], both[2], members)[:, A.shape[1] :]
            individual.append(_aligned(own[0], own[1], totals[..., members], on, 0, size))
        rest = (
            drawn[name].reshape(*size, *drawn[name].shape[1:])
            for name in ("noise_precision", "log_likelihood")
        )
        return Posterior(common, individual, *rest)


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


def _aligned(
    profiles: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
    on: np.ndarray,
    held: int,
    size: tuple[int, int],
) -> Components:
    shares = weights / totals
    order = np.tile(np.arange(on.shape[1]), (len(on), 1))
    if on.shape[1] > held:
        order[:, held:] = held + orders(profiles[:, held:], shares[:, held:])
    arrays = profiles, weights, shares.mean(axis=2), on
    return Components(*(x[np.arange(len(on))[:, None], order].reshape(*size, *x.shape[1:]) for x in arrays))
