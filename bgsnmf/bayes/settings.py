"""The sizes and priors of a BGS-NMF model, and the length of a run."""

from dataclasses import dataclass, field, fields

from bgsnmf.support import checks
from bgsnmf.support.errors import InputError


@dataclass(frozen=True)
class Priors:
    """The top of the hierarchy. The defaults are broad for data whose mean is near one.

    A gamma prior is (shape, rate). A shifted one is (floor, rate), for floor + Exponential(rate):
    under a shape near zero, most of a gamma distribution lies below the smallest float32.
    """

    common_shape: tuple[float, float] = (0.2, 1.0)  # α of the common bases, shifted
    individual_shape: tuple[float, float] = (0.2, 1.0)  # α of the individual bases, shifted
    basis_rate: tuple[float, float] = (1.0, 0.01)  # β, gamma
    sparsity_shape: tuple[float, float] = (0.2, 1.0)  # γ, shifted
    sparsity_rate: tuple[float, float] = (1.0, 1.0)  # δ, gamma
    laplace_sparsity: tuple[float, float] = (1.0, 1.0)  # the fixed (γ, δ) of Laplace weights
    noise_precision: tuple[float, float] = (1.0, 0.001)  # τ, gamma

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            pair = getattr(self, name)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"the prior {name} must be a pair of numbers, not {pair!r}")
            vars(self)[name] = tuple(checks.amount(name, value, positive=True) for value in pair)

    def basis_shape(self, space: str) -> tuple[float, float]:
        return self.individual_shape if space == "individual" else self.common_shape


@dataclass(frozen=True)
class ModelSettings:
    """How many bases each subspace has, and their priors."""

    common: int = 5
    individual: int = 3
    weights: str = "lsm"
    priors: Priors = field(default_factory=Priors)
    # δ's prior is cut off below this. Its shape may then be near zero without leaving float32.
    lowest_level: float = 0.0
    note: int = 0  # shared bases of a third subspace, which only a shaped likelihood has

    def __post_init__(self) -> None:
        checks.count("common", self.common, 0, checks.MAX_BASES)
        checks.count("individual", self.individual, 0, checks.MAX_BASES)
        if self.common + self.individual == 0:
            raise InputError("common and individual cannot both be 0")
        checks.choice("weights", self.weights, ("lsm", "laplace"))
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors must be a bgsnmf.Priors, not {self.priors!r}")


@dataclass(frozen=True)
class Schedule:
    """Chains, sweeps kept and sweeps discarded. Every `keep_factors`-th draw keeps its factors."""

    chains: int
    draws: int
    warmup: int
    keep_factors: int = 0
    most_thinning: int = 1  # above one, the chains may go on until every so many sweeps give the draws

    @property
    def steps(self) -> list[int]:
        """The thinnings at which to check: 1, 2, 3, 4, 6, 8... Kept factors need each to divide the next."""
        powers = [2**k for k in range(self.most_thinning.bit_length())]
        between = [] if self.keep_factors else [3 * k for k in powers if 3 * k <= self.most_thinning]
        return sorted(powers + between)

    def __post_init__(self) -> None:
        checks.count("chains", self.chains, 1, checks.MAX_CHAINS)
        checks.count("draws", self.draws, 1, checks.MAX_SWEEPS)
        checks.count("warmup", self.warmup, 0, checks.MAX_SWEEPS)
        checks.count("keep_factors", self.keep_factors, 0, checks.MAX_SWEEPS)

    def check_storage(self, per_draw: int, factors: int) -> None:
        """Refuse a run whose stored draws pass the limit. Both sizes count float32 values."""
        kept = -(-self.draws // self.keep_factors) if self.keep_factors else 0
        size = 4 * self.chains * (self.draws * per_draw + kept * factors)
        if size > checks.MAX_STORED_BYTES:
            raise InputError(
                f"the stored draws would take {size / 2**30:,.1f} GB, over the limit of "
                f"{checks.MAX_STORED_BYTES / 2**30:.0f} GB; use fewer draws or chains, or keep fewer factors"
            )
