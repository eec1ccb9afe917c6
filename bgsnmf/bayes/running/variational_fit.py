"""One start of the variational method: passes until the bound settles, and trials that drop a component."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.kernels.variational import Approximation, Ascent, Factor
from bgsnmf.bayes.running.component_moves import Mixture, dropped, regrouped
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.parallel import stop_if_cancelled

ROUND = 10  # passes between looks at the bound
FIRST_ROUNDS = 3  # in which the shapes stay as they are. While the components are alike, α would grow.
MOMENTUM = 0.6  # on the logarithms of the factors
DEAD = 1e-3  # a component that has no larger share of any sample is off
TOLERANCE = 2e-4  # the rise of the bound in a round, for each stored cell, under which it has settled
PLACES = 8  # a round leaves out components that are off, in steps of so many. Each size is compiled.
# The parts of a state that have a value for each component, and the axis of those.
COMPONENT_AXES = {"effects": 0} | dict.fromkeys(
    ("weights", "bases", "uses", "sparsity", "weight_shape", "basis_shape", "basis_rate"), -1
)


class Start(NamedTuple):
    state: Approximation
    bound: float
    settled: bool = False


@tuned_jit
def _one_pass(ascent: Ascent, state: Approximation, last: Any, learns_shapes: Array, momentum: Array) -> Any:
    """Each factor first moves on by a share of its last change."""

    def ahead(now: Factor, before: Array) -> Factor:
        # This is a power. A CPU does not vectorise `**`.
        ratio = jnp.exp(momentum * jnp.log(jnp.clip((now.mean + 1e-30) / (before + 1e-30), 0.5, 2)))
        return now._replace(mean=now.mean * ratio, geometric=now.geometric * ratio)

    moved = state._replace(weights=ahead(state.weights, last[0]), bases=ahead(state.bases, last[1]))
    return ascent.one_pass(moved, learns_shapes), (state.weights.mean, state.bases.mean)


_bound = tuned_jit(lambda ascent, state: ascent.bound(state))


def _with_each(change: Callable[..., Array], state: Approximation, *others: Approximation) -> Approximation:
    """Change all arrays that have an axis of components. The change gets them with that axis last."""

    def along(axis: int, *arrays: Array) -> Array:
        return change(*(x.swapaxes(axis, -1) for x in arrays)).swapaxes(axis, -1)

    changed = {
        name: jax.tree.map(partial(along, axis), *(getattr(each, name) for each in (state, *others)))
        for name, axis in COMPONENT_AXES.items()
    }
    return state._replace(**changed)


@tuned_jit
def _narrowed(state: Approximation, places: Array) -> Approximation:
    return _with_each(lambda x: x[..., places], state)


@tuned_jit
def _widened(narrow: Approximation, whole: Approximation, places: Array) -> Approximation:
    return _with_each(lambda part, x: x.at[..., places].set(part), narrow, whole)


def first_state(
    ascent: Ascent, feature_levels: np.ndarray, allowed: np.ndarray, rng: np.random.Generator
) -> Approximation:
    """Random bases around the features' levels, whose mean is one. Individual components start small."""
    count = allowed.shape[1]
    sizes = np.asarray(ascent.sizes)[:, None]
    bases = feature_levels[:, None] * rng.gamma(2, 0.5, (len(feature_levels), count))
    bases[:, : ascent.held.shape[1]] = ascent.held
    shares = allowed * np.where(allowed.all(axis=0), 1, 0.3)
    shares /= shares.sum(axis=1, keepdims=True)
    weights = sizes * shares[np.asarray(ascent.group)] * rng.gamma(2, 0.5, (len(sizes), count))
    precision = 100 * np.sum(ascent.observed) / (np.sum(ascent.squares) + 1e-9)
    return Approximation(
        weights=Factor.exactly(jnp.asarray(weights, float)),
        bases=Factor.exactly(jnp.asarray(bases, float)),
        uses=jnp.asarray(allowed),
        sparsity=jnp.asarray(1 / np.maximum(shares, 1e-3), float),
        weight_shape=jnp.ones(allowed.shape),
        basis_shape=jnp.ones(count),
        basis_rate=jnp.ones(count),
        feature_shape=jnp.ones(()),
        feature_rate=jnp.asarray(
            1 / feature_levels if ascent.priors.feature_shape else np.ones(len(bases)), float
        ),
        noise_precision=jnp.full(len(bases), precision, float),
        effects=jnp.zeros((count, ascent.covariates.shape[1])),
    )


class VariationalFit:
    def __init__(
        self, ascent: Ascent, allowed: np.ndarray, cells: int, most_passes: int, on_pass: Callable[[], None]
    ) -> None:
        self.ascent, self.allowed, self.on_pass = ascent, allowed, on_pass
        self.best: Start | None = None  # of all rounds so far, for a fit that is stopped
        self.least_rise = TOLERANCE * cells
        self.rounds_left = max(most_passes // ROUND, FIRST_ROUNDS + 2)

    def _places_in_use(self, state: Approximation) -> np.ndarray:
        """Those of the components that are on or known, and a few more, up to a size that is compiled."""
        is_needed = np.any(np.asarray(state.uses), axis=0)
        is_needed[: self.ascent.held.shape[1]] = True
        count = -(-is_needed.sum() // PLACES) * PLACES
        return np.sort(np.argsort(~is_needed, kind="stable")[:count])

    def one_round(
        self, state: Approximation, learns_shapes: bool = True, momentum: float = MOMENTUM
    ) -> Start:
        """The last pass has no momentum, so that the bound is that of a true update."""
        whole, places = state, self._places_in_use(state)
        is_narrowed = len(places) < whole.uses.shape[1]
        state = _narrowed(whole, places) if is_narrowed else whole
        last = state.weights.mean, state.bases.mean
        for number in range(ROUND):
            stop_if_cancelled()
            share = momentum if number < ROUND - 1 else 0.0
            state, last = jax.block_until_ready(_one_pass(self.ascent, state, last, learns_shapes, share))
            self.on_pass()
        bound = sum(np.sum(np.asarray(terms), dtype=float) for terms in _bound(self.ascent, state))
        state = _widened(state, whole, places) if is_narrowed else state
        found = Start(state, float(np.nan_to_num(bound, nan=-np.inf)))
        self.best = found if self.best is None or found.bound > self.best.bound else self.best
        return found

    def raised(self, now: Start) -> Start:
        """After one more round, which is kept only if the bound has risen. Dead components are dropped."""
        for state, momentum in ((self._without_the_dead(now.state), MOMENTUM), (now.state, 0.0)):
            if (new := self.one_round(state, momentum=momentum)).bound > now.bound:
                return new
        return now

    def _settled(self, now: Start, least_rise: float) -> Start:
        while self.rounds_left > 0:
            self.rounds_left -= 1
            new = self.raised(now)
            if new.bound < now.bound + least_rise:
                return new._replace(settled=True)
            now = new
        return now._replace(settled=False)

    def _mixture(self, state: Approximation) -> Mixture:
        return Mixture(
            np.asarray(state.bases.mean).T,
            np.asarray(state.weights.mean),
            np.any(np.asarray(state.uses), axis=0),
            self.allowed,
            np.asarray(self.ascent.group),
            np.asarray(self.ascent.sizes),
            self.ascent.held.shape[1],
        )

    def _state_of(self, mixture: Mixture, state: Approximation) -> Approximation:
        """The state after a move. The bases keep their spread, unless the move has changed them."""
        bases = jnp.asarray(mixture.bases.T)
        return state._replace(
            weights=Factor.exactly(jnp.asarray(mixture.weights * mixture.on)),
            bases=state.bases.where(bases == state.bases.mean, Factor.exactly(bases)),
            uses=jnp.asarray(self.allowed & mixture.on),
            effects=state.effects * mixture.on[:, None],
            sparsity=jnp.asarray(1 / (mixture.mean_weights + 1e-9), float),
        )

    def _without_one(self, state: Approximation) -> Approximation | None:
        mixture = self._mixture(state)
        variance = np.asarray(self.ascent.usual_variance(state)) + 1e-30
        information = np.outer(np.sum(mixture.weights**2, axis=0, dtype=float), 1 / variance)
        is_last_common = mixture.is_common & ((mixture.on & mixture.is_common).sum() == 1)
        fewer = dropped(mixture, information, ~is_last_common)
        return None if fewer is None else self._state_of(fewer, state)

    def _without_the_dead(self, state: Approximation) -> Approximation:
        """Without the components that have switched off by themselves. They only slow the rest down."""
        mixture = self._mixture(state)
        shares = (mixture.weights / mixture.sizes[:, None]).max(axis=0) * mixture.bases.mean(axis=1)
        dead = mixture.on & (shares < DEAD * shares[mixture.is_common].max())
        return self._state_of(mixture._replace(on=mixture.on & ~dead), state) if dead.any() else state

    def _regrouped(self, state: Approximation) -> Approximation | None:
        mixture = regrouped(self._mixture(state))
        return None if mixture is None else self._state_of(mixture, state)

    def _pruned(self, now: Start) -> Start:
        """Drop one component after another, for as long as that raises the bound."""
        while fewer := self._without_one(now.state):
            trial = self.one_round(fewer)
            if trial.bound <= now.bound:
                trial = self.one_round(trial.state)
            if trial.bound < now.bound:
                break
            now = trial._replace(settled=now.settled)
        return now

    def run(self, state: Approximation) -> Start:
        for _ in range(FIRST_ROUNDS):
            state = self.one_round(state, learns_shapes=False).state
        self.rounds_left -= FIRST_ROUNDS
        now = self._settled(self.one_round(self._regrouped(state) or state), 10 * self.least_rise)
        if moved := self._regrouped(now.state):
            now = self._settled(self.one_round(moved), 10 * self.least_rise)
        for least_rise in (3 * self.least_rise, self.least_rise):
            now = self._pruned(self._settled(now, least_rise))
        return self._settled(now, self.least_rise) if self.rounds_left else now
