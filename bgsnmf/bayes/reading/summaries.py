"""The draws of a run, and summaries of the parts and the factors."""

from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import SUBSPACES, State, entry_axes, is_shared, per_entry

Arrays = dict[str, np.ndarray]


class Draws(NamedTuple):
    """The outcome of sampling one problem, in the problem's own scale."""

    records: Arrays  # what the monitor recorded, (chain, draw, ...)
    factors: Arrays  # thinned draws of the factors, (chain, draw, ...)
    means: Arrays  # of `describe_parts`, over all chains
    factor_means: Arrays  # of `describe_factors`, (chain, ...): factors are never mixed across chains
    sweeps: int  # of each chain, after the warm-up

    @property
    def share_deviation(self) -> np.ndarray:
        """The posterior standard deviation of the common part's share of each bin."""
        return np.sqrt(np.maximum(self.means["share_squared"] - self.means["share"] ** 2, 0))


def describe_parts(problem: Problem, state: State) -> State:
    parts = problem.parts(state)
    share = parts["common"] / (sum(parts.values()) + 1e-30)
    return parts | {"share": share, "share_squared": share**2}


def describe_factors(problem: Problem, state: State) -> State:
    """The factors with their free scale fixed: each basis sums to one, and its weights carry its mass."""
    described = {}
    for space in dict.fromkeys(SUBSPACES + problem.subspaces):
        bases, weights = problem.likelihood.expanded(state, space)
        mass = bases.sum(axis=entry_axes(space))
        described[f"{space}_bases"] = bases / per_entry(mass, bases)
        described[f"{space}_weights"] = weights * mass[..., None] * problem.valid[:, None]
    return described


def relevance(factor_means: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The share of the fitted mass that each basis carries.

    Shared bases are (chain, basis), as a share of the whole; "individual" is (chain, segment,
    individual), as a share of its segment.
    """
    masses = {
        site.removesuffix("_weights"): x.sum(axis=3, dtype=float)
        for site, x in factor_means.items()
        if "_weights" in site
    }
    segments = sum(mass.sum(axis=2, keepdims=True) for mass in masses.values()) + 1e-300
    return {
        space: mass.sum(axis=1) / np.sum(segments, axis=1) if is_shared(space) else mass / segments
        for space, mass in masses.items()
    }


def in_units(draws: dict[str, np.ndarray], scale: float) -> dict[str, np.ndarray]:
    """Put energies and noise levels in the input's units. All else stays as for data of mean one."""
    powers = {"source_energy": 2, "segment_energy": 2, "noise_level": 1}
    return draws | {name: draws[name].astype(float) * scale**power for name, power in powers.items()}
