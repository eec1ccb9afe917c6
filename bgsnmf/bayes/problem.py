"""Data, settings and likelihood: everything about the model that is not sampled."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.likelihoods.base import Likelihood
from bgsnmf.bayes.likelihoods.gaussian import GappyGaussian, Gaussian
from bgsnmf.bayes.likelihoods.shaped import Shape, Shaped
from bgsnmf.bayes.segments import Segments, Shapes, State, is_shared
from bgsnmf.bayes.settings import ModelSettings
from bgsnmf.support import checks
from bgsnmf.support.arrays import AnyArray
from bgsnmf.support.errors import InputError
from bgsnmf.support.forks import refuse_orphan
from bgsnmf.support.pytrees import pytree

DEFAULT_SEGMENTS = 4


@pytree
@dataclass(frozen=True, init=False)
class Problem(Segments):
    """Data and model settings as one JAX pytree, which `model` and `BGSGibbs` take in place of X."""

    likelihood: Likelihood = Gaussian()  # noqa: RUF009 (it is frozen)

    def __init__(
        self,
        data: AnyArray,
        valid: AnyArray,
        settings: ModelSettings,
        shape: Shape | None = None,
        grams: Any = None,
        *,
        likelihood: Likelihood | None = None,
        group: AnyArray | None = None,
        held: dict[str, AnyArray] | None = None,
    ) -> None:
        super().__init__(data, valid, settings, group, held or {})
        vars(self)["likelihood"] = Shaped(shape, grams) if shape else likelihood or Gaussian()

    @classmethod
    def of(cls, X: Any, *, segment_frames: int | None = None, **settings: Any) -> "Problem":
        """Cut X (features, frames) into segments, or take X (segments, features, frames) as it is.

        The keywords are those of `bgsnmf.model`.
        """
        refuse_orphan()
        if isinstance(X, Problem):
            if settings or segment_frames:
                raise InputError("a Problem already holds its settings; pass them to Problem.of")
            return X
        X, seen = (X, None) if isinstance(X, jax.core.Tracer) else checks.gappy_matrix("X", X, (2, 3))
        likelihood = None if seen is None else GappyGaussian(_cut(seen, segment_frames)[0])
        return cls(*_cut(X, segment_frames), ModelSettings(**settings), likelihood=likelihood)

    @property
    def shape(self) -> Shape | None:
        """What gives the subspaces a shape, in a problem from `audio_problem`."""
        return getattr(self.likelihood, "shape", None)

    @property
    def grams(self) -> Any:
        return getattr(self.likelihood, "grams", None)

    def shaped(self, shape: Shape) -> "Problem":
        return Problem(self.data, self.valid, self.settings, shape, shape.grams(self.valid), held=self.held)

    def site_shapes(self) -> Shapes:
        """The shape of every sample site. An empty subspace has sites of size zero."""
        sites = self.likelihood.site_shapes(self)
        per_row = ["sparsity"] + ["sparsity_shape", "sparsity_rate"] * (self.settings.weights == "lsm")
        for space in [site.removesuffix("_bases") for site in sites if site.endswith("_bases")]:
            rows = self.groups, getattr(self.settings, space)
            sites |= {f"{space}_{name}": rows[is_shared(space) :] for name in ("shape", "rate")}
            sites |= {f"{space}_{name}": rows for name in per_row}
        return sites

    def parts(self, state: State) -> dict[str, Array]:
        """What each subspace explains, shaped like the data."""
        return self.likelihood.parts(self, state)

    def fitted(self, state: State) -> Array:
        """The sum of the parts."""
        return self.likelihood.fitted(self, state)

    def log_likelihood(self, state: State) -> Array:
        return self.likelihood.log_likelihood(self, state, self.likelihood.misfit(self, state))

    def basis_scale(self, space: str) -> Array | float:
        return self.likelihood.basis_scale(space)

    def counted(self, space: str) -> Array:
        return self.likelihood.counted(self, space)

    def weight_profile(self, space: str) -> Array:
        return self.likelihood.weight_profile(self, space)

    def weight_rate(self, space: str, sparsity: Array) -> Array:
        return self.likelihood.weight_rate(self, space, sparsity)


def _cut(X: AnyArray, segment_frames: int | None) -> tuple[Array, Array]:
    """(segment, frame, feature), and which frames are real."""
    data = jnp.asarray(X, float).mT
    if data.ndim == 3:
        if segment_frames is not None:
            raise InputError("segment_frames applies to a matrix; this X is already cut into segments")
        return data, jnp.ones(data.shape[:2])
    if segment_frames is None:
        segment_frames = -(-len(data) // DEFAULT_SEGMENTS)
    length = min(checks.count("segment_frames", segment_frames), len(data))
    padding = -len(data) % length
    valid = jnp.pad(jnp.ones(len(data)), (0, padding)).reshape(-1, length)
    return jnp.pad(data, ((0, padding), (0, 0))).reshape(*valid.shape, -1), valid


def uncut(values: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """(segment, frame, feature) in the `shape` of the X that was cut."""
    return (values if len(shape) == 3 else values.reshape(-1, shape[0])[: shape[1]]).swapaxes(-1, -2)


def size_of(shapes: Shapes) -> int:
    return sum(math.prod(shape) for shape in shapes.values())
