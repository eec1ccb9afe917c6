"""Likelihoods given cell by cell, for tables. Any cell may be missing.

Each is an exponential family, so its slope is (x − mean) / variance, and one Hamiltonian step on all
factors serves them all. A subclass gives the variance, the density and the distribution.
"""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes import hamiltonian, variates
from bgsnmf.bayes.likelihoods.base import Gamma, Likelihood, side_by_side
from bgsnmf.bayes.segments import Segments, Shapes, State, per_entry
from bgsnmf.support.arrays import AnyArray, matmul

NOISES = ("shared", "feature", "group")
MEAN_FLOOR = 1e-12
SWITCHES = 2  # components whose level is proposed anew in a sweep
SWITCH_REACH = 3.0  # in the logarithm of the level


class Tuning(NamedTuple):
    """What the warm-up learns. The step is exact for any values."""

    usual: State  # the mean of each factor over its prior mean, and of the noise
    size: Array  # of a leapfrog step
    steps: Array  # in a trajectory, on average


@dataclass(frozen=True)
class Cellwise(Likelihood):
    present: AnyArray  # (segment, frame, feature or 1): false for missing cells and for padding
    sizes: AnyArray  # (segment, frame): the prior mean of a frame's weights is proportional to this
    noise: str = field(default="shared", metadata={"static": True})  # what has a level of its own
    tuning: Tuning | None = None

    counts: ClassVar[bool] = True  # whether the data are whole numbers, which must not be rescaled

    @abstractmethod
    def variance(self, mean: AnyArray, precision: AnyArray) -> AnyArray: ...

    @abstractmethod
    def log_kernel(self, x: Array, mean: Array, precision: Array) -> Array:
        """The log density of each cell, less that at mean = x. It stays accurate in float32."""

    @abstractmethod
    def log_peak(self, x: Array, precision: Array) -> Array:
        """The log density of each cell at mean = x."""

    @abstractmethod
    def law(self, mean: Array, precision: Array) -> Any:
        """The NumPyro distribution."""

    @abstractmethod
    def variates(self, rng: Any, mean: AnyArray, precision: AnyArray) -> AnyArray:
        """Draws from `law` by a NumPy generator, which takes any shape without compiling."""

    def noise_shapes(self, cut: Segments) -> Shapes:
        rows, columns = (
            cut.groups if self.noise == "group" else 1,
            cut.data.shape[2] if self.noise == "feature" else 1,
        )
        return {"noise_precision": (rows, columns)}

    def precision(self, cut: Segments, state: State) -> Array:
        """The noise's precision, to broadcast against the data."""
        tau = state.get("noise_precision", jnp.ones((1, 1)))
        return (cut.per_segment(tau) if self.noise == "group" else tau)[:, None]

    def pooled(self, cut: Segments, cells: Array) -> Array:
        """The sum over the observed cells of each noise level."""
        sums = jnp.where(self.present, jnp.broadcast_to(cells, cut.data.shape), 0).sum(axis=1)
        sums = sums if self.noise == "feature" else sums.sum(axis=1, keepdims=True)
        return cut.per_group(sums) if self.noise == "group" else sums.sum(axis=0, keepdims=True)

    def observed(self, cut: Segments) -> Array:
        return jnp.asarray(self.present, float)

    def relative_rate(self, space: str) -> Array:
        return 1 / self.sizes[:, None]

    def fitted(self, cut: Segments, state: State) -> Array:
        return super().fitted(cut, state) + MEAN_FLOOR

    def distribution(self, cut: Segments, state: State) -> Any:
        return self.law(self.fitted(cut, state), self.precision(cut, state))

    def misfit(self, cut: Segments, state: State) -> Any:
        return self.fitted(cut, state)

    def noise_laws(self, cut: Segments, misfit: Any) -> dict[str, Gamma]:
        return {}

    def first_noise(self, cut: Segments, mean: Array) -> State:
        """A noise precision that suits a fit."""
        return {site: law.shape / law.rate for site, law in self.noise_laws(cut, mean).items()}

    def log_likelihood(self, cut: Segments, state: State, misfit: Any) -> Array:
        tau = self.precision(cut, state)
        return self.pooled(cut, self.log_kernel(cut.data, misfit, tau) + self.log_peak(cut.data, tau)).sum()

    def _terms(self, cut: Segments, state: State, mean: Array) -> Array:
        return jnp.where(self.present, self.log_kernel(cut.data, mean, self.precision(cut, state)), 0)

    def slope(self, cut: Segments, state: State, factors: State) -> State:
        """The gradient of the log likelihood in the factors."""
        mean, back = jax.vjp(lambda some: self.fitted(cut, state | some), factors)
        variance = self.variance(mean, self.precision(cut, state))
        return back(jnp.where(self.present, (cut.data - mean) / variance, 0))[0]

    def prior_means(self, cut: Segments, state: State) -> State:
        """Of each factor that has entries, given the hyperparameters."""
        means = {}
        for space in cut.subspaces:
            level = state[f"{space}_shape"] / state[f"{space}_rate"]
            means[f"{space}_bases"] = per_entry(
                jnp.where(cut.is_free(space), level, 1), state[f"{space}_bases"]
            )
            means[f"{space}_weights"] = 1 / self.weight_rate(cut, space, state[f"{space}_sparsity"])
        return means

    def information(self, cut: Segments, state: State) -> State:
        """The Fisher information of each entry of the factors."""
        mean = (self.fitted(cut, state) + cut.data) / 2
        cells = self.present * jnp.ones_like(mean) / self.variance(mean, self.precision(cut, state))
        squares = {site: state[site] ** 2 for site in self.prior_means(cut, state)}
        return jax.vjp(lambda some: self.fitted(cut, state | some), squares)[1](cells)[0]

    def target(self, cut: Segments, state: State) -> hamiltonian.Target:
        """The factors' conditional. Its masses follow the hyperparameters, but never the factors."""
        assert self.tuning is not None
        means = self.prior_means(cut, state)
        usual = {site: self.tuning.usual[site] * means[site] for site in means}
        information = self.information(cut, state | usual)
        mass = {site: 4 * (usual[site] * value + jnp.sqrt(value)) for site, value in information.items()}
        shape, rate = {}, {}
        for space in cut.subspaces:
            bases, weights = f"{space}_bases", f"{space}_weights"
            shape[bases], rate[bases] = (
                per_entry(state[f"{space}_{n}"], state[bases]) for n in ("shape", "rate")
            )
            shape[weights], rate[weights] = jnp.ones(()), 1 / means[weights]
            free = jnp.broadcast_to(cut.is_free(space), state[f"{space}_shape"].shape)
            mass[bases] = jnp.where(per_entry(free, state[bases]), mass[bases], jnp.inf)
        return hamiltonian.Target(
            shape,
            rate,
            mass,
            lambda factors: self.slope(cut, state, factors),
            lambda factors: self._terms(cut, state, self.fitted(cut, state | factors)),
        )

    def switch(self, seed: Array, cut: Segments, state: State) -> State:
        """Metropolis on the level c in (c · weights, λ / c, c · δ) of one component, in each group.

        Only δ's prior and the likelihood feel it, so a spare component can sink or rise in one move.
        """
        u = variates.uniform(seed, (3, cut.groups))
        bases, weights = side_by_side(cut, state)
        count, first = bases.shape[1], {"common": 0, "individual": cut.settings.common}
        pick = (u[0] * count).astype(int)[:, None] == jnp.arange(count)
        c = jnp.where(pick, jnp.exp(SWITCH_REACH * (2 * u[1] - 1))[:, None], 1)
        delta = jnp.concatenate([state[f"{space}_sparsity_rate"] for space in first], axis=1)
        moved = matmul((weights * cut.per_segment(c)[..., None]).mT, bases) + MEAN_FLOOR
        change = self._terms(cut, state, moved) - self._terms(cut, state, self.fitted(cut, state))
        shape, rate = cut.settings.priors.sparsity_rate
        gain = cut.per_group(change.sum(axis=(1, 2))) + (shape * jnp.log(c) - rate * delta * (c - 1)).sum(
            axis=1
        )
        allowed = (c * delta >= cut.settings.lowest_level).all(axis=1)
        c = jnp.where((allowed & (jnp.log(u[2]) < gain))[:, None], c, 1)
        state = dict(state)
        for space in cut.subspaces:
            own = c[:, first[space] :][:, : getattr(cut.settings, space)]
            state[f"{space}_weights"] *= jnp.where(
                self.counted(cut, space), cut.per_segment(own)[..., None], 1
            )
            state[f"{space}_sparsity"] /= own
            state[f"{space}_sparsity_rate"] *= own
        return state

    def draw(self, seeds: Array, cut: Segments, state: State) -> State:
        """The state gains `acceptance`, for the warm-up."""
        assert self.tuning is not None
        state = jax.lax.scan(lambda z, seed: (self.switch(seed, cut, z), None), state, seeds[:SWITCHES])[0]
        seeds, target = seeds[SWITCHES:], self.target(cut, state)
        length, size = variates.uniform(seeds[0], (2,))
        factors, chance = hamiltonian.step(
            seeds[1:4],
            {site: state[site] for site in target.shape},
            target,
            self.tuning.size * (0.6 + 0.6 * size),  # a smaller one now and then frees a chain that sticks
            jnp.ceil(self.tuning.steps * (0.5 + length)).astype(int),
        )
        return state | factors | {"acceptance": chance}
