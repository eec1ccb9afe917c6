"""A dense table as a problem for the sampler: its units, its likelihood, and its groups as segments."""

from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS, feature_means, sample_sizes
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.support.arraylike import is_sparse
from bgsnmf.tables.table import Table

SMALL = 64, 16  # samples and features: smaller tables are padded to this, and share compiled code
STEP = 8  # a few samples of more features are padded only to a multiple of this, as padding takes time
SEGMENT_COST = 8  # in samples: what one segment more takes to compute
HELD_FLOOR = 1e-8  # of a known component's mean: a count must be possible in every feature


class Layout(NamedTuple):
    problem: Problem
    order: np.ndarray  # the table's row for each real frame of the problem


def units_of(table: Table, likelihood: str, noise: str) -> np.ndarray:
    """(feature,): the model is of the table divided by these.

    Counts stay as they are. Where each feature has its own noise, it has its own unit too, so the unit that
    it was measured in changes nothing. Else all share the mean of a usual sample.
    """
    features = table.shape[1]
    if LIKELIHOODS[likelihood].counts:
        return np.ones(features)
    sizes = abs(table.values)
    if is_sparse(sizes):
        sizes.data = np.nan_to_num(sizes.data)
        by_sample, by_feature = sizes.mean(axis=1, dtype=float), sizes.mean(axis=0, dtype=float)
    else:
        by_sample, by_feature = feature_means(sizes.T), feature_means(sizes)
    usual = np.median(by_sample[by_sample > 0]) if by_sample.any() else 1.0
    if noise != "feature" and table.uncertainty is None:
        return np.full(features, usual)
    return np.where(by_feature > 0, by_feature, by_feature[by_feature > 0].min(initial=usual))


def held_bases(known: np.ndarray) -> np.ndarray:
    """Known components (component, feature) at mean one."""
    return np.maximum(known / known.mean(axis=1, keepdims=True), HELD_FLOOR).astype(np.float32)


def _rows(group: np.ndarray, features: int) -> tuple[np.ndarray, np.ndarray]:
    """(segment, frame): a row of the table, or −1 for padding. Also each segment's group."""
    sizes = np.bincount(group)
    lengths = np.unique(np.ceil(sizes[:, None] / np.arange(1, 33)).astype(int))
    length = lengths[(np.ceil(sizes / lengths[:, None]).sum(axis=1) * (lengths + SEGMENT_COST)).argmin()]
    if len(sizes) == 1 and length < SMALL[0]:
        length = SMALL[0] if features <= SMALL[1] else length + -length % STEP
    pieces = [
        np.pad(np.flatnonzero(group == g), (0, -size % length), constant_values=-1)
        for g, size in enumerate(sizes)
    ]
    return np.concatenate(pieces).reshape(-1, length), np.repeat(np.arange(len(sizes)), -(-sizes // length))


def lay_out(
    table: Table,
    units: np.ndarray,
    group: np.ndarray,
    likelihood: str,
    noise: str,
    model: ModelSettings,
    known: np.ndarray,
) -> Layout:
    """`known` holds the first common components, in the model's units."""
    values, (rows, owners) = table.values / units, _rows(group, table.shape[1])
    # Padded features are missing, so they change nothing. With spikes, they would count in a basis's mean.
    extra = max(0, SMALL[1] - values.shape[1]) * (len(values) <= SMALL[0] and not model.has_spikes)

    def segments(cells: np.ndarray, padding: float) -> np.ndarray:
        return np.pad(cells.astype(np.float32), ((0, 1), (0, extra)), constant_values=padding)[rows]

    cells = segments(values, np.nan)
    seen = ~np.isnan(cells)
    if (seen == seen[..., :1]).all() and len(values) > SMALL[0]:
        seen = seen[..., :1]
    sizes = np.append(sample_sizes(values, values), 1)[rows].astype(np.float32)
    stated = (
        None if table.uncertainty is None else segments(np.minimum((units / table.uncertainty) ** 2, 1e12), 1)
    )
    bases = np.pad(held_bases(known), ((0, 0), (0, extra)), constant_values=1)
    problem = Problem(
        np.nan_to_num(cells),
        (rows >= 0).astype(np.float32),
        model,
        likelihood=LIKELIHOODS[likelihood](seen, sizes, noise, stated),
        group=np.eye(owners[-1] + 1, dtype=bool)[owners] if len(owners) > owners[-1] + 1 else None,
        held={"common": bases[:, None]} if len(known) else None,
    )
    return Layout(problem, rows[rows >= 0])
