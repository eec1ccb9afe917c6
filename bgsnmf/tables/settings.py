"""The estimator's arguments, checked, and the fit that they describe."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bgsnmf.bayes.components import Reader
from bgsnmf.bayes.likelihoods.cellwise import NOISES
from bgsnmf.bayes.piloted import Plan, Sampler
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.tables.choice import choose_likelihood
from bgsnmf.tables.fitted import Fitted
from bgsnmf.tables.layout import LIKELIHOODS, Layout, lay_out
from bgsnmf.tables.table import Table, read_table
from bgsnmf.tables.verdict import has_converged, verdict

STORED_BYTES = 2**29  # of the draws of the factors
AUTO_DRAWS = 500  # stored for each chain, at most


@dataclass(frozen=True, eq=False)
class Settings:
    n_components: int
    n_individual: int
    likelihood: str
    noise: str
    known: Any
    chains: int
    draws: int | str
    warmup: int
    seed: int

    def __post_init__(self) -> None:
        checks.count("n_components", self.n_components, int(self.known is None), checks.MAX_BASES)
        checks.count("n_individual", self.n_individual, 0, checks.MAX_BASES)
        checks.choice("likelihood", self.likelihood, ("auto", *LIKELIHOODS))
        checks.choice("noise", self.noise, NOISES)
        checks.count("chains", self.chains, 1, checks.MAX_CHAINS)
        checks.draws(self.draws)
        checks.count("warmup", self.warmup, 1, checks.MAX_SWEEPS)
        if self.likelihood == "poisson" and self.noise != "shared":
            raise InputError("Poisson counts have no noise level to set; use the negative binomial")

    def known_table(self, table: Table) -> Table:
        if self.known is None:
            return Table(np.empty((0, table.values.shape[1])))
        known = read_table("known", self.known).with_features(
            "known", table.features, table.values.shape[1], "X"
        )
        if np.isnan(known.values).any():
            raise InputError(f"known must be complete, but holds {known.place(np.isnan(known.values))}")
        if not known.values.any(axis=1).all():
            row = int(known.values.any(axis=1).argmin())
            raise InputError(f"known is all zeros in row {known.samples[row] if known.samples else row!r}")
        return known

    def prepared(self, table: Table, group: np.ndarray, grouped: bool) -> tuple[Layout, Table, str, str]:
        """The layout, the known components, the likelihood, and a sentence on why, if it was chosen."""
        if not grouped and (self.n_individual or self.noise == "group"):
            raise InputError("n_individual and noise='group' need groups: call fit(X, groups=labels)")
        if np.isnan(table.values).all():
            raise InputError("every cell of X is missing")
        known, likelihood, why = self.known_table(table), self.likelihood, ""
        if likelihood == "auto":
            rank = len(known.values) + self.n_components + self.n_individual * (int(group.max()) + 1)
            likelihood, why = choose_likelihood(table.values, rank, self.seed)
            if likelihood == "poisson" and self.noise != "shared":
                likelihood, why = "negative-binomial", f"{why}, and noise levels were asked for"
            why = f" The likelihood is {likelihood}, as {why}."
        if LIKELIHOODS[likelihood].counts and table.fractions.any():
            raise InputError(
                f"the {likelihood} likelihood needs whole numbers, but X holds the "
                f"fraction {table.place(table.fractions)}"
            )
        layout = lay_out(
            table.values, group, likelihood, self.noise, self.n_components, self.n_individual, known.values
        )
        return layout, known, likelihood, why

    def _plan(self, layout: Layout) -> Plan:
        problem = layout.problem
        rows, features = len(layout.order), problem.data.shape[2]
        each = problem.settings.common * (rows + features) + self.n_individual * (
            rows + problem.groups * features
        )
        room = STORED_BYTES // (4 * self.chains * (each + features))
        if room < 1:
            raise InputError(
                f"one draw of each chain would pass the limit of {STORED_BYTES >> 20} MB; "
                "ask for fewer components"
            )
        if isinstance(self.draws, str):
            return Plan(self.chains, self.warmup, None, max(min(room, AUTO_DRAWS) - 1, 1))
        return Plan(self.chains, self.warmup, self.draws, room)

    def fit(
        self, table: Table, group: np.ndarray, groups: list | None, progress: Callable[[str, float], None]
    ) -> Fitted:
        layout, known, likelihood, why = self.prepared(table, group, groups is not None)
        reader = Reader(layout.problem, table.values.shape[1])
        sampler = Sampler(layout.problem, reader, self._plan(layout), progress)
        run = sampler.run(jax.random.key(self.seed), has_converged)
        found, common = verdict(run), run.posterior.common
        posterior = run.posterior._replace(
            common=common._replace(weights=common.weights[..., layout.order.argsort()])
        )
        labels = (
            known.samples
            if known.samples and known.samples != list(range(len(known.values)))
            else [f"known{k}" for k in range(len(known.values))]
        )
        given = f" All is conditional on the {len(labels)} known components." * bool(labels)
        diagnostics = replace(found, verdict=found.verdict + why + given)
        return Fitted(table, group, groups, labels, likelihood, layout.unit, posterior, diagnostics)
