"""How long chains run, and the rule by which they stop."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError


def thinnings() -> Iterator[int]:
    """Those of the checks: 1, 2, 3, 4, 6, 8... Any two in a row store all that later ones need."""
    yield 1
    for power in itertools.count():
        yield 2 << power
        yield 3 << power


@dataclass(frozen=True)
class Schedule:
    """Each chain discards `warmup` sweeps, and then stores `draws` evenly spaced ones.

    The chains may go on until those lie `most_thinning` sweeps apart, which is the cap.
    """

    chains: int
    draws: int
    warmup: int
    keep_factors: int = 0  # the factors of every n-th draw are stored too
    most_thinning: int = 1

    def __post_init__(self) -> None:
        checks.count("chains", self.chains, 1, checks.MAX_CHAINS)
        checks.count("draws", self.draws, 1, checks.MAX_SWEEPS)
        checks.count("warmup", self.warmup, 0, checks.MAX_SWEEPS)
        checks.count("keep_factors", self.keep_factors, 0, checks.MAX_SWEEPS)

    @property
    def thinnings(self) -> list[int]:
        """Those up to the cap. Kept factors need each to divide the next."""
        allowed = itertools.takewhile(lambda each: each <= max(self.most_thinning, 1), thinnings())
        return [each for each in allowed if each % 3 or not self.keep_factors]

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
