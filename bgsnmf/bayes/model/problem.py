"""Data, settings and likelihood: everything about the model that is not sampled."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.model import layout
from bgsnmf.bayes.model.likelihoods.base import Likelihood
from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.model.likelihoods.cellwise import NOISES, Cellwise
from bgsnmf.bayes.model.likelihoods.published import PublishedGaussian
from bgsnmf.bayes.model.likelihoods.shaped import Shape, ShapedGaussian
from bgsnmf.bayes.model.sample_sizes import SizeRule
from bgsnmf.bayes.model.segments import Segments, Shapes, State, is_shared
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.support import checks
from bgsnmf.support.arraylike import plain
from bgsnmf.support.arrays import AnyArray
from bgsnmf.support.errors import InputError
from bgsnmf.support.forks import refuse_orphan
from bgsnmf.support.pytrees import pytree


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
        weight_scale: AnyArray | None = None,
        covariates: AnyArray | None = None,
    ) -> None:
        super().__init__(data, valid, settings, group, held or {}, weight_scale, covariates)
        if shape:
            likelihood = ShapedGaussian(shape, grams)
        vars(self)["likelihood"] = likelihood or PublishedGaussian()

    @classmethod
    def of(cls, X: Any, *, segment_frames: int | None = None, **settings: Any) -> "Problem":
        """Cut X (features, frames) into segments, or take X (segments, features, frames) as it is.

        The keywords are the `settings` of `bgsnmf.model`.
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
        rows = layout.consecutive_rows(X.shape, segment_frames)

        def cut(values: AnyArray) -> Array:
            return layout.cut(jnp.asarray(layout.as_frames(values), float), rows)

        likelihood = PublishedGaussian(None if seen is None else cut(seen))
        return cls(cut(X), jnp.asarray(rows >= 0, float), ModelSettings(**settings), likelihood=likelihood)

    @classmethod
    def _of_table(
        cls, X: Any, segment_frames: int | None, likelihood: str, noise: str = "shared", **settings: Any
    ) -> "Problem":
        if isinstance(X, jax.core.Tracer):
            raise InputError("with a likelihood, X cannot be traced; pass Problem.of(X, ...) in its place")
        X, seen = checks.gappy_matrix("X", np.ma.masked_invalid(plain("X", X)), (2, 3))
        values = layout.as_frames(np.where(True if seen is None else seen, X, np.nan)).astype(float)
        kind = LIKELIHOODS[checks.choice("likelihood", likelihood, LIKELIHOODS)]
        if kind.counts and (values > np.floor(values)).any():
            raise InputError(f"the {likelihood} likelihood needs whole numbers, but X holds others")
        model = ModelSettings.for_tables(**settings)
        if X.ndim == 2 and segment_frames is None and not model.individual:
            segment_frames = X.shape[1]
        rows = layout.consecutive_rows(X.shape, segment_frames)
        cells = kind(noise=checks.choice("noise", noise, NOISES))
        sizes = SizeRule.of(values).sizes(values)
        return jax.tree.map(jnp.asarray, table_problem(values, sizes, rows, cells, model))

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
        for space in [site.removesuffix("_bases") for site in sites if site.endswith("_bases")]:
            rows = self.groups, self.settings.sizes[space]
            sites |= {f"{space}_{name}": rows[is_shared(space) :] for name in ("shape", "rate")}
            sites |= {f"{space}_{name}": rows for name in self.settings.sparsity.sites}
            if self.settings.has_spikes:
                sites |= {f"{space}_prevalence": rows, f"{space}_present": sites[f"{space}_weights"]}
        if self.covariates is not None:
            effects = ["common_effects", *["common_presence_effects"] * self.settings.has_spikes]
            sites |= dict.fromkeys(effects, (self.settings.common, self.covariates.shape[2]))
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
        """The inverse of each weight's prior mean. It is one for padding."""
        rate = self.per_segment(sparsity)[..., None] * self.weight_profile(space)
        return jnp.where(self.counted(space), rate, 1.0)


def table_problem(
    values: np.ndarray, sizes: np.ndarray, rows: np.ndarray, cells: Cellwise, model: ModelSettings
) -> Problem:
    """A table (sample, feature), with NaN for missing cells, as a problem with its samples at `rows`.

    `cells` is the likelihood, with the kind of its noise. Any stated precisions are shaped like the table.
    """
    data = layout.cut(values.astype(np.float32), rows, np.nan)
    stated = cells.stated_precision
    cells = replace(
        cells,
        seen=~np.isnan(data),
        sizes=layout.cut(sizes.astype(np.float32), rows, 1),
        stated_precision=None if stated is None else layout.cut(stated.astype(np.float32), rows, 1),
    )
    return Problem(np.nan_to_num(data), (rows >= 0).astype(np.float32), model, likelihood=cells)


def size_of(shapes: Shapes) -> int:
    return sum(math.prod(shape) for shape in shapes.values())
