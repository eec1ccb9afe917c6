"""`fit`: BGS-NMF on any non-negative matrix."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from bgsnmf.bayes.kernels.gibbs import PublishedGibbs
from bgsnmf.bayes.model.layout import uncut
from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.model.problem import Problem, size_of
from bgsnmf.bayes.model.segments import SUBSPACES
from bgsnmf.bayes.reading import inference_data
from bgsnmf.bayes.reading.diagnostics import Diagnostics, diagnose
from bgsnmf.bayes.reading.summaries import in_units, relevance
from bgsnmf.bayes.running.annealing import annealed_warm_up
from bgsnmf.bayes.running.driver import Driver
from bgsnmf.bayes.running.monitors import SourceMonitor, is_hyperparameter
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.bayes.running.start import random_start
from bgsnmf.support import checks
from bgsnmf.support.arrays import unit_mean
from bgsnmf.support.compiling import entry


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The posterior of `fit`. Means are in the units of X; each basis sums to one.

    The factors and `relevance` have a leading chain axis: each chain orders its bases in its own way.
    """

    common: np.ndarray  # the mean common part, shaped like X
    individual: np.ndarray  # the mean individual part
    uncertainty: np.ndarray  # the standard deviation of the common part's share of each entry
    common_bases: np.ndarray  # (chain, feature, common)
    common_weights: np.ndarray  # (chain, segment, common, frame)
    individual_bases: np.ndarray  # (chain, segment, feature, individual)
    individual_weights: np.ndarray  # (chain, segment, individual, frame)
    relevance: dict[str, np.ndarray]  # see `relevance`
    posterior: Any  # an ArviZ container
    diagnostics: Diagnostics

    def __repr__(self) -> str:
        return f"<Fit of {self.common.shape}. {self.diagnostics}>"


@entry
def fit(
    X: ArrayLike,
    *,
    common: int = 5,
    individual: int = 3,
    segment_frames: int | None = None,
    weights: str = "lsm",
    priors: Priors | None = None,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 500,
    keep_factors: int = 0,
    seed: int = 0,
) -> Fit:
    """Sample BGS-NMF: what the segments of X share, and what is their own.

    Parameters
    ----------
    X : array
        Non-negative (features, frames), or (segments, features, frames). The priors apply to X scaled to
        mean one. Masked cells carry no likelihood. DataFrames in a list are matched by label.
    common : int
        Bases that all segments share. Spare ones switch off; see `Fit.relevance`.
    individual : int
        Bases of each segment. Zero gives plain Bayesian NMF.
    segment_frames : int, optional
        The frames in a segment of a matrix; a quarter of them by default.
    weights : str
        The weights' prior: "lsm" (Laplacian scale mixture) or "laplace".
    priors : Priors, optional
        The top of the hierarchy.
    chains : int
        Independent chains.
    draws : int
        Sweeps kept in each chain.
    warmup : int
        Sweeps discarded before those.
    keep_factors : int
        Store the factors of every n-th draw in the group `factors`; 0 stores none.
    seed : int
        The same seed gives the same result.

    Examples
    --------
    >>> fit(np.random.default_rng(0).gamma(1, size=(20, 80)), common=3).common.shape
    (20, 80)
    """
    matrix, seen = checks.gappy_matrix("X", X, (2, 3))
    schedule = Schedule(chains, draws, warmup, keep_factors)
    data, scale = unit_mean(matrix)
    scale *= bool(matrix.any())
    problem = Problem.of(
        data if seen is None else np.ma.array(data, mask=~seen),
        common=common,
        individual=individual,
        segment_frames=segment_frames,
        weights=weights,
        priors=priors or Priors(),
    )
    shapes = problem.site_shapes()
    small = size_of({site: shape for site, shape in shapes.items() if is_hyperparameter(site, shape)})
    schedule.check_storage(small + 3 * len(problem.data) + 3, size_of(shapes) - small)
    monitor = SourceMonitor(problem.valid, np.ones(problem.data.shape[2], np.float32))
    driver = Driver(problem, PublishedGibbs(), monitor, schedule)
    key = jax.random.key(checks.seed(seed))
    run = driver.sample(driver.warmed(key, partial(random_start, problem=problem), annealed_warm_up))

    def like_input(values: np.ndarray, scale: float) -> np.ndarray:
        return uncut(values, matrix.shape).astype(matrix.dtype) * scale

    posterior = inference_data.to_arviz(
        in_units(run.records, scale),
        run.factors,
        keep_factors,
        {"source": list(SUBSPACES)},
        inference_data.DIMENSIONS,
    )
    means = run.factor_means
    return Fit(
        common=like_input(run.means["common"], scale),
        individual=like_input(run.means["individual"], scale),
        uncertainty=like_input(run.share_deviation, float(scale > 0)),
        common_bases=means["common_bases"][:, :, 0].swapaxes(1, 2),
        common_weights=means["common_weights"].astype(matrix.dtype) * scale,
        individual_bases=means["individual_bases"].swapaxes(2, 3),
        individual_weights=means["individual_weights"].astype(matrix.dtype) * scale,
        relevance=relevance(means),
        posterior=posterior,
        diagnostics=diagnose(in_units(run.records, scale)),
    )
