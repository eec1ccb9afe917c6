"""What the sweep, the model and the chains ask of a likelihood.

The defaults are those of a plain product, bases · weights, in which every frame has its own weights.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.segments import Segments, Shapes, State
from bgsnmf.support.arrays import einsum, matmul


class Gamma(NamedTuple):
    shape: Array
    rate: Array


class Likelihood(ABC):
    """A frozen pytree. Its methods take the data as `cut`, and never ask which kind they serve."""

    STRIDE: ClassVar[int] = 1  # sweeps between the draws whose parts are averaged

    @abstractmethod
    def noise_shapes(self, cut: Segments) -> Shapes:
        """The site `noise_precision`, if there is one."""

    @abstractmethod
    def distribution(self, cut: Segments, state: State) -> Any:
        """The NumPyro distribution of the cells, shaped like the data."""

    @abstractmethod
    def draw(self, seeds: Array, cut: Segments, state: State) -> State:
        """Update the bases, the weights, and any noise that `noise_laws` leaves out."""

    @abstractmethod
    def misfit(self, cut: Segments, state: State) -> Any:
        """What `noise_laws` and `log_likelihood` need from one pass over the data."""

    @abstractmethod
    def noise_laws(self, cut: Segments, misfit: Any) -> dict[str, Gamma]:
        """The conditionals of the noise that are gamma distributions."""

    @abstractmethod
    def log_likelihood(self, cut: Segments, state: State, misfit: Any) -> Array: ...

    def simulate(self, key: Array, cut: Segments, state: State) -> Array:
        return self.distribution(cut, state).sample(key).astype(float)

    def log_factor(self, cut: Segments, state: State) -> Array | None:
        """A term of the log density beside that of the cells."""
        return None

    def observed(self, cut: Segments) -> Array:
        """One for a cell that has a likelihood, and else zero. It broadcasts against the data."""
        return cut.valid[..., None]

    def noise_level(self, cut: Segments, state: State) -> Array:
        """(segment,): the noise's standard deviation."""
        return jnp.sqrt((1 / state["noise_precision"]).mean(axis=1))

    def energies(self, cut: Segments, state: State, features: Array) -> Array:
        """(segment, frame, 2): the weighted sum of squares of the common part, and of all the others."""
        common, *others = self.parts(cut, state).values()
        return jnp.stack([matmul(jnp.square(part), features) for part in (common, sum(others))], -1)

    def site_shapes(self, cut: Segments) -> Shapes:
        """The factors and the noise."""
        (L, M, F), J, K = cut.data.shape, cut.settings.common, cut.settings.individual
        return {
            "common_bases": (J, 1, F),
            "common_weights": (L, J, M),
            "individual_bases": (cut.groups, K, F),
            "individual_weights": (L, K, M),
        } | self.noise_shapes(cut)

    def basis_scale(self, space: str) -> Array | float:
        """The relative prior mean of each entry of the bases."""
        return 1.0

    def counted(self, cut: Segments, space: str) -> Array:
        """(segment, 1, weight): which weights bear on a real frame."""
        return cut.valid[:, None] > 0

    def relative_rate(self, space: str) -> Array | float:
        """Each weight's prior rate over λ."""
        return 1.0

    def weight_profile(self, cut: Segments, space: str) -> Array:
        """(segment, 1, weight): `relative_rate`, and zero for a weight that is not counted."""
        return jnp.where(self.counted(cut, space), self.relative_rate(space), 0.0)

    def weight_rate(self, cut: Segments, space: str, sparsity: Array) -> Array:
        """The weights' prior rate. Those of padding are Exponential(1), apart from all else."""
        rate = cut.per_segment(sparsity)[..., None] * self.weight_profile(cut, space)
        return jnp.where(self.counted(cut, space), rate, 1.0)

    def expanded(self, state: State, space: str) -> tuple[Array, Array]:
        """A subspace's bases with an entry for each feature, and its weights for each frame."""
        return state[f"{space}_bases"], state[f"{space}_weights"]

    def parts(self, cut: Segments, state: State) -> dict[str, Array]:
        return {
            "common": einsum("ljm,jf->lmf", state["common_weights"], state["common_bases"][:, 0]),
            "individual": matmul(state["individual_weights"].mT, cut.per_segment(state["individual_bases"])),
        }

    def fitted(self, cut: Segments, state: State) -> Array:
        bases, weights = side_by_side(cut, state)
        return matmul(weights.mT, bases)


def side_by_side(cut: Segments, state: State) -> tuple[Array, Array]:
    """A plain product's bases (segment, basis, feature) and weights, the common ones first."""
    common = state["common_bases"][:, 0]
    own = cut.per_segment(state["individual_bases"])
    bases = [jnp.broadcast_to(common, (len(cut.data), *common.shape)), own]
    weights = jnp.concatenate([state["common_weights"], state["individual_weights"]], axis=1)
    return jnp.concatenate(bases, axis=1), weights * cut.valid[:, None]
