"""`bgsnmf.model`: its arguments, the factors that it returns, and how a sampler hears of a call to it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.model.layout import cut, rows_of_groups
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, end_to_end
from bgsnmf.numpyro_api.sites import Sampled, sample_sites
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.tables.fitting.layout import held_bases
from bgsnmf.tables.inputs.companions import as_catalogue, read_groups
from bgsnmf.tables.inputs.labels import is_default, order_of
from bgsnmf.tables.inputs.table import Table

USUAL_COMMON = 5


class Factors(NamedTuple):
    """The common components, the known ones first. Neither array depends on the free scale of a basis."""

    components: Array  # (component, feature): each sums to one
    weights: Array  # (component, sample), in the data's units


class Call(NamedTuple):
    """What one call of `model` is about."""

    problem: Problem
    places: Any  # of the samples, among the problem's frames laid end to end
    labels: Table  # of X's samples and features. It has no values.
    known: list  # the labels of those components
    sampled: dict[str, Sampled]  # it fills as the call goes on

    def factors(self, state: State) -> Factors:
        likelihood = self.problem.likelihood
        if self.problem.settings.has_spikes:
            state = state | likelihood.effective_factors(self.problem, state)
        bases, weights = likelihood.expanded(state, "common")
        mass = bases.sum(axis=(1, 2))[:, None]
        return Factors(bases.sum(axis=1) / mass, end_to_end(weights)[:, self.places] * mass)


_LISTENER: ContextVar[Callable[[Call], None]] = ContextVar("listener", default=lambda call: None)


@contextmanager
def listening(listener: Callable[[Call], None]) -> Iterator[None]:
    """The listener is told of each call of `model`, before that samples anything."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def _labels_of(X: Any, samples: int, features: int) -> Table:
    frame = X.to_pandas() if hasattr(X, "coords") and X.ndim == 2 else X
    labels = (frame.columns.tolist(), frame.index.tolist()) if hasattr(frame, "iloc") else ()
    return Table(np.broadcast_to(0.0, (samples, features)), *labels)


def _in_groups(problem: Problem, group: np.ndarray) -> tuple[Problem, np.ndarray]:
    """From a table in one segment, one with a segment for each group. Also return the samples' places."""
    rows = rows_of_groups(group, np.bincount(group).max())[0]
    cells = problem.likelihood
    cells = replace(cells, seen=cut(cells.seen[0], rows, False), sizes=cut(cells.sizes[0], rows, 1))
    grouped = replace(
        problem, data=cut(problem.data[0], rows), valid=jnp.asarray(rows >= 0, float), likelihood=cells
    )
    return grouped, np.argsort(rows.ravel())[-len(group) :]


def _scaled(call: Call, scale: Any) -> Problem:
    problem, samples = call.problem, call.labels.samples
    if hasattr(scale, "iloc") and not is_default(samples) and not is_default(given := scale.T.index.tolist()):
        order = order_of(given, samples or [], "the samples of weight_scale", "X")
        scale = scale if order is None else scale.T.iloc[order].T
    scale = np.asarray(scale) if hasattr(scale, "iloc") else scale
    shape = (problem.settings.common, len(call.places))
    if not isinstance(scale, jax.core.Tracer) and (np.asarray(scale) < 0).any():
        raise InputError("weight_scale must be above zero")
    try:
        scale = jnp.broadcast_to(jnp.asarray(scale, float), shape)
    except ValueError:
        cause = f"weight_scale must broadcast to (components, samples), which is {shape}"
        raise InputError(f"{cause}, but its shape is {jnp.shape(scale)}") from None
    in_frames = jnp.ones((problem.valid.size, shape[0])).at[call.places].set(scale.T)
    return replace(problem, weight_scale=in_frames.reshape(*problem.valid.shape, -1))


def _call(X: Any, known: Any, groups: Any, settings: dict[str, Any]) -> Call:
    for name, given in {"known": known, "groups": groups, "priors": settings.get("priors")}.items():
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
            raise InputError(f"{name} must be constant, and cannot be traced or depend on a sampled site")
    is_table = settings.get("likelihood") is not None and np.ndim(X) == 2
    if (known is not None or groups is not None) and not is_table:
        raise InputError(
            "known and groups belong to a table's model, so they need a likelihood and a matrix X"
        )
    if groups is not None and settings.setdefault("segment_frames", np.shape(X)[1]) != np.shape(X)[1]:
        raise InputError("give groups or segment_frames, not both: each group is a segment")
    catalogue = None
    if known is not None:
        catalogue = as_catalogue("known", known, _labels_of(X, *np.shape(X)[::-1]))
        settings["common"] = (
            checks.count("common", settings.get("common", USUAL_COMMON), 0) + catalogue.shape[0]
        )
    problem = Problem.of(X, **settings)
    if not isinstance(X, Problem):
        places = np.arange(np.prod(np.shape(X)) // np.shape(X)[-2])
    else:  # the padding of a traced problem cannot be left out
        places = np.arange(X.valid.size) if isinstance(X.valid, jax.core.Tracer) else np.flatnonzero(X.valid)
    labels = _labels_of(X, len(places), problem.data.shape[2])
    if groups is not None:
        problem, places = _in_groups(problem, read_groups(groups, labels)[0])
    if catalogue:
        problem = replace(problem, held={"common": held_bases(catalogue.values)[:, None]})
    return Call(problem, places, labels, catalogue.row_labels if catalogue else [], {})


def model(
    X: Any,
    *,
    data_shape: tuple[int, ...] | None = None,
    weight_scale: Any = None,
    known: Any = None,
    groups: Any = None,
    **settings: Any,
) -> Factors:
    """BGS-NMF: each segment is common bases · weights + its own bases · weights, with noise.

    The site "X" has the shape of X, with one observation for each cell. If cells are missing, it is flat
    and holds only the others, in the order of ``X[~missing]``.

    Parameters
    ----------
    X : array, DataFrame, Problem or None
        Non-negative (features, frames) or (segments, features, frames). The default priors are broad:
        they allow a mean near one, but their own draws have a median level of about 20.
        With None, the data is drawn.
    data_shape : tuple of int, optional
        The shape of the data to draw, where X is None.
    weight_scale : array that broadcasts to (components, samples), optional
        A factor on the prior mean of each common weight. It may depend on sites of your own. In a table, that
        mean already follows each sample's size, so the factor acts on the component's share.
    known : table of shape (components, features), optional
        Components that are held exactly. They come first, and the `common` ones are learnt beside them.
    groups : labels of shape (samples,), optional
        Each group is a segment, with its own levels of the weights and its own individual bases.
    **settings
        `common` and `individual` are the numbers of bases (5 and 3), and `segment_frames` is the length
        of a segment (a quarter of the frames). `weights` is "lsm" or "laplace", and `priors` a `Priors`.

        `likelihood` is "poisson", "negative-binomial", "gaussian", "student" or "proportional". It gives the
        model that `BayesianNMF` samples, with X transposed: one segment, no individual bases, and
        `Priors.for_tables()`. `noise` and `presence` are then as in `BayesianNMF`.

    Returns
    -------
    Factors
        The common `components` (component, feature), which each sum to one, and their `weights` (component,
        sample) in the data's units.

    Examples
    --------
    >>> Predictive(model, num_samples=50)(key, None, data_shape=(20, 80))["X"]
    >>> MCMC(BGSGibbs(), num_warmup=400, num_samples=500).run(key, counts, common=4, likelihood="poisson")
    """
    if (X is None) == (data_shape is None):
        raise InputError(
            "X is missing: give X, or None and a data_shape"
            if X is None
            else "give X or data_shape, not both"
        )
    given = np.ones(data_shape) if data_shape is not None else X
    call = _call(given, known, groups, settings)
    if weight_scale is not None:
        call = call._replace(problem=_scaled(call, weight_scale))
    _LISTENER.get()(call)
    return call.factors(sample_sites(call.problem, given, call.places, X is not None, call.sampled))
