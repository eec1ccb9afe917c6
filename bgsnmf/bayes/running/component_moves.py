"""Moves that drop and regroup the components of a point fit. Chains and variational starts share them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import BASES, WEIGHTS, State
from bgsnmf.bayes.reading.summaries import Arrays

CONFINED = 0.8  # of a common component's use. With so much in one group, it is not shared.
FIRST_USE = 0.3  # of its use in its own group: what the other groups get of a component that becomes common


class Mixture(NamedTuple):
    """A point fit with all its components side by side: the common ones, and then those of each group."""

    bases: np.ndarray  # (component, feature)
    weights: np.ndarray  # (sample, component): zero where the sample's group may not use the component
    on: np.ndarray  # (component,)
    allowed: np.ndarray  # (group, component)
    group: np.ndarray  # (sample,)
    sizes: np.ndarray  # (sample,): the prior mean of a sample's weights is proportional to this
    held: int  # the first so many bases cannot change

    @property
    def is_common(self) -> np.ndarray:
        return np.all(self.allowed, axis=0)

    @property
    def is_free(self) -> np.ndarray:
        return np.arange(len(self.bases)) >= self.held

    @property
    def mean_weights(self) -> np.ndarray:
        """(group, component): the mean weight, over the size of its sample."""
        totals = np.zeros(self.allowed.shape)
        np.add.at(totals, self.group, self.weights / self.sizes[:, None])
        return totals / np.maximum(np.bincount(self.group, minlength=len(totals)), 1)[:, None]

    def copy(self) -> "Mixture":
        return self._replace(bases=self.bases.copy(), weights=self.weights.copy(), on=self.on.copy())


def allowed_components(groups: int, common: int, individual: int) -> np.ndarray:
    """`Mixture.allowed`, where each group has so many components of its own."""
    own = np.repeat(np.eye(groups, dtype=bool), individual, axis=1)
    return np.hstack([np.ones((groups, common), bool), own])


def mixture_of(problem: Problem, factors: State | Arrays) -> Mixture:
    """The factors of a problem, with all components on. Padding is left out."""
    segments, frames = np.nonzero(np.asarray(problem.valid))
    group, settings = problem.segment_groups[segments], problem.settings
    allowed = allowed_components(problem.groups, settings.common, settings.individual)
    weights = np.zeros((len(group), allowed.shape[1]), np.float32)
    by_segment = np.concatenate([factors[site] for site in WEIGHTS], axis=1)
    weights[allowed[group]] = by_segment[segments, :, frames].ravel()
    bases = np.vstack([np.reshape(factors[site], (-1, problem.data.shape[2])) for site in BASES])
    sizes = 1 / np.asarray(problem.weight_profile("common"))[segments, 0, frames]
    return Mixture(
        bases, weights, np.ones(len(bases), bool), allowed, group, sizes, problem.held_count("common")
    )


def factors_of(problem: Problem, mixture: Mixture) -> Arrays:
    """Undo `mixture_of`."""
    segments, frames = np.nonzero(np.asarray(problem.valid))
    shapes, common = problem.site_shapes(), problem.settings.common
    weights = np.ones((len(problem.data), common + problem.settings.individual, problem.data.shape[1]))
    weights[segments, :, frames] = mixture.weights[mixture.allowed[mixture.group]].reshape(len(segments), -1)
    arrays = *np.split(mixture.bases, [common]), *np.split(weights, [common], axis=1)
    return {
        site: x.astype(np.float32).reshape(shapes[site])
        for site, x in zip(BASES + WEIGHTS, arrays, strict=True)
    }


def dropped(mixture: Mixture, information: np.ndarray, choices: np.ndarray, rank: int = 0) -> Mixture | None:
    """Without that one of the `choices` which the others can best replace, or the second best, and so on.

    The others take over its weights. `information` is that of the data about each entry of the bases.
    """
    replacements = []
    for k in np.flatnonzero(choices & mixture.on):
        can_serve = mixture.on & mixture.allowed[mixture.allowed[:, k]].all(axis=0)
        others = np.setdiff1d(np.flatnonzero(can_serve), k)
        if len(others):
            rows = mixture.bases * np.sqrt(information[k], dtype=float)
            shares, loss = nnls(rows[others].T, rows[k], maxiter=100 * len(others))
            replacements.append((loss, k, others, shares))
    if len(replacements) <= rank:
        return None
    _, k, others, shares = sorted(replacements, key=lambda each: each[0])[rank]
    mixture = mixture.copy()
    mixture.weights[:, others] += mixture.weights[:, k, None] * shares
    mixture.weights[:, k] = 0
    mixture.on[k] = False
    return mixture


def regrouped(mixture: Mixture) -> Mixture | None:
    """A common component that one group mostly uses changes places with a weaker one of that group's own.

    The model allows both, as each group has its own λ, but only the second reads as intended. Return None if
    there is no such component.
    """
    mixture, has_changed = mixture.copy(), False
    use = mixture.mean_weights * mixture.bases.sum(axis=1) * mixture.on
    for k in np.argsort(-use.max(axis=0), kind="stable"):
        owner = use[:, k].argmax()
        own = np.flatnonzero(mixture.allowed[owner] & ~mixture.is_common)
        if not (len(own) and mixture.is_common[k] and mixture.is_free[k]):
            continue
        weakest = own[use[owner, own].argmin()]
        if use[owner, k] <= max(CONFINED * use[:, k].sum(), use[owner, weakest], 1e-3 * use[owner].sum()):
            continue
        for array in (mixture.bases, mixture.weights.T, mixture.on, use.T):
            array[[k, weakest]] = array[[weakest, k]]
        outside = mixture.group != owner
        mixture.weights[outside, weakest] = 0
        mixture.weights[outside, k] = FIRST_USE * mixture.mean_weights[owner, k] * mixture.sizes[outside]
        has_changed = True
    return mixture if has_changed else None


def regrouped_factors(problem: Problem, factors: State | Arrays) -> Arrays | None:
    """`regrouped`, for the factors of a problem."""
    mixture = regrouped(mixture_of(problem, factors))
    return None if mixture is None else factors_of(problem, mixture)
