"""The sizes of a BGS-NMF model, and which priors it has."""

from dataclasses import dataclass, field
from typing import Any

from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.model.weights_prior import PRESENCES, SPARSITIES, Sparsity
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError


@dataclass(frozen=True)
class ModelSettings:
    """How many bases each subspace has, and their priors."""

    common: int = 5
    individual: int = 3
    weights: str = "lsm"
    priors: Priors = field(default_factory=Priors)
    further: tuple[tuple[str, int], ...] = ()  # the names and sizes of more shared subspaces, if it is shaped
    presence: str = "table"

    def __post_init__(self) -> None:
        checks.count("common", self.common, 0, checks.MAX_BASES)
        checks.count("individual", self.individual, 0, checks.MAX_BASES)
        if self.common + self.individual == 0:
            raise InputError("common and individual cannot both be 0")
        checks.choice("weights", self.weights, SPARSITIES)
        checks.choice("presence", self.presence, PRESENCES)
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors must be a bgsnmf.Priors, not {self.priors!r}")

    @classmethod
    def for_tables(cls, presence: str = "table", **changes: Any) -> "ModelSettings":
        """The model of `BayesianNMF`, with any setting changed."""
        weights = PRESENCES[checks.choice("presence", presence, PRESENCES)].weights
        usual: dict[str, Any] = {"individual": 0, "priors": Priors.for_tables(), "weights": weights}
        return cls(presence=presence, **usual | changes)

    @property
    def sizes(self) -> dict[str, int]:
        """The number of bases in each subspace."""
        return {"common": self.common, "individual": self.individual} | dict(self.further)

    @property
    def sparsity(self) -> Sparsity:
        return SPARSITIES[self.weights]

    @property
    def has_spikes(self) -> bool:
        return PRESENCES[self.presence].has_spikes

    @property
    def learns_weight_shape(self) -> bool:
        """In a table. With spikes, it is the prevalence that says how evenly the samples hold a component."""
        return self.priors.weight_shape is not None and not self.has_spikes
