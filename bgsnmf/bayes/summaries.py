"""What is kept of a state of the Gibbs sampler."""

from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import SUBSPACES, State, is_shared, per_entry
from bgsnmf.support.arrays import AnyArray

Arrays = dict[str, np.ndarray]


class Measure(NamedTuple):
    """How much each frame and each feature counts towards a source's total energy."""

    frames: AnyArray  # (segment, frame)
    features: AnyArray


def describe_parts(problem: Problem, state: State) -> State:
    parts = problem.parts(state)
    share = parts["common"] / (sum(parts.values()) + 1e-30)
    return parts | {"share": share, "share_squared": share**2}


def describe_factors(problem: Problem, state: State) -> State:
    """The factors with their free scale fixed: each basis sums to one, and its weights carry its mass."""
    described = {}
    for space in dict.fromkeys(SUBSPACES + problem.subspaces):
        bases, weights = problem.likelihood.expanded(state, space)
        mass = bases.sum(axis=(1, 2) if is_shared(space) else 2)
        described[f"{space}_bases"] = bases / per_entry(mass, bases)
        described[f"{space}_weights"] = weights * mass[..., None] * problem.valid[:, None]
    return described


def identified(problem: Problem, state: State, measure: Measure) -> State:
    """What does not depend on the scale or order of the bases."""
    energy = problem.likelihood.energies(problem, state, measure.features)
    return {
        "source_energy": (energy * measure.frames[..., None]).sum(axis=(0, 1)),
        "segment_energy": (energy * problem.valid[..., None]).sum(axis=1),
        "noise_level": problem.likelihood.noise_level(problem, state),
    }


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
