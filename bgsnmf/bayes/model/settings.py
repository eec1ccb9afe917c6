"""The sizes and priors of a BGS-NMF model."""

from dataclasses import dataclass, field, fields
from typing import Any

from bgsnmf.support import checks
from bgsnmf.support.errors import InputError

Pair = tuple[float, float]


@dataclass(frozen=True)
class Priors:
    """The top of the hierarchy. The defaults are broad for data whose mean is near one.

    A gamma prior is (shape, rate). A shifted one is (floor, rate), for floor + Exponential(rate). The
    floor is needed because, under a shape near zero, most of a gamma distribution lies below the
    smallest float32. `BayesianNMF` has other defaults, which `Priors.for_tables` gives.

    Parameters
    ----------
    common_shape, individual_shape : pair of float
        The shifted prior of α, the shape of a basis's entries.
    basis_rate : pair of float
        The gamma prior of β, the rate of a basis's entries.
    sparsity_shape : pair of float
        The shifted prior of γ, the shape of λ. The weights of a component have the rate λ.
    sparsity_rate : pair of float
        The gamma prior of δ, the rate of λ. It is the level of a component's weights.
    laplace_sparsity : pair of float
        The fixed (γ, δ) of Laplace weights, and of weights that may be absent from a sample.
    noise_precision : pair of float or None
        The gamma prior of the noise precision. None leaves it to the likelihood.
    lowest_level : float
        The prior of δ is cut off below this. Its shape may then be near zero without leaving float32.
    feature_shape : pair of float or None
        The shifted prior of κ. Each feature then has a rate ψ ~ Gamma(κ, κ), which multiplies β, so that
        the components can share a baseline. With None, all features are alike.
    prevalence : pair of float
        With `presence="sample"`, the beta prior of the share of a group's samples that hold a component.
    least_share : float
        With `presence="sample"`, the least share of a sample that a present component has.
    """

    common_shape: Pair = (0.2, 1.0)
    individual_shape: Pair = (0.2, 1.0)
    basis_rate: Pair = (1.0, 0.01)
    sparsity_shape: Pair = (0.2, 1.0)
    sparsity_rate: Pair = (1.0, 1.0)
    laplace_sparsity: Pair = (1.0, 1.0)
    noise_precision: Pair | None = (1.0, 0.001)
    lowest_level: float = 0.0
    feature_shape: Pair | None = None
    prevalence: Pair = (0.5, 2.0)
    least_share: float = 0.001

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            given = getattr(self, name)
            if name in ("lowest_level", "least_share"):
                vars(self)[name] = checks.amount(name, given)
            elif isinstance(given, tuple | list) and len(given) == 2:
                vars(self)[name] = tuple(checks.amount(name, value, positive=True) for value in given)
            elif given is not None or name not in ("noise_precision", "feature_shape"):
                raise InputError(f"the prior {name} must be a pair of numbers, not {given!r}")

    @classmethod
    def for_tables(cls, **changes: Any) -> "Priors":
        """The priors of `BayesianNMF`, with any of them changed.

        Bases have a mean near one, and their shape is at least Jeffreys' ½. A component's level δ is
        nearly uniform in its logarithm, from 1e-18 up to the level of the data. Over most of that range
        the component is off.

        Examples
        --------
        >>> BayesianNMF(priors=Priors.for_tables(common_shape=(1, 1)))
        """
        usual: dict[str, Any] = {
            "common_shape": (0.5, 1),
            "individual_shape": (0.5, 1),
            "basis_rate": (4, 3),
            "sparsity_shape": (2, 1),
            "sparsity_rate": (0.02, 1),
            "laplace_sparsity": (2, 0.4),
            "noise_precision": None,
            "lowest_level": 1e-18,
            "feature_shape": (0.5, 0.05),
        }
        return cls(**usual | changes)

    def basis_shape(self, space: str) -> Pair:
        """The prior of α in a subspace."""
        return self.individual_shape if space == "individual" else self.common_shape


@dataclass(frozen=True)
class ModelSettings:
    """How many bases each subspace has, and their priors."""

    common: int = 5
    individual: int = 3
    weights: str = "lsm"
    priors: Priors = field(default_factory=Priors)
    note: int = 0  # shared bases of a third subspace, which only a shaped likelihood has
    presence: str = "table"  # with "sample", each weight has a spike at zero

    def __post_init__(self) -> None:
        checks.count("common", self.common, 0, checks.MAX_BASES)
        checks.count("individual", self.individual, 0, checks.MAX_BASES)
        if self.common + self.individual == 0:
            raise InputError("common and individual cannot both be 0")
        checks.choice("weights", self.weights, ("lsm", "laplace"))
        checks.choice("presence", self.presence, ("table", "sample"))
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors must be a bgsnmf.Priors, not {self.priors!r}")

    @property
    def has_spikes(self) -> bool:
        return self.presence == "sample"
