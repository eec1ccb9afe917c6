"""An answer is a mode of the posterior that a chain has settled in. Tell answers apart, and line them up."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from bgsnmf.bayes.reading.alignment import best_order
from bgsnmf.bayes.reading.components import ALIKE, Components, Posterior, cosines, stability

# The distance between two chains' means of a component, over that between two of their draws if the means
# were equal. For chains in one mode, its square is about one over the effective draws of a chain.
APART = 0.7  # from this, a component that is unlike in two chains, or on in only one, sets them apart
FAR_APART = 2  # and from this, any component does
FAR_APART_DRAWS = 100  # fewer draws understate a chain's spread too much for the second rule
SWITCHED = 0.9  # one chain has a component on in so many more of its draws than another


def _are_apart(found: Components) -> np.ndarray:
    """(chain, chain): whether any component shows the two to be in different modes."""
    on = found.on.mean(axis=1)
    used = on.max(axis=0) >= 0.5
    roots = np.sqrt(found.profiles[:, :, used])
    means = roots.mean(axis=1).swapaxes(0, 1)
    variances = roots.var(axis=1).sum(axis=2)
    squares = np.array([cdist(each, each, "sqeuclidean") for each in means]).reshape(-1, len(on), len(on))
    distances = np.sqrt(np.moveaxis(squares, 0, 2) / (variances[:, None] + variances + 1e-12))
    are_alike = np.moveaxis(cosines(means**2, means**2), 0, 2) >= ALIKE
    are_alike &= np.minimum(on[:, None], on)[..., used] >= 0.5
    far = FAR_APART if found.on.shape[1] >= FAR_APART_DRAWS else np.inf
    is_used = np.maximum(on[:, None], on)[..., used] >= 0.5
    differs = is_used & (distances > np.where(are_alike, far, APART))
    return differs.any(axis=2) | (np.abs(on[:, None] - on) >= SWITCHED).any(axis=2)


def chains_by_answer(posterior: Posterior) -> list[list[int]]:
    """The chains of each answer, the highest log likelihood first.

    A chain that goes to and fro between two modes shows that sweeps can join them, so they count as one.
    """
    apart = np.any([_are_apart(each) for each in posterior.sets], axis=0)
    count, labels = connected_components(~apart, directed=False)
    answers = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    return sorted(answers, key=lambda chains: -posterior.log_likelihood[chains].mean(dtype=float))


def mean_roots(found: Components, chains: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """The roots of the mean profiles, and of each component's share of each sample."""
    profiles, weights = (x[chains].mean(axis=(0, 1)) for x in (found.profiles, found.weights))
    return np.sqrt(profiles), np.sqrt(weights / (weights.sum(axis=0) + 1e-30))


def order_like(reference: tuple[np.ndarray, ...], other: tuple[np.ndarray, ...], held: int) -> np.ndarray:
    """For each component of the reference, the other's that is nearest. Both come from `mean_roots`."""
    overlap = np.multiply(
        *(ours[held:] @ theirs[held:].T for ours, theirs in zip(reference, other, strict=True))
    )
    return np.concatenate([np.arange(held), held + best_order(overlap)])


def _held_in_sets(posterior: Posterior, held: int) -> list[int]:
    return [held] + [0] * len(posterior.individual)


def with_stability(answer: Posterior, every_chain: Posterior, starts: int, held: int) -> Posterior:
    """The stability counts the first so many of all chains, which are the independent starts."""

    def counted(found: Components, every: Components, held: int) -> Components:
        reference, of_starts, on_in_starts = mean_roots(found), [], []
        for chain in range(starts):
            order = order_like(reference, mean_roots(every, slice(chain, chain + 1)), held)[found.kept]
            of_starts.append(every.profiles[chain].mean(axis=0)[order])
            on_in_starts.append(every.on[chain].mean(axis=0)[order] >= 0.5)
        means, on = (x.mean(axis=1)[:, found.kept] for x in (found.profiles, found.on))
        return found._replace(
            stability=stability(means, on >= 0.5, np.array(of_starts), np.array(on_in_starts))
        )

    return answer.with_sets(map(counted, answer.sets, every_chain.sets, _held_in_sets(answer, held)))


def orders_like(reference: Posterior, other: Posterior, held: int) -> list[np.ndarray]:
    """`order_like`, for the common components and for each group's own."""
    sets = zip(reference.sets, other.sets, _held_in_sets(reference, held), strict=True)
    return [order_like(mean_roots(ours), mean_roots(theirs), count) for ours, theirs, count in sets]


def joined(answers: list[Posterior], held: int) -> Posterior:
    """The chains of all answers, with their components in the first answer's order."""

    def joined_set(held: int, *sets: Components) -> Components:
        orders = [order_like(mean_roots(sets[0]), mean_roots(each), held) for each in sets[1:]]
        pairs = list(zip(sets, [slice(None), *orders], strict=True))
        drawn = {
            name: np.concatenate([getattr(each, name)[:, :, order] for each, order in pairs])
            for name in ("profiles", "weights", "shares", "on", "effects")
            if getattr(sets[0], name) is not None
        }
        return sets[0]._replace(**drawn)  # type: ignore[arg-type]

    best = answers[0]
    whole = best.with_sets(map(joined_set, _held_in_sets(best, held), *(each.sets for each in answers)))
    return whole._replace(
        noise_precision=np.concatenate([each.noise_precision for each in answers]),
        log_likelihood=np.concatenate([each.log_likelihood for each in answers]),
        statistics={name: np.concatenate([x.statistics[name] for x in answers]) for name in best.statistics},
        noise_form={site: np.concatenate([x.noise_form[site] for x in answers]) for site in best.noise_form},
    )
