"""What a fit has learnt that holds for any sample of one group: the components, and their weights' prior."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bgsnmf.bayes.reading.components import Components, LearntPrior
from bgsnmf.tables.fitting.new_samples.samples import UNKNOWN
from bgsnmf.tables.results.fitted_table import Draw, FittedTable

LEAST_SHARE = 1e-9


class GroupModel(NamedTuple):
    """The common components come first, and then the individual ones. Each array has a row for each."""

    sources: list[tuple[Components, np.ndarray]]  # the draws, and the components that are taken from them
    profiles: np.ndarray  # the posterior means
    prior: LearntPrior
    on: np.ndarray  # the probability that the fit has the component on
    unused: np.ndarray  # true for a known component that the fit switched off for the whole table

    def profiles_at(self, draw: Draw) -> np.ndarray:
        return np.concatenate([each.profiles[draw][chosen] for each, chosen in self.sources], dtype=float)


def _of_any_group(prior: LearntPrior, group_shares: np.ndarray) -> LearntPrior:
    """The groups' priors, mixed. The shape is at most one, as one group may lack what another is full of."""
    prevalence = prior.prevalence @ group_shares
    share = (prior.prevalence * prior.share) @ group_shares / prevalence
    return LearntPrior(share, prior.shape.min(axis=1, initial=1), prevalence)


def _priors(fitted: FittedTable, group: int) -> list[LearntPrior]:
    """Of the common components, and of each set of individual ones that a sample of the group may use."""
    common, *individual = (each.prior for each in fitted.posterior.sets)
    if group != UNKNOWN:
        return [
            LearntPrior(*(x[:, group] for x in common)),
            LearntPrior(*(x[:, 0] for x in individual[group])),
        ]
    priors = [_of_any_group(common, np.bincount(fitted.group) / len(fitted.group))]
    for own in (_of_any_group(each, np.ones(1)) for each in individual):
        rarer = "prevalence" if fitted.presence.has_spikes else "share"
        priors.append(own._replace(**{rarer: getattr(own, rarer) / len(individual)}))
    return priors


def group_model(fitted: FittedTable, group: int, with_spare: bool = False) -> GroupModel:
    """A sample of unknown group may use the individual components of every group.

    The spare components, which are not reported, are left out unless they are asked for.
    """
    common, individual = fitted.posterior.common, fitted.posterior.individual
    own = individual if group == UNKNOWN else [individual[group]]
    sources = [(common, fitted.listed), *((each, each.kept) for each in own)]
    if with_spare:
        sources = [(each, np.arange(each.on.shape[2])) for each, _ in sources]

    def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([x[chosen] for x, (_, chosen) in zip(arrays, sources, strict=True)])

    share, shape, prevalence = map(joined, zip(*_priors(fitted, group), strict=True))
    profiles = joined(each.profiles.mean(axis=(0, 1), dtype=float) for each, _ in sources)
    on = joined(each.on.mean(axis=(0, 1)) for each, _ in sources)
    unused = np.zeros(len(on), bool)
    if not with_spare and not fitted.presence.has_spikes:
        unused[len(common.kept) : len(fitted.listed)] = True
    shape = np.where(unused, 1, shape)
    return GroupModel(
        sources, profiles, LearntPrior(np.maximum(share, LEAST_SHARE), shape, prevalence), on, unused
    )
