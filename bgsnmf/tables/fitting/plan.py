"""One table with all that was decided about how to fit it, and what a method of fitting must offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.bayes.model.weights_prior import PRESENCES
from bgsnmf.bayes.reading.components import Posterior
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.bayes.running.soft_catalogue import Softening
from bgsnmf.support.errors import InputError
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.fitting.supervision import Supervision
from bgsnmf.tables.inputs.covariates import Covariates
from bgsnmf.tables.inputs.table import Table
from bgsnmf.tables.results.catalogue import Catalogue
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.shares import largest_first, with_shares_in

STORED_BYTES = 2**29  # of the draws of the factors


class Method(ABC):
    """A way to fit a table. `choices.METHODS` lists them."""

    name: ClassVar[str]
    is_approximate: ClassVar[bool]

    @abstractmethod
    def check(self, settings: Settings, table: Table, counts: bool) -> None:
        """Refuse what the method cannot do."""

    @abstractmethod
    def fit(self, plan: "Plan", supervision: Supervision) -> FittedTable:
        """The fit, with the verdict on its convergence."""


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    table: Table
    group: np.ndarray  # each sample's, as a number
    groups: list | None  # their labels
    covariates: Covariates | None
    known: list  # the labels of the known components
    catalogue: Catalogue
    likelihood: type[Cellwise]
    why_likelihood: str  # empty if it was given, or is only a first guess
    method: Method
    why_method: str  # empty if it was given
    model: ModelSettings
    units: np.ndarray  # (feature,): the model is of the table divided by these
    softening: Softening | None = None  # of the catalogue, once the chains have shown whether it fits

    @property
    def likelihood_is_a_guess(self) -> bool:
        return self.settings.asked_likelihood is None and not self.why_likelihood

    @property
    def standardised_covariates(self) -> np.ndarray:
        """(sample, covariate), which may have no columns."""
        return self.covariates.standardised(self.group) if self.covariates else np.empty((len(self.group), 0))

    @property
    def notes(self) -> list[str]:
        """What was decided for the user, and what all is conditional on."""
        notes = []
        if self.why_likelihood:
            notes.append(f"The likelihood is {self.likelihood.name}, as {self.why_likelihood}.")
        if self.why_method:
            notes.append(f"The method is {self.method.name}, as {self.why_method}.")
        if self.known:
            notes.append(f"All is conditional on the {len(self.known)} known components.")
        return notes

    def room(self, chains: int) -> int:
        """How many draws of each chain may be stored."""
        samples, features = self.table.shape
        groups = int(self.group.max()) + 1
        common = self.model.common * (samples + features)
        individual = self.model.individual * (samples + groups * features)
        room = STORED_BYTES // (4 * chains * (common + individual + features))
        if room < 1:
            limit = f"{STORED_BYTES >> 20} MB"
            raise InputError(
                f"one draw of each chain would pass the limit of {limit}; ask for fewer components"
            )
        return room

    def fitted(self, posterior: Posterior) -> FittedTable:
        """The result, before it is judged."""
        catalogue = self.catalogue
        if soft := self.softening:
            catalogue = catalogue._replace(spread=soft.spread, temperature=soft.temperature)
        return FittedTable(
            table=self.table,
            group=self.group,
            groups=self.groups,
            covariates=self.covariates,
            known=self.known,
            catalogue=catalogue,
            cells=self.likelihood(),
            units=self.units,
            posterior=largest_first(with_shares_in(self.units, posterior, self.group)),
            diagnostics=Diagnostics(Status.NOT_CHECKED, ()),
            method=self.method.name,
            is_approximate=self.method.is_approximate,
            presence=PRESENCES[self.model.presence],
            priors=self.model.priors,
            chains=len(posterior.log_likelihood),
        )
