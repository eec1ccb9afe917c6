"""How long chains run, and the rule by which they stop."""

from collections.abc import Callable
from dataclasses import dataclass

from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError


@dataclass(frozen=True)
class Schedule:
    """Each chain discards `warmup` sweeps, and then stores `draws` evenly spaced ones.

    At first they lie `least_thinning` sweeps apart. The chains may go on until they lie `most_thinning`
    apart, which is the cap.
    """

    chains: int
    draws: int
    warmup: int
    keep_factors: int = 0  # the factors of every n-th draw are stored too
    most_thinning: int = 1
    least_thinning: int = 1

    def __post_init__(self) -> None:
        checks.count("chains", self.chains, 1, checks.MAX_CHAINS)
        checks.count("draws", self.draws, 1, checks.MAX_SWEEPS)
        checks.count("warmup", self.warmup, 0, checks.MAX_SWEEPS)
        checks.count("keep_factors", self.keep_factors, 0, checks.MAX_SWEEPS)

    @property
    def thinnings(self) -> list[int]:
        """Those at which to check: 1, 2, 3, 4, 6, 8... Kept factors need each to divide the next."""
        most = max(self.most_thinning // self.least_thinning, 1)
        powers = [2**k for k in range(most.bit_length())]
        between = [] if self.keep_factors else [3 * k for k in powers if 3 * k <= most]
        return [self.least_thinning * k for k in sorted(powers + between)]

    def check_storage(self, per_draw: int, factors: int) -> None:
        """Refuse a run whose stored draws pass the limit. Both sizes count float32 values."""
        kept = -(-self.draws // self.keep_factors) if self.keep_factors else 0
        size = 4 * self.chains * (self.draws * per_draw + kept * factors)
        if size > checks.MAX_STORED_BYTES:
            raise InputError(
                f"the stored draws would take {size / 2**30:,.1f} GB, over the limit of "
                f"{checks.MAX_STORED_BYTES / 2**30:.0f} GB; use fewer draws or chains, or keep fewer factors"
            )


def may_stop(draws: Arrays, has_converged: Callable[[Arrays], bool]) -> bool:
    """The draws must pass twice: as they stood after three quarters of the run, and as they stand now.

    A rule that stopped at its first pass would favour lucky checks.
    """
    earlier = {name: values[:, : 3 * values.shape[1] // 4] for name, values in draws.items()}
    return has_converged(earlier) and has_converged(draws)
