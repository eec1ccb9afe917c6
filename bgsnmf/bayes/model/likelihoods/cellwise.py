"""Likelihoods that are given cell by cell, for tables. Any cell may be missing.

A subclass gives the variance, the density and the distribution of one cell. Its formulas also take
NumPy arrays.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.likelihoods.base import Likelihood
from bgsnmf.bayes.model.segments import BASES, SUBSPACES, WEIGHTS, Segments, Shapes, State
from bgsnmf.support.arrays import AnyArray, einsum, matmul, not_in_place
from bgsnmf.support.pytrees import STATIC

NOISES = ("shared", "feature", "group")
MEAN_FLOOR = 1e-12


@dataclass(frozen=True)
class Cellwise(Likelihood):
    seen: AnyArray = None  # (segment, frame, feature or 1): false for missing cells and for padding
    sizes: AnyArray = None  # (segment, frame): the prior mean of a frame's weights is proportional to this
    noise: str = field(default="shared", metadata=STATIC)  # what has a noise level of its own
    stated_precision: AnyArray = None  # of each cell, if that is known. The noise precision multiplies it.
    # (segment, frame): the log likelihood of each sample is divided by this. None stands for one.
    temperature: AnyArray = None

    name: ClassVar[str]  # as users spell it
    counts: ClassVar[bool] = True  # whether the data are whole numbers, which must not be rescaled
    has_noise_level: ClassVar[bool] = True
    expects_outliers: ClassVar[bool] = False
    grows_with_signal: ClassVar[bool] = False  # whether the noise learns how it rises with the mean
    OF_SAMPLES = "seen", "sizes", "stated_precision", "temperature"  # the fields that go with a sample
    UNIT_FACTOR = "bases"

    @abstractmethod
    def variance(self, mean: AnyArray, precision: AnyArray) -> AnyArray:
        """The inverse of the Fisher information that a cell has about its mean."""

    @abstractmethod
    def log_kernel(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> Array:
        """The part of each cell's log density that depends on its mean. It stays accurate in float32."""

    @abstractmethod
    def log_peak(self, x: AnyArray, precision: AnyArray) -> Array:
        """The rest of it. Unless the noise's width follows the mean, that is its value at mean = x."""

    @abstractmethod
    def cell_distribution(self, mean: Array, precision: Array) -> Any:
        """The NumPyro distribution."""

    @abstractmethod
    def variates(self, rng: Any, mean: AnyArray, precision: AnyArray) -> AnyArray:
        """Draws of the cells by a NumPy generator, which takes any shape without compiling."""

    def given(self, state: State) -> Self:
        """With the form of the noise that the state has."""
        form: dict[str, Any] = {site: state[site] for site in self.FORM_PRIORS if site in state}
        return replace(self, **form)

    def log_density(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> Array:
        return self.log_kernel(x, mean, precision) + self.log_peak(x, precision)

    def log_probability(self, x: Array, mean: Array, precision: Array, step: AnyArray) -> Array:
        """The log probability that a cell rounds to x, on a grid of this step."""
        return self.log_density(x, mean, precision)

    def residual_weight(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> AnyArray:
        """A cell's residual, x − mean, pulls on its mean with this weight."""
        return 1 / self.variance(mean, precision)

    def cell_slope(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> AnyArray:
        return (x - mean) * self.residual_weight(x, mean, precision)

    def cell_curvature(self, x: AnyArray, mean: AnyArray, precision: AnyArray) -> AnyArray:
        """Minus the second derivative of a cell's log density, or a stand-in that is never negative."""
        return self.residual_weight(x, mean, precision)

    def site_shapes(self, problem: Segments) -> Shapes:
        sites = super().site_shapes(problem)
        for space in SUBSPACES if problem.settings.learns_weight_shape else ():
            sites[f"{space}_weight_shape"] = problem.groups, problem.settings.sizes[space]
        return sites

    def noise_shapes(self, problem: Segments) -> Shapes:
        if not self.has_noise_level:
            return {}
        rows = problem.groups if self.noise == "group" else 1
        columns = problem.data.shape[2] if self.noise == "feature" else 1
        return {"noise_precision": (rows, columns)} | dict.fromkeys(self.FORM_PRIORS, ())

    def precision(self, problem: Segments, state: State) -> Array:
        """The precision of each cell's noise. It broadcasts against the data."""
        tau = state.get("noise_precision", jnp.ones((1, 1)))
        tau = (problem.per_segment(tau) if self.noise == "group" else tau)[:, None]
        return tau if self.stated_precision is None else tau * self.stated_precision

    def weighed(self, cells: Array) -> Array:
        """Terms of the log likelihood as they count: tempered, and zero where a cell is not observed."""
        cells = jnp.where(self.seen, cells, 0)
        return cells if self.temperature is None else cells * (1 / self.temperature)[..., None]

    def pooled(self, problem: Segments, cells: Array) -> Array:
        """The sum of such terms for each noise level."""
        sums = not_in_place(self.weighed(jnp.broadcast_to(cells, problem.data.shape)), axis=1).sum(axis=1)
        sums = sums if self.noise == "feature" else sums.sum(axis=1, keepdims=True)
        return problem.per_group(sums) if self.noise == "group" else sums.sum(axis=0, keepdims=True)

    def observed(self, problem: Segments) -> Array:
        return jnp.asarray(self.seen, float)

    def relative_rate(self, space: str) -> Array:
        return 1 / self.sizes[:, None]

    def effective_factors(self, problem: Segments, state: State) -> State:
        """The bases and weights whose product is the mean of the data.

        Where weights have a spike at zero, a present one is the least share of its sample plus the site's
        value. The bases then count at mean one, so that a weight is a share whatever their scale.
        """
        factors = {site: state[site] for site in BASES + WEIGHTS}
        if problem.settings.has_spikes:
            least = problem.settings.priors.least_share * self.sizes[:, None]
            for space in SUBSPACES:
                bases, weights = f"{space}_bases", f"{space}_weights"
                factors[bases] = state[bases] / state[bases].mean(axis=-1, keepdims=True)
                factors[weights] = state[f"{space}_present"] * (least + state[weights])
        return factors

    def side_by_side(self, problem: Segments, state: State) -> tuple[Array, Array]:
        return super().side_by_side(problem, self.effective_factors(problem, state))

    def fitted(self, problem: Segments, state: State) -> Array:
        return super().fitted(problem, state) + MEAN_FLOOR

    def distribution(self, problem: Segments, state: State) -> Any:
        mean = self.fitted(problem, state)
        return self.given(state).cell_distribution(mean, self.precision(problem, state))

    def misfit(self, problem: Segments, state: State) -> Array:
        return self.fitted(problem, state)

    def log_likelihood(self, problem: Segments, state: State, misfit: Array) -> Array:
        cells = self.given(state).log_density(problem.data, misfit, self.precision(problem, state))
        return self.pooled(problem, cells).sum()

    def fit_terms(self, problem: Segments, state: State, mean: Array) -> Array:
        """The part of each cell's log density that depends on its mean."""
        return self.weighed(self.given(state).log_kernel(problem.data, mean, self.precision(problem, state)))

    def fit_weights(self, problem: Segments, state: State, mean: Array) -> Array:
        precision = self.precision(problem, state)
        return self.weighed(self.given(state).residual_weight(problem.data, mean, precision))

    def trusting_noise(self, problem: Segments) -> State:
        # Under a higher precision, Student noise would take whole features for outliers from the start.
        precision = 100.0 if self.stated_precision is None else 10 / jnp.median(self.stated_precision)
        shapes = self.noise_shapes(problem)
        return {site: jnp.full(shape, precision, float) for site, shape in shapes.items()} | self.first_form()

    def slope(self, problem: Segments, state: State, factors: State) -> State:
        """The gradient of the log likelihood in the factors."""
        (bases, weights), back = jax.vjp(lambda some: self.side_by_side(problem, state | some), factors)
        mean = matmul(weights.mT, bases) + MEAN_FLOOR
        slopes = self.given(state).cell_slope(problem.data, mean, self.precision(problem, state))
        slopes = self.weighed(slopes)
        # Autodiff would give both products transposed, which a CPU reads far more slowly.
        return back((matmul(weights, slopes), einsum("lkf,lmf->lkm", bases, slopes)))[0]

    def information(self, problem: Segments, state: State) -> State:
        """The Fisher information about each entry of the effective factors."""
        mean = (self.fitted(problem, state) + jnp.abs(problem.data)) / 2
        variance = self.given(state).variance(mean, self.precision(problem, state))
        cells = self.weighed(jnp.ones_like(mean) / variance)
        squares = {site: x**2 for site, x in self.effective_factors(problem, state).items()}

        def product(factors: State) -> Array:
            bases, weights = Likelihood.side_by_side(self, problem, factors)
            return matmul(weights.mT, bases)

        return jax.vjp(product, squares)[1](cells)[0]
