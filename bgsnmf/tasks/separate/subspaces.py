"""Join the factors of a recording's blocks, whether they were sampled or fitted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.model.segments import end_to_end, is_shared
from bgsnmf.bayes.reading.summaries import Arrays
from bgsnmf.tasks.findings import Subspace


class BlockFactors(NamedTuple):
    described: Callable[[], Arrays]  # as `describe_factors` gives them, but shared bases start with a block
    scale: float
    times: np.ndarray  # of every frame
    own: np.ndarray  # which frames no other block reports


def joined_subspaces(blocks: list[BlockFactors], hz: np.ndarray) -> dict[str, Subspace]:
    described, joined = [block.described() for block in blocks], {}
    for space in (site.removesuffix("_bases") for site in described[0] if site.endswith("_bases")):
        bases, weights = [], []
        for block, factors in zip(blocks, described, strict=True):
            own = factors[f"{space}_weights"]
            segments = -(-len(block.times) // own.shape[2])
            bases.append(factors[f"{space}_bases"][: None if is_shared(space) else segments])
            weights.append(end_to_end(own)[:, np.flatnonzero(block.own)] * block.scale)
        times = np.concatenate([block.times[block.own] for block in blocks])
        joined[space] = Subspace(np.concatenate(bases), np.concatenate(weights, axis=1), hz, times)
    return joined
