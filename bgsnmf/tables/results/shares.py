"""Each component's share of a sample in the table's units. The model's differ, if features have their own."""

import numpy as np

from bgsnmf.bayes.reading.components import Components, Posterior


def with_shares_in(units: np.ndarray, posterior: Posterior, group: np.ndarray) -> Posterior:
    if np.ptp(units) == 0:
        return posterior
    relative = (units / units.max()).astype(np.float32)
    common, *own = (each.weights * (each.profiles @ relative)[..., None] for each in posterior.sets)
    totals = common.sum(axis=2, keepdims=True) + np.float32(1e-37)
    for number, weights in enumerate(own):
        totals[..., group == number] += weights.sum(axis=2, keepdims=True)
    individual = [
        found._replace(shares=(weights / totals[..., group == number]).mean(axis=3))
        for number, (found, weights) in enumerate(zip(posterior.individual, own, strict=True))
    ]
    shares = (common / totals).mean(axis=3)
    return posterior._replace(common=posterior.common._replace(shares=shares), individual=individual)


def largest_first(posterior: Posterior) -> Posterior:
    def ordered(found: Components) -> Components:
        order = np.argsort(-found.shares.mean(axis=(0, 1))[found.kept], kind="stable")
        return found._replace(kept=found.kept[order], stability=found.stability[order])

    return posterior._replace(
        common=ordered(posterior.common), individual=list(map(ordered, posterior.individual))
    )
