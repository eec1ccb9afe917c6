"""The published likelihood: Gaussian, with a precision for each feature of each segment."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.likelihoods.quadratic import Misfit, QuadraticLikelihood
from bgsnmf.bayes.model.segments import Segments, Shapes, State
from bgsnmf.support.pytrees import pytree


@pytree
@dataclass(frozen=True)
class PublishedGaussian(QuadraticLikelihood):
    seen: Array | None = None  # where cells are missing: shaped like the data, and zero for those

    def observed(self, problem: Segments) -> Array:
        return super().observed(problem) if self.seen is None else self.seen

    def noise_shapes(self, problem: Segments) -> Shapes:
        return {"noise_precision": problem.data.shape[::2]}

    def misfit(self, problem: Segments, state: State) -> Misfit:
        seen = self.observed(problem)
        errors = (seen * (problem.data - self.fitted(problem, state)) ** 2 / 2).sum(axis=1)
        return Misfit(jnp.broadcast_to(seen.sum(axis=1), errors.shape), errors)
