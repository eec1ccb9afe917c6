"""One start of the variational method: passes until the bound settles, and trials that drop a component."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import nnls

from bgsnmf.bayes.kernels.variational import Approximation, Ascent, Factor
from bgsnmf.bayes.running.regrouping import CONFINED
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.parallel import stop_if_cancelled

ROUND = 10  # passes between looks at the bound
FIRST_ROUNDS = 3  # in which the shapes stay as they are. While the components are alike, α would grow.
MOMENTUM = 0.6  # on the logarithms of the factors
DEAD = 1e-3  # a component that has no larger share of any sample is off
TOLERANCE = 2e-4  # the rise of the bound in a round, for each stored cell, under which it has settled


class Start(NamedTuple):
    state: Approximation
    bound: float
    settled: bool = False


@tuned_jit
def _one_pass(ascent: Ascent, state: Approximation, last: Any, learns_shapes: Array, momentum: Array) -> Any:
    """Each factor first moves on by a share of its last change."""

    def ahead(now: Factor, before: Array) -> Factor:
        ratio = jnp.clip((now.mean + 1e-30) / (before + 1e-30), 0.5, 2) ** momentum
        return now._replace(mean=now.mean * ratio, geometric=now.geometric * ratio)

    moved = state._replace(weights=ahead(state.weights, last[0]), bases=ahead(state.bases, last[1]))
    return ascent.one_pass(moved, learns_shapes), (state.weights.mean, state.bases.mean)


_bound = tuned_jit(lambda ascent, state: ascent.bound(state))


def first_state(
    ascent: Ascent, feature_levels: np.ndarray, uses: np.ndarray, rng: np.random.Generator
) -> Approximation:
    """Random bases around the features' levels, whose mean is one. Individual components start small."""
    count, sizes = uses.shape[1], np.asarray(ascent.sizes)[:, None]
    bases = feature_levels[:, None] * rng.gamma(2, 0.5, (len(feature_levels), count))
    bases[:, : ascent.held.shape[1]] = ascent.held
    shares = uses * np.where(uses.all(axis=0), 1, 0.3)
    shares /= shares.sum(axis=1, keepdims=True)
    weights = sizes * shares[np.asarray(ascent.group)] * rng.gamma(2, 0.5, (len(sizes), count))
    psi = 1 / feature_levels if ascent.priors.feature_shape else np.ones(len(bases))
    precision = np.full(len(bases), 100 * np.sum(ascent.observed) / (np.sum(ascent.squares) + 1e-9))
    rest = 1 / np.maximum(shares, 1e-3), np.ones(count), np.ones(count), np.ones(()), psi, precision
    factors = Factor.exactly(jnp.asarray(weights, float)), Factor.exactly(jnp.asarray(bases, float))
    return Approximation(*factors, jnp.asarray(uses), *(jnp.asarray(each, float) for each in rest))


class VariationalFit:
    def __init__(self, ascent: Ascent, cells: int, most_passes: int, on_pass: Callable[[], None]) -> None:
        self.ascent, self.on_pass = ascent, on_pass
        self.least_rise, self.rounds_left = TOLERANCE * cells, max(most_passes // ROUND, FIRST_ROUNDS + 2)

    def _round(self, state: Approximation, learns_shapes: bool = True, momentum: float = MOMENTUM) -> Start:
        """The last pass has no momentum, so that the bound is that of a true update."""
        last = state.weights.mean, state.bases.mean
        for number in range(ROUND):
            stop_if_cancelled()
            state, last = jax.block_until_ready(
                _one_pass(self.ascent, state, last, learns_shapes, momentum * (number < ROUND - 1))
            )
            self.on_pass()
        bound = sum(np.sum(np.asarray(terms), dtype=float) for terms in _bound(self.ascent, state))
        return Start(state, float(np.nan_to_num(bound, nan=-np.inf)))

    def _settled(self, now: Start, least_rise: float) -> Start:
        while self.rounds_left > 0:
            if living := self._without_the_dead(now.state):
                now = self._round(living)
            self.rounds_left, new = self.rounds_left - 1, self._round(now.state)
            new = new if new.bound > now.bound else self._round(now.state, momentum=0.0)
            if new.bound < now.bound + least_rise:
                return new._replace(settled=True)
            now = new
        return now._replace(settled=False)

    def _without_one(self, state: Approximation) -> Approximation | None:
        """Without the component that the others can best replace."""
        weights, bases, uses = (
            np.array(state.weights.mean),
            np.asarray(state.bases.mean, float),
            np.array(state.uses),
        )
        on = np.flatnonzero(uses.any(axis=0))
        choices = [
            k for k in on if uses[:, on].all(axis=0).sum() > uses[:, k].all()
        ]  # a common one must stay
        if not choices:
            return None
        noise = (
            bases @ weights.mean(axis=0)
            if self.ascent.LEARNS_SHAPE
            else 1 / np.asarray(state.noise_precision)
        )
        reduced: Any = np.linalg.qr(bases / np.sqrt(noise + 1e-30)[:, None], "r")
        mixtures, losses = {}, {}
        for k in choices:
            others = [j for j in on if j != k and uses[uses[:, k], j].all()]
            mixture, distance = nnls(reduced[:, others], reduced[:, k], maxiter=100 * len(on))
            mixtures[k], losses[k] = (others, mixture), distance**2 * np.sum(weights[:, k] ** 2, dtype=float)
        k = min(choices, key=lambda k: losses[k])
        weights[:, mixtures[k][0]] += weights[:, k, None] * mixtures[k][1]
        weights[:, k], uses[:, k] = 0, False
        return self._with_weights(state, weights, uses)

    def _without_the_dead(self, state: Approximation) -> Approximation | None:
        """Without the components that have switched off by themselves. They only slow the rest down."""
        weights, uses = np.asarray(state.weights.mean), np.asarray(state.uses)
        shares = (weights / np.asarray(self.ascent.sizes)[:, None]).max(axis=0) * np.asarray(
            state.bases.mean
        ).mean(axis=0)
        dead = uses.any(axis=0) & (shares < DEAD * shares[uses.all(axis=0)].max())
        return self._with_weights(state, weights * ~dead, uses & ~dead) if dead.any() else None

    def _with_weights(self, state: Approximation, weights: np.ndarray, uses: np.ndarray) -> Approximation:
        group = np.asarray(self.ascent.group)
        shares, counts = np.zeros(uses.shape), np.bincount(group)[:, None]
        np.add.at(shares, group, weights / np.asarray(self.ascent.sizes)[:, None])
        sparsity = jnp.asarray(counts / (shares + 1e-9), float)
        return state._replace(
            weights=Factor.exactly(jnp.asarray(weights)), uses=jnp.asarray(uses), sparsity=sparsity
        )

    def _regrouped(self, state: Approximation) -> Approximation:
        """A common component that one group mostly uses changes places with a weaker one of that group."""
        weights, uses, group = (
            np.array(state.weights.mean),
            np.array(state.uses),
            np.asarray(self.ascent.group),
        )
        use = np.asarray(state.bases.mean).sum(axis=0) * uses / np.asarray(state.sparsity)
        for k in np.argsort(-use.max(axis=0)):
            owner = use[:, k].argmax()
            own = np.flatnonzero(uses[owner] & ~uses.all(axis=0))
            is_confined = use[owner, k] > CONFINED * use[:, k].sum() and k >= self.ascent.held.shape[1]
            if len(own) and uses[:, k].all() and is_confined and use[owner, own].min() < use[owner, k]:
                weakest = own[use[owner, own].argmin()]
                uses[:, [k, weakest]] = uses[:, [weakest, k]]
                weights[group != owner, weakest] = 0.3 * weights[group == owner, weakest].mean()
                weights[group != owner, k], use[:, weakest] = 0, 0
        return self._with_weights(state, weights, uses) if (uses != state.uses).any() else state

    def run(self, state: Approximation) -> Start:
        for _ in range(FIRST_ROUNDS):
            state = self._round(state, learns_shapes=False).state
        self.rounds_left -= FIRST_ROUNDS
        now = self._settled(self._round(self._regrouped(state)), 10 * self.least_rise)
        if (state := self._regrouped(now.state)) is not now.state:
            now = self._settled(self._round(state), 10 * self.least_rise)
        for least_rise in (3 * self.least_rise, self.least_rise):
            now = self._settled(now, least_rise)
            while fewer := self._without_one(now.state):
                trial = self._round(fewer)
                trial = trial if trial.bound > now.bound else self._round(trial.state)
                if trial.bound < now.bound:
                    break
                now = trial._replace(settled=now.settled)
        return self._settled(now, self.least_rise) if self.rounds_left else now
