"""Penalties on the weights H (atoms, frames).

Each gives its value and the two non-negative parts of its gradient, so one loop serves them all.
They see the weights of atoms that sum to one, for data scaled to mean one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.support import checks
from bgsnmf.support.arrays import matmul, quotient
from bgsnmf.support.errors import InputError
from bgsnmf.support.pytrees import pytree

TINY = 1e-20  # keeps the norm of a source that has no weight inside the logarithm
LOOSE_CEILING, TIGHT_CEILING = 1e4, 2.0


class Penalty:
    """Subclass as a frozen dataclass. Its fields are traced, except those named in `static`."""

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        pytree(cls)

    def check(self, atoms: int) -> None:
        """Raise InputError unless the penalty fits this many atoms."""

    def ceiling(self) -> Array | float:
        """The most that one weight may be, in units of its frame's sum."""
        return LOOSE_CEILING

    def value(self, weights: Array) -> Array:
        raise NotImplementedError

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """(positive, negative), each broadcasting to the weights. The gradient is their difference."""
        raise NotImplementedError


def _labels(name: str, labels: Any) -> np.ndarray:
    if checks.is_traced(labels):
        raise InputError(f"{name} must be known when the code is traced: make them with NumPy, or as a list")
    array = np.asarray(labels)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iu" or array.min() < -1:
        raise InputError(f"{name} must give each atom a whole number from 0, or -1 to leave it out")
    if array.max() >= len(array):
        raise InputError(f"{name} must be numbered below the number of atoms, {len(array)}")
    return array.astype(np.int32)


def _check_length(groups: Any, atoms: int) -> None:
    if len(groups) != atoms:
        raise InputError(f"the penalty has groups for {len(groups)} atoms, but there are {atoms}")


@dataclass(frozen=True, eq=False)
class L1(Penalty):
    """strength · ‖H‖₁."""

    strength: float

    def __post_init__(self) -> None:
        vars(self).update(strength=checks.traceable_amount("strength", self.strength))

    def value(self, weights: Array) -> Array:
        return self.strength * weights.sum()

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        return jnp.full((1, 1), self.strength), jnp.zeros((1, 1))


@dataclass(frozen=True, eq=False)
class GroupSparsity(Penalty):
    """Σ_j λ_j Σ_g log((ε + ‖H_jg‖₁) / ‖H_j‖₁^γ_j): eq. 7 of El Badawy, Ozerov and Duong (2015).

    `groups` numbers each atom's group, or is -1 for an atom without penalty: one number per
    example gives block sparsity, `range(atoms)` component sparsity. `sources` numbers each atom's
    source j. `strength` (λ) and `gamma` are one number, or one per source. At γ = 0 this is the
    plain penalty; above, the relative one. `inside` gives eq. 9, log(ε + ‖H_jg‖₁ / ‖H_j‖₁^γ_j).
    """

    groups: Sequence[int] | np.ndarray
    strength: float | Sequence[float] | np.ndarray
    sources: Sequence[int] | np.ndarray | None = None
    gamma: float | Sequence[float] | np.ndarray = 0.0
    epsilon: float = 1e-6
    inside: bool = False
    static = ("inside",)

    def __post_init__(self) -> None:
        groups = _labels("groups", self.groups)
        sources = np.zeros_like(groups) if self.sources is None else _labels("sources", self.sources)
        _check_length(groups, len(sources))
        used = groups >= 0
        if (sources[used] < 0).any():
            raise InputError("an atom that has a group must have a source")
        if len(set(zip(groups[used], sources[used], strict=True))) != len(set(groups[used])):
            raise InputError("the atoms of one group must belong to one source")
        for name in ("strength", "gamma"):
            values = checks.traceable_matrix(name, getattr(self, name), (0, 1))
            if values.ndim and len(values) != sources.max() + 1:
                raise InputError(f"{name} must be one number, or one for each of {sources.max() + 1} sources")
            values = values if checks.is_traced(values) else values.astype(np.float32)
            vars(self)[name] = values * np.ones(max(1, sources.max() + 1), np.float32)
        epsilon = checks.traceable_amount("epsilon", self.epsilon, positive=True)
        vars(self).update(groups=groups, sources=np.where(used, sources, -1), epsilon=epsilon)

    def check(self, atoms: int) -> None:
        _check_length(self.groups, atoms)

    def ceiling(self) -> Array:
        return jnp.where(
            (jnp.asarray(self.gamma) * jnp.asarray(self.strength)).max() > 0, TIGHT_CEILING, LOOSE_CEILING
        )

    def _terms(self, weights: Array) -> tuple[Array, ...]:
        """Per atom: λ, γ, its share of its group's term, ‖H_jg‖₁, ‖H_j‖₁, and what is added to ‖H_jg‖₁."""
        used = jnp.asarray(self.groups) >= 0
        rows = weights.sum(axis=1)
        sources = jnp.asarray(self.sources)
        strength = jnp.asarray(self.strength)[sources] * used
        gamma = jnp.asarray(self.gamma)[sources]
        share = 1 / jnp.maximum(_total(jnp.ones_like(rows), self.groups), 1)
        source_norm = _total(rows, sources) + TINY
        # Eq. 9 is eq. 7 with ε‖H_j‖₁^γ in place of ε.
        power = jnp.exp(jnp.clip(gamma * jnp.log(source_norm), -40, 80)) if self.inside else 1.0
        return (
            strength,
            gamma,
            share,
            _total(rows, self.groups),
            source_norm,
            jnp.asarray(self.epsilon * power),
        )

    def value(self, weights: Array) -> Array:
        strength, gamma, share, group_norm, source_norm, offset = self._terms(weights)
        return (strength * share * (jnp.log(offset + group_norm) - gamma * jnp.log(source_norm))).sum()

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        strength, gamma, share, group_norm, source_norm, offset = self._terms(weights)
        pull = quotient(strength * gamma, source_norm)
        positive = quotient(strength, offset + group_norm)
        if self.inside:
            positive += pull * _total(quotient(share * offset, offset + group_norm), self.sources)
        return positive[:, None], (pull * _total(share, self.sources))[:, None]


def _total(values: Array, labels: Any) -> Array:
    """For each atom, the sum of `values` over the atoms with its label. Label -1 adds to nothing."""
    labels = jnp.asarray(labels)
    return jax.ops.segment_sum(values, labels, len(labels))[labels]


@dataclass(frozen=True, eq=False)
class FrameSparsity(Penalty):
    """λ Σ_g Σ_n log(a + ‖h_gn‖₁), the penalty of GIS-NMF: few groups are on in any one frame.

    `groups` numbers each atom's source, `strength` is λ and `offset` is a.
    """

    groups: Sequence[int] | np.ndarray
    strength: float
    offset: float

    def __post_init__(self) -> None:
        groups = _labels("groups", self.groups)
        vars(self).update(
            groups=groups,
            strength=checks.traceable_amount("strength", self.strength),
            offset=checks.traceable_amount("offset", self.offset, positive=True),
        )

    def check(self, atoms: int) -> None:
        _check_length(self.groups, atoms)

    def _norms(self, weights: Array) -> tuple[Array, Array]:
        """Per atom: the size of its group (0 for none), and a + the group's norm in each frame."""
        groups = jnp.asarray(self.groups)[:, None]
        together = ((groups == groups.T) & (groups >= 0)).astype(jnp.result_type(weights))
        return together.sum(axis=1, keepdims=True), self.offset + matmul(together, weights)

    def value(self, weights: Array) -> Array:
        sizes, norms = self._norms(weights)
        return self.strength * (jnp.log(norms) * (sizes > 0) / jnp.maximum(sizes, 1)).sum()

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        sizes, norms = self._norms(weights)
        return self.strength * (sizes > 0) / norms, jnp.zeros((1, 1))
