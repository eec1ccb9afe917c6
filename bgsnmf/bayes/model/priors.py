"""The constants at the top of the hierarchy."""

from dataclasses import dataclass, fields
from typing import Any

from bgsnmf.support import checks
from bgsnmf.support.errors import InputError

Pair = tuple[float, float]


@dataclass(frozen=True)
class Priors:
    """The top of the hierarchy.

    The defaults are broad. They allow data of mean one, but their own draws have a median level of about 20.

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
    weight_shape : pair of float or None
        In a table, the shifted prior of a, the shape of a component's weights. A small shape lets most
        samples hold little of the component, and a large one gives all a like share. With None, outside
        tables, and with `presence="sample"`, the shape is the paper's 1.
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
    weight_shape: Pair | None = None

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            given = getattr(self, name)
            if name in ("lowest_level", "least_share"):
                vars(self)[name] = checks.amount(name, given)
            elif isinstance(given, tuple | list) and len(given) == 2:
                vars(self)[name] = tuple(checks.amount(name, value, positive=True) for value in given)
            elif given is not None or name not in ("noise_precision", "feature_shape", "weight_shape"):
                raise InputError(f"the prior {name} must be a pair of numbers, not {given!r}")

    @classmethod
    def for_tables(cls, **changes: Any) -> "Priors":
        """The priors of `BayesianNMF`, with any of them changed.

        Bases have a mean near one, and may be very sparse. The shape of each component's weights is learnt. A
        component's level δ is nearly uniform in its logarithm, from 1e-18 up to the level of the data. Over
        most of that range the component is off.

        Examples
        --------
        >>> BayesianNMF(priors=Priors.for_tables(common_shape=(1, 1)))
        """
        usual: dict[str, Any] = {
            "common_shape": (0.1, 1),
            "individual_shape": (0.1, 1),
            "basis_rate": (4, 3),
            "sparsity_shape": (2, 1),
            "sparsity_rate": (0.02, 1),
            "laplace_sparsity": (2, 0.4),
            "noise_precision": None,
            "lowest_level": 1e-18,
            "feature_shape": (0.5, 0.05),
            "weight_shape": (0.5, 1),
        }
        return cls(**usual | changes)

    def basis_shape(self, space: str) -> Pair:
        """The prior of α in a subspace."""
        return self.individual_shape if space == "individual" else self.common_shape
