"""GIS-NMF (Lefèvre, Bach and Févotte, 2011): a batch of starts, and the choice of (a, λ)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.solvers.multiplicative import FLOOR, Factors, Run, descend
from bgsnmf.solvers.penalties import FrameSparsity, Penalty
from bgsnmf.support.arrays import matmul
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.parallel import thread_map

# From a random start the penalty shuts a source out of a frame before the atoms mean anything, and no
# multiplicative update lets it back in. So the weights start afresh a few times, on the atoms learnt so far.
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


def exponential_distance(ratios: np.ndarray) -> float:
    """The Kolmogorov-Smirnov distance between some values and Exponential(1)."""
    gaps = np.arange(ratios.size) / max(ratios.size, 1) + np.expm1(-np.sort(ratios, axis=None), dtype=float)
    return float(max(-gaps.min(initial=0), gaps.max(initial=0) + 1 / max(ratios.size, 1)))


def ks_statistic(data: np.ndarray, factors: Factors) -> float:
    """That of V / V̂, for powers of single bins. Frames of zeros are left out."""
    return exponential_distance((data / (np.asarray(matmul(*factors)) + FLOOR))[:, data.any(axis=0)])


def regrouped(weights: np.ndarray, penalty: FrameSparsity) -> np.ndarray:
    """An order of the atoms that lowers the penalty: pairs change groups for as long as that helps."""
    groups = np.asarray(penalty.groups)
    order = np.arange(len(weights))
    H = weights.astype(float)
    totals = np.eye(groups.max() + 1)[groups].T @ H + penalty.offset
    improved = True
    while improved:
        improved = False
        for i, own in enumerate(groups.tolist()):
            moved = H[order] - H[order[i]]
            logs = np.log(totals).sum(axis=1)
            ratios = (
                np.log(np.maximum((totals[own] + moved) * (totals[groups] - moved), 1e-300)).sum(axis=1)
                - logs[own]
                - logs[groups]
            )
            j = int(np.where(groups != own, ratios, np.inf).argmin())
            if ratios[j] < -1e-6 and groups[j] != own:
                totals[own] += moved[j]
                totals[groups[j]] -= moved[j]
                order[[i, j]], improved = order[[j, i]], True
    return order


def warm_starts(
    data: np.ndarray, starts: Factors, penalty: FrameSparsity, iterations: int, exponent: float
) -> Factors:
    """Plain IS-NMF from each start, regrouped. The penalty then meets atoms that already mean something."""

    def warmed(start: Factors) -> Factors:
        run = descend(
            data,
            start,
            np.ones(len(start.weights), bool),
            divergence="is",
            iterations=iterations,
            exponent=exponent,
            every=iterations,
        )
        W, H = map(np.asarray, run.factors)
        return Factors(W[:, order := regrouped(H, penalty)], H[order])

    return Factors(*map(np.stack, zip(*thread_map(warmed, map(Factors, *starts)), strict=True)))


def choose(
    data: np.ndarray,
    starts: Factors,
    penalties: Sequence[FrameSparsity],
    iterations: int,
    exponent: float,
    statistic: Callable[[Factors], float] | None = None,
    rounds: int = ROUNDS,
) -> list[Choice]:
    """For each penalty, the start that ends lowest and its statistic. The smallest statistic comes first."""
    free = jnp.ones(starts.atoms.shape[2], bool)

    def best(penalty: FrameSparsity) -> Choice:
        begin = starts
        for _ in range(rounds):
            runs = descend_all(
                data, begin, free, (penalty,), iterations=iterations // rounds, exponent=exponent
            )
            begin = Factors(runs.factors.atoms, starts.weights)
        lowest = int(np.argmin(runs.objective[:, -1]))
        factors = Factors(*(np.asarray(factor)[lowest] for factor in runs.factors))
        return Choice(factors, penalty, statistic(factors) if statistic else ks_statistic(data, factors))

    return sorted(thread_map(best, penalties), key=lambda choice: choice.statistic)
