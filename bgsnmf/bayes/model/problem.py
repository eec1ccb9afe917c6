"""Data, settings and likelihood: everything about the model that is not sampled."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.model.likelihoods.base import Likelihood
from bgsnmf.bayes.model.likelihoods.by_name import table_likelihood
from bgsnmf.bayes.model.likelihoods.published import PublishedGaussian
from bgsnmf.bayes.model.likelihoods.shaped import Shape, ShapedGaussian
from bgsnmf.bayes.model.segments import Segments, Shapes, State, is_shared
from bgsnmf.bayes.model.settings import ModelSettings, Priors
from bgsnmf.support import checks
from bgsnmf.support.arraylike import plain
from bgsnmf.support.arrays import AnyArray
from bgsnmf.support.errors import InputError
from bgsnmf.support.forks import refuse_orphan
from bgsnmf.support.pytrees import pytree

DEFAULT_SEGMENTS = 4


@pytree
@dataclass(frozen=True, init=False)
class Problem(Segments):
    """Data and model settings as one JAX pytree, which `model` and `BGSGibbs` take in place of X."""

    likelihood: Any = PublishedGaussian()  # noqa: RUF009 (it is frozen)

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
        vars(self)["likelihood"] = (
            ShapedGaussian(shape, grams) if shape else likelihood or PublishedGaussian()
        )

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
        if settings.get("likelihood") is not None:
            return cls._of_table(X, segment_frames, **settings)
        settings.pop("likelihood", None)
        if "noise" in settings or "presence" in settings:
            raise InputError("noise and presence belong to a table's model, so they need a likelihood")
        X, seen = (X, None) if isinstance(X, jax.core.Tracer) else checks.gappy_matrix("X", X, (2, 3))
        likelihood = PublishedGaussian(None if seen is None else _cut(seen, segment_frames)[0])
        return cls(*_cut(X, segment_frames), ModelSettings(**settings), likelihood=likelihood)

    @classmethod
    def _of_table(
        cls, X: Any, segment_frames: int | None, likelihood: str, noise: str = "shared", **settings: Any
    ) -> "Problem":
        if isinstance(X, jax.core.Tracer):
            raise InputError("with a likelihood, X cannot be traced; pass Problem.of(X, ...) in its place")
        X, seen = checks.gappy_matrix("X", np.ma.masked_invalid(plain("X", X)), (2, 3))
        weights = "laplace" if settings.get("presence") == "sample" else "lsm"
        settings = {"individual": 0, "priors": Priors.for_tables(), "weights": weights, **settings}
        if X.ndim == 2 and segment_frames is None and not settings["individual"]:
            segment_frames = X.shape[1]
        with jax.ensure_compile_time_eval():
            data, valid = _cut(X, segment_frames)
            observed = np.asarray(_cut(np.ones(X.shape) if seen is None else seen, segment_frames)[0]) > 0
            cells = table_likelihood(likelihood, np.where(observed, data, np.nan), noise)
        if cells.counts and (np.floor(X) != X)[True if seen is None else seen].any():
            raise InputError(f"the {likelihood} likelihood needs whole numbers, but X holds fractions")
        data = jnp.where(observed, data, 0)
        return cls(data, valid, ModelSettings(**settings), likelihood=cells)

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
            if self.settings.has_spikes:
                sites |= {f"{space}_prevalence": rows, f"{space}_present": sites[f"{space}_weights"]}
        if self.settings.priors.feature_shape:
            sites |= {"feature_shape": (), "feature_rate": self.data.shape[2:]}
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
