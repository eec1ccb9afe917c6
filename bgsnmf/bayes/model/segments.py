"""The data cut into segments, and which sites belong to which segments."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.support.arrays import AnyArray, einsum
from bgsnmf.support.pytrees import STATIC

State = dict[str, Array]  # the model's sample sites by name
Shapes = dict[str, tuple[int, ...]]
SUBSPACES = ("common", "individual")  # those of every problem
BASES = ("common_bases", "individual_bases")
WEIGHTS = ("common_weights", "individual_weights")


@dataclass(frozen=True)
class Segments:
    """A group is one segment, unless `group` joins several: unequal groups then need little padding."""

    data: AnyArray  # (segment, frame, feature)
    valid: AnyArray  # (segment, frame): 0 on padding, which carries no likelihood and no counts
    settings: ModelSettings = field(metadata=STATIC)
    group: AnyArray | None = None  # (segment, group): one for the segment's group, and else zero
    # For a subspace, its first bases, which are conditioned on and never move.
    held: dict[str, AnyArray] = field(default_factory=dict)
    # Both of these act on the prior mean of the common weights.
    weight_scale: AnyArray | None = None  # (segment, frame, basis or 1): it is multiplied by this
    covariates: AnyArray | None = None  # (segment, frame, covariate), standardised: their effects are sampled

    @property
    def subspaces(self) -> tuple[str, ...]:
        """The subspaces that have bases."""
        return tuple(space for space, size in self.settings.sizes.items() if size)

    @property
    def groups(self) -> int:
        return self.data.shape[0] if self.group is None else self.group.shape[1]

    def per_segment(self, values: Array) -> Array:
        """(group, ...) as (segment, ...)."""
        return values if self.group is None else jnp.asarray(values)[self.group.argmax(axis=1)]

    def per_group(self, values: Array) -> Array:
        """Sum (segment, ...) over the segments of each group."""
        if self.group is None:
            return values
        return jax.ops.segment_sum(values, self.group.argmax(axis=1), self.groups)

    def predictor(self, effects: Array) -> Array:
        """(segment, basis, frame): the covariates times their effects, which are (basis, covariate)."""
        return einsum("lmp,jp->ljm", self.covariates, effects)

    def held_count(self, space: str) -> int:
        return self.held[space].shape[basis_axis(space)] if space in self.held else 0

    @property
    def free_subspaces(self) -> tuple[str, ...]:
        """The subspaces that have bases which are not held."""
        return tuple(space for space in self.subspaces if self.held_count(space) < self.settings.sizes[space])

    @property
    def has_free_bases(self) -> bool:
        return bool(self.free_subspaces)

    @property
    def segment_groups(self) -> np.ndarray:
        """Each segment's group, as a number. This cannot be traced."""
        return np.arange(self.groups) if self.group is None else np.asarray(self.group).argmax(axis=1)

    def is_free(self, space: str) -> Array:
        """(basis,): which bases of a subspace are sampled."""
        return jnp.arange(self.settings.sizes[space]) >= self.held_count(space)

    def with_held(self, state: State) -> State:
        """The state with the held bases in their places."""
        return state | {
            f"{space}_bases": jax.lax.dynamic_update_slice_in_dim(
                state[f"{space}_bases"], jnp.asarray(held, float), 0, basis_axis(space)
            )
            for space, held in self.held.items()
        }


def is_shared(space: str) -> bool:
    """Whether all groups have the same bases."""
    return space != "individual"


def basis_axis(space: str) -> int:
    return 0 if is_shared(space) else 1


def entry_axes(space: str) -> tuple[int, ...]:
    """The axes of the bases along which the entries of one basis lie."""
    return (1, 2) if is_shared(space) else (2,)


def per_entry(values: Array, like: Array) -> Array:
    """Append axes to per-basis values, so that they broadcast against the bases or weights."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def end_to_end(weights: AnyArray) -> AnyArray:
    """(segment, basis, frame) as (basis, all frames)."""
    return weights.transpose(1, 0, 2).reshape(weights.shape[1], len(weights) * weights.shape[2])
