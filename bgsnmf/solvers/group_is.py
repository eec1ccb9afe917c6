"""GIS-NMF (Lefèvre, Bach and Févotte, 2011): a batch of starts, and the choice of (a, λ)."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.arrays import matmul
from bgsnmf.compiling import tuned_jit
from bgsnmf.parallel import thread_map
from bgsnmf.solvers.multiplicative import FLOOR, Factors, Run, descend
from bgsnmf.solvers.penalties import FrameSparsity, Penalty

# The penalty shuts a source out of a frame before the atoms mean anything, and a multiplicative update
# never lets it back in. So the weights start afresh a few times, on the atoms learnt so far.
ROUNDS = 4


class Choice(NamedTuple):
    factors: Factors
    penalty: FrameSparsity
    statistic: float


@partial(tuned_jit, static_argnames=("iterations", "exponent"))
def descend_all(
    data: Array,
    starts: Factors,
    free: Array | None,
    penalties: tuple[Penalty, ...],
    *,
    iterations: int,
    exponent: float,
) -> Run:
    """Run the IS updates from a batch of starts in one call. They take turns, so each stays in cache."""
    options = {"divergence": "is", "iterations": iterations, "exponent": exponent, "every": iterations}
    return jax.lax.map(lambda start: descend(data, start, free, penalties, **options), starts)


def ks_statistic(data: np.ndarray, factors: Factors) -> float:
    """The Kolmogorov-Smirnov distance between V / V̂ and Exponential(1). Frames of zeros are left out."""
    model = np.asarray(matmul(*factors)) + FLOOR
    ratios = np.sort((data / model)[:, data.any(axis=0)], axis=None)
    gaps = np.arange(len(ratios)) / max(len(ratios), 1) + np.expm1(-ratios, dtype=float)
    return float(max(-gaps.min(initial=0), gaps.max(initial=0) + 1 / max(len(ratios), 1)))


def choose(
    data: np.ndarray, starts: Factors, penalties: Sequence[FrameSparsity], iterations: int, exponent: float
) -> list[Choice]:
    """For each penalty, the start that ends lowest and its statistic. The smallest statistic comes first."""
    free = jnp.ones(starts.atoms.shape[2], bool)

    def best(penalty: FrameSparsity) -> Choice:
        begin = starts
        for _ in range(ROUNDS):
            runs = descend_all(
                data, begin, free, (penalty,), iterations=iterations // ROUNDS, exponent=exponent
            )
            begin = Factors(runs.factors.atoms, starts.weights)
        lowest = int(np.argmin(runs.objective[:, -1]))
        factors = Factors(*(np.asarray(factor)[lowest] for factor in runs.factors))
        return Choice(factors, penalty, ks_statistic(data, factors))

    return sorted(thread_map(best, penalties), key=lambda choice: choice.statistic)
