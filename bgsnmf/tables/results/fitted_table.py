"""All that a fit of a table keeps, and what follows at once from its draws."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.bayes.model.likelihoods.cellwise import MEAN_FLOOR, Cellwise
from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.model.sample_sizes import SizeRule
from bgsnmf.bayes.model.weights_prior import Presence
from bgsnmf.bayes.reading.components import Components, Posterior, cosines
from bgsnmf.bayes.reading.diagnostics import Diagnostics
from bgsnmf.support.errors import InputError
from bgsnmf.support.terms import Terms
from bgsnmf.tables.inputs.covariates import Covariates
from bgsnmf.tables.inputs.labels import distinct
from bgsnmf.tables.inputs.table import Table
from bgsnmf.tables.results.catalogue import LEARNT, Catalogue
from bgsnmf.tables.results.checkpoint import Checkpoint

REPRODUCED = 0.9  # the cosine from which a resampled table holds a component
ALL = slice(None)
Draw = tuple[int, ...]  # (chain, draw)


class Answer(NamedTuple):
    """What differs between the answers of one fit. `FittedTable` has the same fields."""

    posterior: Posterior
    diagnostics: Diagnostics
    chains: int
    sweeps: int | None


class Block(NamedTuple):
    """Some rows and columns of the fitted table."""

    rows: Any
    columns: Any
    table: Table


class CellModel(NamedTuple):
    """What one draw says of some cells, in the model's units."""

    likelihood: Cellwise
    mean: np.ndarray
    precision: np.ndarray

    def simulated(self, rng: np.random.Generator) -> np.ndarray:
        return self.likelihood.variates(rng, self.mean, self.precision)

    @property
    def residual_variance(self) -> np.ndarray:
        """By which residuals are compared. Counts get a floor, or the rare ones would rule alone."""
        return (
            self.likelihood.variance(self.mean.astype(float), self.precision) + 0.5 * self.likelihood.counts
        )


@dataclass(frozen=True, eq=False)
class FittedTable:
    """The posterior is of the table divided by `units`. Its weights are in the table's order of rows.

    Where there are several answers, `posterior` is the best one's, and `diagnostics` are of them all.
    """

    table: Table
    group: np.ndarray  # each sample's, as a number
    groups: list | None  # their labels
    covariates: Covariates | None
    known: list  # the labels of the known components, which are the first of the common ones
    catalogue: Catalogue
    cells: Cellwise  # the likelihood, for its name and its formulas
    units: np.ndarray  # (feature,)
    posterior: Posterior
    diagnostics: Diagnostics
    method: str  # its name
    is_approximate: bool  # whether the draws are of an approximation, and not of chains
    presence: Presence
    priors: Priors
    chains: int  # of the best answer, or its variational starts
    sweeps: int | None = None  # of each of those, after the warm-up
    other_answers: tuple[Answer, ...] = ()
    conditional: Diagnostics | None = None  # of the best answer alone, if there are others
    checkpoint: Checkpoint | None = None
    stopped_after: int | None = None  # the `max_sweeps` that repeats a fit which a limit stopped

    @property
    def of_best_answer(self) -> Diagnostics:
        return self.conditional or self.diagnostics

    def judged(self, diagnostics: Diagnostics) -> "FittedTable":
        return replace(self, diagnostics=diagnostics)

    def noting(self, *notes: str) -> "FittedTable":
        """With more notes, which also hold for the best answer alone."""
        conditional = self.conditional and self.conditional.noting(*notes)
        return replace(self, diagnostics=self.diagnostics.noting(*notes), conditional=conditional)

    def chains_to_go_on(self, terms: Terms) -> Checkpoint:
        if self.checkpoint is None:
            cause = "is of an earlier release, or one answer of several"
            cause = "is variational" if self.is_approximate else cause
            raise InputError(
                f"the fit holds no chains and cannot go on, as it {cause}; {terms.start_anew} starts anew"
            )
        return self.checkpoint

    @property
    def answer(self) -> Answer:
        return Answer(*(getattr(self, name) for name in Answer._fields))

    @property
    def log_likelihood(self) -> np.ndarray:
        """(chain, draw), in the table's units. An approximation has its bound."""
        return self.posterior.log_likelihood - self.table.observed @ np.log(self.units)

    @property
    def is_fitted(self) -> np.ndarray:
        """For each sample. Empty ones are left out, unless there are no others."""
        return ~self.table.is_empty | self.table.is_empty.all()

    @cached_property
    def size_rule(self) -> SizeRule:
        values = self.table.values
        return SizeRule.of(values if self.is_fitted.all() else values[self.is_fitted], self.units)

    @property
    def size(self) -> tuple[int, ...]:
        """Chains and stored draws."""
        return self.posterior.log_likelihood.shape

    @property
    def count_probabilities(self) -> dict[int, float]:
        """The posterior probability of each number of common components. An approximation has none."""
        values, counts = np.unique(self.posterior.common.on.sum(axis=2), return_counts=True)
        if self.is_approximate:
            return dict.fromkeys(values.tolist(), np.nan)
        return dict(zip(values.tolist(), (counts / counts.sum()).tolist(), strict=True))

    @property
    def listed(self) -> np.ndarray:
        """The common components that stayed on, and then the other known ones."""
        kept = self.posterior.common.kept
        return np.concatenate([kept, np.setdiff1d(np.arange(len(self.known)), kept)])

    @property
    def listed_names(self) -> list[str]:
        """A learnt component is numbered by its place, unless a known one has that name."""
        known, names = distinct(list(map(str, self.known))), list[str]()
        for place, k in enumerate(self.listed):
            numbered = (f"component{number}" for number in itertools.count(place))
            is_known = k < len(known)
            names.append(known[k] if is_known else next(x for x in numbered if x not in known + names))
        return names

    @property
    def names(self) -> list[str]:
        """Of the common components that stayed on."""
        return self.listed_names[: len(self.posterior.common.kept)]

    @property
    def individual_names(self) -> list[str]:
        """Of the individual components that stayed on, group by group."""
        pairs = zip(self.groups or [], self.posterior.individual, strict=False)
        return [f"{label} {k}" for label, own in pairs for k in range(len(own.kept))]

    @property
    def resamples(self) -> int:
        bagged = self.posterior.common.bagged
        return len(bagged.on) if bagged else 0

    def check_is_bagged(self) -> None:
        """Known components alone have nothing that resamples could change."""
        if self.is_approximate:
            raise InputError("the variational method has no bagged intervals; use method='sampling'")
        has_learnt = self.individual_names or (self.posterior.common.kept >= len(self.known)).any()
        if has_learnt and not self.resamples:
            raise InputError(
                "there are no bagged intervals, as no resamples were made for this answer. They are made for "
                "the best answer of a fit that was not stopped. For a short fit, set resamples=100"
            )

    def profiles(self, found: Components, bagged: bool = False) -> np.ndarray:
        """The draws of the components that stayed on, in the table's units. Each sums to one.

        The bagged ones come as one chain.
        """
        draws = (found.bagged.profiles[None] if bagged and found.bagged else found.profiles)[:, :, found.kept]
        if np.ptp(self.units) > 0:
            draws = draws * self.units
            draws /= draws.sum(axis=3, keepdims=True)
        return self.catalogue.reported(draws, self.known_rows(found))

    def known_rows(self, found: Components) -> np.ndarray:
        """For each component that stayed on, its row in the catalogue, or LEARNT."""
        is_known = (found.kept < len(self.known)) & (found is self.posterior.common)
        return np.where(is_known, found.kept, LEARNT)

    def fitted_profiles(self, found: Components) -> np.ndarray:
        """The means as the table sees them: with the opportunities, and with any deviation from an entry."""
        rows = found.profiles.mean(axis=(0, 1), dtype=float)[found.kept] * self.units
        return rows / rows.sum(axis=1, keepdims=True)

    def mean_profiles(self, found: Components) -> np.ndarray:
        return self.catalogue.reported(self.fitted_profiles(found), self.known_rows(found))

    def moved(self, found: Components) -> np.ndarray:
        """One less the cosine of each component with its entry, in the table's terms. NaN if it is learnt."""
        rows = self.known_rows(found)
        moved = np.where(rows == LEARNT, np.nan, 0.0)
        if self.catalogue.spread:
            pairs = self.fitted_profiles(found)[rows != LEARNT], self.catalogue.as_seen[rows[rows != LEARNT]]
            moved[rows != LEARNT] = 1 - cosines(*pairs).diagonal().clip(0, 1)
        return moved

    def all_mean_profiles(self) -> np.ndarray:
        """Of the common components that stayed on, and then of the individual ones."""
        return np.vstack([self.mean_profiles(each) for each in self.posterior.sets])

    def profile_interval(
        self, found: Components, level: float, bagged: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        return shortest_interval(self.profiles(found, bagged).astype(float), level)

    def all_profile_intervals(self, level: float, bagged: bool) -> np.ndarray:
        """(low and high, component, feature), in the order of `all_mean_profiles`."""
        return np.concatenate([self.profile_interval(x, level, bagged) for x in self.posterior.sets], axis=1)

    def reproducibility(self, found: Components) -> np.ndarray:
        """For each component that stayed on, the share of the resamples that hold it."""
        if not found.bagged:
            return np.full(len(found.kept), np.nan)
        alike = cosines(self.profiles(found, bagged=True)[0, :, :, None], self.mean_profiles(found)[:, None])
        return (found.bagged.on[:, found.kept] & (alike[..., 0, 0] >= REPRODUCED)).mean(axis=0)

    def widening(self, found: Components) -> np.ndarray:
        """The bagged standard deviation over the posterior's, for each component's median entry.

        A known component has NaN.
        """
        plain, bagged = (self.profiles(found, x).std(axis=(0, 1), dtype=float) for x in (False, True))
        can_compare = (self.known_rows(found) == LEARNT) & (plain > 0).all(axis=1) & (self.resamples > 1)
        return np.median(bagged / np.where(can_compare[:, None], plain, np.nan), axis=1)

    def individual_weights(self) -> np.ndarray:
        """(chain, draw, sample, individual component), in the table's units. It is zero outside its group."""
        blocks = []
        for group, own in enumerate(self.posterior.individual):
            blocks.append(np.zeros((*self.size, len(self.group), len(own.kept)), np.float32))
            blocks[-1][:, :, self.group == group] = self.weights(own, own.kept).swapaxes(2, 3)
        return np.concatenate(blocks, axis=3)

    def weights(self, found: Components, chosen: np.ndarray) -> np.ndarray:
        """The draws of some components' weights, in the table's units."""
        masses = found.profiles[:, :, chosen] @ self.units if np.ptp(self.units) > 0 else self.units[:1]
        return found.weights[:, :, chosen] * masses[..., None]

    def spread(self, count: int) -> list[Draw]:
        """So many draws, evenly spaced."""
        places = np.linspace(0, np.prod(self.size) - 1, count).round().astype(int)
        return list(zip(*np.unravel_index(places, self.size), strict=True))

    @cached_property
    def place_in_group(self) -> np.ndarray:
        starts = np.cumsum(np.bincount(self.group)) - np.bincount(self.group)
        return np.argsort(np.argsort(self.group, kind="stable")) - starts[self.group]

    def mean(self, draw: Draw, rows: Any = ALL, columns: Any = ALL) -> np.ndarray:
        """(sample, feature) under one draw, in the model's units."""
        common, group = self.posterior.common, self.group[rows]
        mean = common.weights[draw][:, rows].T @ common.profiles[draw][:, columns]
        for number, own in enumerate(self.posterior.individual):
            if own.on.size:
                members = self.place_in_group[rows][group == number]
                mean[group == number] += own.weights[draw][:, members].T @ own.profiles[draw][:, columns]
        return mean + np.float32(MEAN_FLOOR)

    def cells_at(self, draw: Draw | None = None) -> Cellwise:
        """The likelihood, with the form that its noise has under one draw or at the mean."""
        form = self.posterior.noise_form.items()
        return self.cells.given({site: x.mean() if draw is None else x[draw] for site, x in form})

    def precision_for(
        self, table: Table, group: np.ndarray | None, draw: Draw | None = None, columns: Any = ALL
    ) -> np.ndarray:
        """Of each cell of any table, under one draw or at the mean. `table` holds just these columns."""
        tau = self.posterior.noise_precision
        tau = tau.mean(axis=(0, 1)) if draw is None else tau[draw]
        tau = tau[:, columns] if tau.shape[1] > 1 else tau
        tau = tau.mean(axis=0) if group is None or len(tau) == 1 else tau[group]
        if table.uncertainty is not None:
            tau = tau * (self.units[columns] / table.uncertainty) ** 2
        return np.broadcast_to(tau, table.shape)

    def block(self, most: int | None = None) -> Block:
        """The whole table, or a fixed random part of what was fitted with at most so many cells."""
        if most is None:
            return Block(ALL, ALL, self.table)
        rng = np.random.default_rng(0)
        filled = np.flatnonzero(self.is_fitted)
        samples, features = len(filled), self.table.shape[1]
        width = min(features, max(int(most**0.5), most // samples))
        rows = filled[np.sort(rng.choice(samples, min(samples, most // width), replace=False))]
        columns = np.sort(rng.choice(features, width, replace=False))
        return Block(rows, columns, self.table.part(rows, columns).dense())

    def cell_model(self, block: Block, draw: Draw) -> CellModel:
        rows, columns, table = block
        precision = self.precision_for(table, self.group[rows], draw, columns)
        return CellModel(self.cells_at(draw), self.mean(draw, rows, columns), precision)


def shortest_interval(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Of (chain, draw, ...) on [0, ∞). Where the density is highest at zero, the interval starts there."""
    ordered = np.sort(draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:]), axis=0)
    ordered = np.concatenate([np.zeros_like(ordered[:1]), ordered])
    inside = min(int(np.ceil(level * len(ordered))), len(ordered) - 1)
    widths = ordered[inside:] - ordered[:-inside]
    # Among the draws nearest zero the widths differ by chance alone, so a gain of under 1 % is none.
    first = np.where(widths[0] <= 1.01 * widths.min(axis=0), 0, widths.argmin(axis=0))[None]
    low, high = (np.take_along_axis(ordered, at, 0)[0] for at in (first, first + inside))
    return np.where(ordered[1] == ordered[-1], high, low), high
