"""The data cut into segments, with everything about the model that is not sampled."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf import checks
from bgsnmf.arrays import AnyArray, einsum, matmul
from bgsnmf.bayes.settings import ModelSettings
from bgsnmf.errors import InputError

State = dict[str, Array]  # the model's sample sites by name
SUBSPACES = ("common", "individual")
DEFAULT_SEGMENTS = 4


def shift(array: Array, steps: int, axis: int = -1) -> Array:
    """result[k] = array[k + steps], and zero beyond the ends."""
    edges = [(0, 0, 0)] * array.ndim
    edges[axis] = (-steps, steps, 0)
    return jax.lax.pad(array, jnp.zeros((), array.dtype), edges)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shape:
    """What gives each subspace a shape. Without it, the model is the published one."""

    bumps: Array  # (feature, bump): common bases are smooth in frequency; only neighbours overlap
    lags: Array  # (lag knot, lag): a common basis spans several frames
    knots: Array  # (frame, knot): individual weights are slow in time
    precision: Array  # (segment, frame, feature): multiplies the segment's noise precision
    individual_cost: Array  # (segment, frame, feature): per unit of the individual part
    common_cost: Array  # (segment, frame, bump): per unit of the common part...
    common_price: Array  # (common,): ...times this, for each basis
    basis_scale: Array  # (common, lag knot, bump): the relative prior mean of the common bases
    weight_rate: Array  # (segment, frame): the relative prior rate of the common weights
    lead: int = field(metadata={"static": True})  # lags that come before the weight's own frame
    reach: int = field(metadata={"static": True})  # knots this far apart share no frame

    def bump_gram(self) -> Array:
        """(segment, 2, frame, bump): Σ_i precision · bump b · bump b + d."""
        pairs = jnp.stack([self.bumps * shift(self.bumps, d) for d in range(2)])
        return matmul(self.precision[:, None], pairs)

    def knot_gram(self, valid: Array) -> Array:
        """(segment, reach, knot, feature): Σ_k precision · knot q · knot q + d, over real frames."""
        pairs = jnp.stack([self.knots * shift(self.knots, d) for d in range(self.reach)])
        return einsum("dmq,lmf->ldqf", pairs, self.precision * valid[..., None])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Data and model settings as one JAX pytree, which `model` and `BGSGibbs` take in place of X."""

    data: AnyArray  # (segment, frame, feature)
    valid: AnyArray  # (segment, frame): 0 on padding, which carries no likelihood and no counts
    settings: ModelSettings = field(metadata={"static": True})
    shape: Shape | None = None
    grams: tuple[Array, Array] | None = None  # of the shape's bumps and knots: made once, used every sweep

    @classmethod
    def of(cls, X: Any, *, segment_frames: int | None = None, **settings: Any) -> "Problem":
        """Cut X (features, frames) into segments, or take X (segments, features, frames) as it is.

        The keywords are those of `bgsnmf.model`.
        """
        if isinstance(X, Problem):
            if settings or segment_frames:
                raise InputError("a Problem already holds its settings; pass them to Problem.of")
            return X
        if not isinstance(X, jax.core.Tracer):
            X = checks.matrix("X", X, (2, 3))
        data = jnp.asarray(X, float).mT
        if data.ndim == 3:
            if segment_frames is not None:
                raise InputError("segment_frames applies to a matrix; this X is already cut into segments")
            return cls(data, jnp.ones(data.shape[:2]), ModelSettings(**settings))
        if segment_frames is None:
            segment_frames = -(-len(data) // DEFAULT_SEGMENTS)
        length = min(checks.count("segment_frames", segment_frames), len(data))
        padding = -len(data) % length
        valid = jnp.pad(jnp.ones(len(data)), (0, padding)).reshape(-1, length)
        data = jnp.pad(data, ((0, padding), (0, 0))).reshape(*valid.shape, -1)
        return cls(data, valid, ModelSettings(**settings))

    def shaped(self, shape: Shape) -> "Problem":
        return Problem(
            self.data, self.valid, self.settings, shape, (shape.bump_gram(), shape.knot_gram(self.valid))
        )

    def site_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of every sample site. An empty subspace has sites of size zero."""
        L, M, F = self.data.shape
        J, K, shape = self.settings.common, self.settings.individual, self.shape
        sites: dict[str, tuple[int, ...]] = {
            "common_bases": shape.basis_scale.shape if shape else (J, 1, F),
            "common_weights": (L, J, M),
            "individual_bases": (L, K, F),
            "individual_weights": (L, K, shape.knots.shape[1] if shape else M),
            "noise_precision": (L, 1 if shape else F),
        }
        per_row = ["sparsity"] + ["sparsity_shape", "sparsity_rate"] * (self.settings.weights == "lsm")
        for space, bases, rows in (("common", (J,), (L, J)), ("individual", (L, K), (L, K))):
            sites |= {f"{space}_shape": bases, f"{space}_rate": bases}
            sites |= {f"{space}_{name}": rows for name in per_row}
        return sites

    @property
    def subspaces(self) -> tuple[str, ...]:
        """The subspaces that have bases."""
        return tuple(space for space in SUBSPACES if getattr(self.settings, space))

    def basis_scale(self, space: str) -> Array | float:
        return self.shape.basis_scale if self.shape and space == "common" else 1.0

    def counted(self, space: str) -> Array:
        """(segment, 1, frame or knot): which weights bear on a real frame."""
        valid = matmul(self.valid, self.shape.knots) if self.shape and space == "individual" else self.valid
        return valid[:, None] > 0

    def weight_profile(self, space: str) -> Array:
        """(segment, 1, frame or knot): each weight's prior rate over λ; zero if it is not counted."""
        profile = self.shape.weight_rate[:, None] if self.shape and space == "common" else 1.0
        return jnp.where(self.counted(space), profile, 0.0)

    def weight_rate(self, space: str, sparsity: Array) -> Array:
        """The weights' prior rate. Those of padding are Exponential(1), apart from all else."""
        return jnp.where(self.counted(space), sparsity[..., None] * self.weight_profile(space), 1.0)


def per_entry(values: Array, like: Array) -> Array:
    """Append axes to per-basis values, so that they broadcast against the bases or weights."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def size_of(shapes: dict[str, tuple[int, ...]]) -> int:
    return sum(int(np.prod(shape)) for shape in shapes.values())
