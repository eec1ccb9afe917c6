"""How to fit a table, as the estimator and the command both say it."""

from dataclasses import dataclass, fields
from typing import Any

from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.model.likelihoods.cellwise import NOISES, Cellwise
from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.model.weights_prior import PRESENCES
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.support.terms import PARAMETERS, Terms, current_terms

AUTO = "auto"
MAX_RESAMPLES = 10_000
METHOD_NAMES = SAMPLING, VARIATIONAL = "sampling", "variational"
# Chains can go on only under these settings. The others say how long they run.
FIXED = "components", "individual", "likelihood", "noise", "presence", "chains", "warmup", "seed"


@dataclass(frozen=True, eq=False)
class Settings:
    """`BayesianNMF` documents each of them."""

    components: int = 12
    individual: int = 0
    likelihood: str = AUTO
    noise: str = "shared"
    presence: str = AUTO
    method: str = AUTO
    priors: Priors | None = None
    chains: int = 4
    draws: int | str = AUTO
    warmup: int = 400
    seed: int = 0
    resamples: int | str = AUTO
    max_seconds: float | None = None
    max_sweeps: int | None = None

    @property
    def terms(self) -> Terms:
        return current_terms()

    def __post_init__(self) -> None:
        name = self.terms.name
        checks.count(name("components"), self.components, 0, checks.MAX_BASES)
        checks.count(name("individual"), self.individual, 0, checks.MAX_BASES)
        checks.choice("likelihood", self.likelihood, (AUTO, *LIKELIHOODS))
        checks.choice("noise", self.noise, NOISES)
        checks.choice("presence", self.presence, (AUTO, *PRESENCES))
        checks.choice("method", self.method, (AUTO, *METHOD_NAMES))
        checks.count("chains", self.chains, 1, checks.MAX_CHAINS)
        checks.draws(self.draws)
        checks.count(name("warmup"), self.warmup, 1, checks.MAX_SWEEPS)
        checks.count(name("seed"), self.seed, 0, 2**32 - 1)
        if not (isinstance(self.resamples, str) and self.resamples == AUTO):
            checks.count('resamples, unless it is "auto",', self.resamples, 0, MAX_RESAMPLES)
        if self.max_seconds is not None:
            checks.amount("max_seconds", self.max_seconds, positive=True)
        if self.max_sweeps is not None:
            checks.count("max_sweeps", self.max_sweeps)
        if not isinstance(self.priors, Priors | None):
            raise InputError(f"priors must be a bgsnmf.Priors or None, not {self.priors!r}")
        if (asked := self.asked_likelihood) and not asked.has_noise_level and not self.shares_noise:
            raise InputError("Poisson counts have no noise level to set; use the negative binomial")

    @staticmethod
    def of_parameters(parameters: dict[str, Any]) -> "Settings":
        """From the estimator's parameters."""
        names = [each.name for each in fields(Settings)]
        return Settings(**{name: parameters[PARAMETERS.get(name, name)] for name in names})

    def as_parameters(self) -> dict[str, Any]:
        return {PARAMETERS.get(each.name, each.name): getattr(self, each.name) for each in fields(Settings)}

    @property
    def asked_likelihood(self) -> type[Cellwise] | None:
        """None leaves it to the data."""
        return LIKELIHOODS.get(self.likelihood)

    @property
    def shares_noise(self) -> bool:
        return self.noise == "shared"

    def check_has_components(self, has_known: bool) -> None:
        checks.count(self.terms.name("components"), self.components, 0 if has_known else 1, checks.MAX_BASES)
