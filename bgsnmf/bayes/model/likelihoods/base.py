"""What the model asks of a likelihood.

The defaults are those of a plain product, bases · weights, in which every frame has its own weights.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from bgsnmf.bayes.model.segments import Segments, Shapes, State
from bgsnmf.support.arrays import einsum, matmul

KL_FLOOR = 1e-4  # under the mean of a cell, for data of mean one


class Likelihood(ABC):
    """A frozen pytree. Its callers never ask which kind it is."""

    NOISE_PRIOR: ClassVar[tuple[float, float]] = 1.0, 0.001  # of the precision, where the priors name none
    # Further sites of the noise, each one number, with their priors. The likelihood has a field for each.
    FORM_PRIORS: ClassVar[dict[str, Any]] = {}
    # The factor whose prior has a mean near one. The other factor carries the level of a basis.
    UNIT_FACTOR: ClassVar[str] = "weights"

    @abstractmethod
    def noise_shapes(self, problem: Segments) -> Shapes:
        """The site `noise_precision`, if there is one, and any others of the noise."""

    @abstractmethod
    def distribution(self, problem: Segments, state: State) -> Any:
        """The NumPyro distribution of the cells, shaped like the data."""

    @abstractmethod
    def misfit(self, problem: Segments, state: State) -> Any:
        """All that the likelihood needs to know of the factors. It takes one pass over the data."""

    @abstractmethod
    def log_likelihood(self, problem: Segments, state: State, misfit: Any) -> Array: ...

    def simulate(self, key: Array, problem: Segments, state: State) -> Array:
        return self.distribution(problem, state).sample(key).astype(float)

    def fit_terms(self, problem: Segments, state: State, mean: Array) -> Array:
        """What a point fit raises, for each cell. By default it is minus the KL divergence."""
        x, mean = problem.data, mean + KL_FLOOR
        return self.observed(problem) * (x - mean + xlogy(x, mean) - xlogy(x, x))

    def fit_weights(self, problem: Segments, state: State, mean: Array) -> Array:
        """The slope of `fit_terms` in a cell's mean is this times x − mean."""
        return self.observed(problem) / (mean + KL_FLOOR)

    def slope_parts(self, problem: Segments, state: State, mean: Array) -> tuple[Array, Array]:
        """That slope as the first of these less the second. Neither is ever negative."""
        weights = self.fit_weights(problem, state, mean)
        return weights * jnp.maximum(problem.data, 0), weights * (mean + jnp.maximum(-problem.data, 0))

    def first_form(self) -> State:
        """Where the sites of `FORM_PRIORS` start."""
        return {site: jnp.full((), getattr(self, site), float) for site in self.FORM_PRIORS}

    def trusting_noise(self, problem: Segments) -> State:
        """The noise that a first point fit assumes, if `fit_terms` needs any."""
        return {}

    def log_factor(self, problem: Segments, state: State) -> Array | None:
        """A term of the log density beside that of the cells."""
        return None

    def observed(self, problem: Segments) -> Array:
        """One for a cell that has a likelihood, and else zero. It broadcasts against the data."""
        return problem.valid[..., None]

    def noise_level(self, problem: Segments, state: State) -> Array:
        """(segment,): the noise's standard deviation."""
        return jnp.sqrt((1 / state["noise_precision"]).mean(axis=1))

    def site_shapes(self, problem: Segments) -> Shapes:
        """The factors and the noise."""
        (L, M, F), J, K = problem.data.shape, problem.settings.common, problem.settings.individual
        return {
            "common_bases": (J, 1, F),
            "common_weights": (L, J, M),
            "individual_bases": (problem.groups, K, F),
            "individual_weights": (L, K, M),
        } | self.noise_shapes(problem)

    def basis_scale(self, space: str) -> Array | float:
        """The relative prior mean of each entry of the bases."""
        return 1.0

    def counted(self, problem: Segments, space: str) -> Array:
        """(segment, 1, weight): which weights bear on a real frame."""
        return problem.valid[:, None] > 0

    def relative_rate(self, space: str) -> Array | float:
        """Each weight's prior rate over λ."""
        return 1.0

    def weight_profile(self, problem: Segments, space: str) -> Array:
        """(segment, 1, weight): `relative_rate`, and zero for a weight that is not counted."""
        return jnp.where(self.counted(problem, space), self.relative_rate(space), 0.0)

    def expanded(self, state: State, space: str) -> tuple[Array, Array]:
        """A subspace's bases with an entry for each feature, and its weights for each frame."""
        return state[f"{space}_bases"], state[f"{space}_weights"]

    def parts(self, problem: Segments, state: State) -> dict[str, Array]:
        bases, weights = self.side_by_side(problem, state)
        split = problem.settings.common
        return {
            "common": einsum("ljm,jf->lmf", weights[:, :split], bases[0, :split]),
            "individual": matmul(weights[:, split:].mT, bases[:, split:]),
        }

    def fitted(self, problem: Segments, state: State) -> Array:
        bases, weights = self.side_by_side(problem, state)
        return matmul(weights.mT, bases)

    def side_by_side(self, problem: Segments, state: State) -> tuple[Array, Array]:
        """A plain product's bases (segment, basis, feature) and weights, the common ones first."""
        common = state["common_bases"][:, 0]
        own = problem.per_segment(state["individual_bases"])
        bases = [jnp.broadcast_to(common, (len(problem.data), *common.shape)), own]
        weights = jnp.concatenate([state["common_weights"], state["individual_weights"]], axis=1)
        return jnp.concatenate(bases, axis=1), weights * problem.valid[:, None]
