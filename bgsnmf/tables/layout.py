"""A table as a problem for the sampler: its likelihood, its priors, and its groups as segments."""

from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.likelihoods.negative_binomial import NegativeBinomial
from bgsnmf.bayes.likelihoods.normal import Normal
from bgsnmf.bayes.likelihoods.poisson import Poisson
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.settings import ModelSettings, Priors

LIKELIHOODS: dict[str, type[Cellwise]] = {
    "gaussian": Normal,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
}
# Bases have a mean near one. Their shape is at least Jeffreys' ½: a stronger pole at zero would push
# components apart where the data cannot hold them. A component's level δ is nearly uniform in its
# logarithm, from LOWEST_LEVEL up to the data's own: most of that range is off.
PRIORS = Priors((0.5, 1), (0.5, 1), basis_rate=(4, 3), sparsity_shape=(2, 1), sparsity_rate=(0.02, 1))
LOWEST_LEVEL = 1e-18
SMALL = 64, 16  # samples and features: smaller tables are padded to this, and share compiled code
SEGMENT_COST = 8  # in samples: what one segment more takes to compute
HELD_FLOOR = 1e-8  # of a known component's mean: a count must be possible in every feature


class Layout(NamedTuple):
    problem: Problem
    order: np.ndarray  # the table's row for each real frame of the problem
    unit: float  # of the problem's data


def sample_sizes(values: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """Each sample's mean over all features, given each feature's mean. A tenth of a usual cell is added."""
    mean = profile.mean() or 1.0
    return (np.nansum(values, axis=1) + 0.1 * mean) / (
        ~np.isnan(values) @ (profile / mean) + 0.1 + values.shape[1] * (not profile.any())
    )


def feature_means(values: np.ndarray) -> np.ndarray:
    """A feature that was never observed gets the mean of the others."""
    counts = (~np.isnan(values)).sum(axis=0)
    means = np.nansum(values, axis=0) / np.maximum(counts, 1)
    return np.where(counts > 0, means, means.sum() / max(np.count_nonzero(counts), 1))


def _rows(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(segment, frame): a row of the table, or −1 for padding. Also each segment's group."""
    sizes = np.bincount(group)
    lengths = np.unique(np.ceil(sizes[:, None] / np.arange(1, 33)).astype(int))
    length = lengths[(np.ceil(sizes / lengths[:, None]).sum(axis=1) * (lengths + SEGMENT_COST)).argmin()]
    length = SMALL[0] if len(sizes) == 1 and length < SMALL[0] else length
    pieces = [
        np.pad(np.flatnonzero(group == g), (0, -size % length), constant_values=-1)
        for g, size in enumerate(sizes)
    ]
    return np.concatenate(pieces).reshape(-1, length), np.repeat(np.arange(len(sizes)), -(-sizes // length))


def lay_out(
    values: np.ndarray,
    group: np.ndarray,
    likelihood: str,
    noise: str,
    common: int,
    individual: int,
    known: np.ndarray,
) -> Layout:
    """`common` counts the new components, which follow the `known` ones."""
    kind, profile = LIKELIHOODS[likelihood], feature_means(values)
    unit = 1.0 if kind.counts else float(profile.mean()) or 1.0
    rows, owners = _rows(group)
    extra = max(0, SMALL[1] - values.shape[1]) * (len(values) <= SMALL[0])  # missing, so they change nothing
    cells = np.pad((values / unit).astype(np.float32), ((0, 1), (0, extra)), constant_values=np.nan)[rows]
    present = ~np.isnan(cells)
    if (present == present[..., :1]).all() and len(values) > SMALL[0]:
        present = present[..., :1]
    sizes = np.append(sample_sizes(values, profile) / unit, 1)[rows].astype(np.float32)
    bases = np.pad(
        np.maximum(known / known.mean(axis=1, keepdims=True), HELD_FLOOR),
        ((0, 0), (0, extra)),
        constant_values=1,
    )
    problem = Problem(
        np.nan_to_num(cells),
        (rows >= 0).astype(np.float32),
        ModelSettings(len(known) + common, individual, "lsm", PRIORS, LOWEST_LEVEL),
        likelihood=kind(present, sizes, noise),
        group=np.eye(owners[-1] + 1, dtype=bool)[owners] if len(owners) > owners[-1] + 1 else None,
        held={"common": bases[:, None].astype(np.float32)} if len(known) else None,
    )
    return Layout(problem, rows[rows >= 0], unit)
