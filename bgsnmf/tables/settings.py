"""The estimator's arguments, checked, and what "auto" means for a given table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.model.likelihoods.cellwise import NOISES
from bgsnmf.bayes.model.settings import ModelSettings, Priors
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.tables.choice import by_spread, why_not_counts
from bgsnmf.tables.layout import Layout, lay_out, units_of
from bgsnmf.tables.table import Table, as_catalogue

STORED_BYTES = 2**29  # of the draws of the factors
MAX_SAMPLED_CELLS = 20_000_000
# A leapfrog step costs 1 + components / 16 for each cell. Up to this cost, sampling takes minutes.
MOST_SAMPLED_WORK = 6e6


@dataclass(frozen=True, eq=False)
class Settings:
    n_components: int
    n_individual: int
    likelihood: str
    noise: str
    known: Any
    presence: str
    method: str
    priors: Priors | None
    chains: int
    draws: int | str
    warmup: int
    seed: int

    def __post_init__(self) -> None:
        checks.count("n_components", self.n_components, int(self.known is None), checks.MAX_BASES)
        checks.count("n_individual", self.n_individual, 0, checks.MAX_BASES)
        checks.choice("likelihood", self.likelihood, ("auto", *LIKELIHOODS))
        checks.choice("noise", self.noise, NOISES)
        checks.choice("presence", self.presence, ("auto", "table", "sample"))
        checks.choice("method", self.method, ("auto", "sampling", "variational"))
        checks.count("chains", self.chains, 1, checks.MAX_CHAINS)
        checks.draws(self.draws)
        checks.count("warmup", self.warmup, 1, checks.MAX_SWEEPS)
        if not isinstance(self.priors, Priors | None):
            raise InputError(f"priors must be a bgsnmf.Priors or None, not {self.priors!r}")
        if self.likelihood == "poisson" and self.noise != "shared":
            raise InputError("Poisson counts have no noise level to set; use the negative binomial")

    def _only_sampled(self, table: Table, counts: bool) -> str:
        """What was asked for that the variational method cannot do. The text is empty if there is nothing."""
        asked = {
            f"likelihood={self.likelihood!r}": self.likelihood in ("negative-binomial", "student"),
            "uncertainty": table.uncertainty is not None,
            "presence='sample'": self.presence == "sample",
            f"noise={self.noise!r}": self.noise == "group" or (counts and self.noise == "feature"),
        }
        return " or ".join(name for name, is_asked in asked.items() if is_asked)

    def _method(self, table: Table, components: int, counts: bool) -> tuple[str, str]:
        cells, only_sampled = table.shape[0] * table.shape[1], self._only_sampled(table, counts)
        size = f"{table.shape[0]:,} × {table.shape[1]:,} cells"
        # A catalogue is fitted sample by sample, so the time only grows in proportion.
        quick = cells * (1 + components / 16) <= MOST_SAMPLED_WORK or (
            self.known is not None and not self.n_components
        )
        if self.method == "variational" and only_sampled:
            raise InputError(f"method='variational' does not support {only_sampled}; use method='sampling'")
        if (self.method == "sampling" or only_sampled) and cells > MAX_SAMPLED_CELLS:
            raise InputError(
                f"X has {size}, over the limit of {MAX_SAMPLED_CELLS:,} for sampling; use "
                "method='variational'"
                + f" without {only_sampled}" * bool(only_sampled)
                + ", or keep the features that vary most"
            )
        if self.method != "auto":
            return self.method, ""
        if only_sampled or (quick and cells <= MAX_SAMPLED_CELLS):
            why = f"{only_sampled} needs that" if only_sampled else f"{size} are few enough"
            return "sampling", f"The method is sampling, as {why}."
        return "variational", f"The method is variational, as sampling {size} would take too long."

    def plan(self, table: Table, group: np.ndarray, groups: list | None) -> "Plan":
        if groups is None and (self.n_individual or self.noise == "group"):
            raise InputError("n_individual and noise='group' need groups: call fit(X, groups=labels)")
        if np.count_nonzero(np.isnan(table.stored)) == table.shape[0] * table.shape[1]:
            raise InputError("every cell of X is missing")
        table.check_not_centred()
        known = (
            Table(np.empty((0, table.shape[1])), [])
            if self.known is None
            else as_catalogue("known", self.known, table)
        )
        likelihood, why, components = self.likelihood, "", len(known.values) + self.n_components
        if likelihood == "auto" and (why := why_not_counts(table)):
            likelihood = "gaussian"
        counts = likelihood == "auto" or LIKELIHOODS[likelihood].counts
        table.check_for(likelihood, counts)
        method, why_method = self._method(table, components + self.n_individual, counts)
        table = table.dense() if method == "sampling" else table
        if likelihood == "auto" and method == "variational":
            likelihood, why = "poisson", "the table holds counts"
        elif likelihood == "auto":
            # A catalogue alone is quickly fitted, and is rarely exact, so its dispersion is simply sampled.
            rank = components + self.n_individual * (int(group.max()) + 1)
            likelihood, why = by_spread(table.values, rank * bool(self.n_components), self.seed)
            if likelihood == "poisson" and self.noise != "shared":
                likelihood, why = (
                    "negative-binomial",
                    "the table holds counts, and noise levels were asked for",
                )
        presence = self.presence
        if presence == "auto":
            by_sample = LIKELIHOODS[likelihood].counts and len(known.values) and method == "sampling"
            presence = "sample" if by_sample else "table"
        weights = "laplace" if presence == "sample" else "lsm"
        model = ModelSettings(
            components, self.n_individual, weights, self.priors or Priors.for_tables(), presence=presence
        )
        units = units_of(table, likelihood, self.noise)
        return Plan(self, table, group, groups, known, likelihood, why, method, why_method, model, units)


@dataclass(frozen=True, eq=False)
class Plan:
    """One table, with all that was decided about how to fit it."""

    settings: Settings
    table: Table
    group: np.ndarray  # each sample's, as a number
    groups: list | None  # their labels
    known: Table
    likelihood: str
    why_likelihood: str  # empty if it was given, or is only a first guess
    method: str
    why_method: str
    model: ModelSettings
    units: np.ndarray

    def with_likelihood(self, name: str, why: str) -> "Plan":
        return replace(self, likelihood=name, why_likelihood=why)

    def layout(self) -> Layout:
        known = self.known.values / self.units
        return lay_out(
            self.table.dense(),
            self.units,
            self.group,
            self.likelihood,
            self.settings.noise,
            self.model,
            known,
        )

    def room(self, chains: int) -> int:
        """How many draws of each chain may be stored."""
        (samples, features), groups = self.table.shape, int(self.group.max()) + 1
        each = self.model.common * (samples + features) + self.model.individual * (
            samples + groups * features
        )
        room = STORED_BYTES // (4 * chains * (each + features))
        if room < 1:
            raise InputError(
                f"one draw of each chain would pass the limit of {STORED_BYTES >> 20} MB; ask for "
                "fewer components"
            )
        return room
