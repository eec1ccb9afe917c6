"""Which common components are in some samples, and how much."""

from typing import Any, NamedTuple

import numpy as np

from bgsnmf.bayes.reading.convergence import r_hat_and_ess
from bgsnmf.bayes.reading.diagnostics import ESS_LIMIT, R_HAT_LIMIT
from bgsnmf.support.arraylike import listed

DOUBTFUL = 0.05, 0.95  # between these probabilities, a component's presence in a sample is watched


class SampleWeights(NamedTuple):
    """Each array is (sample, component), in the table's units."""

    samples: list  # their labels
    components: list[str]  # those that stayed on, and then the other known ones
    weights: np.ndarray
    presence: np.ndarray
    low: np.ndarray  # NaN, if no interval was asked for
    high: np.ndarray

    def with_weights_inside(self) -> "SampleWeights":
        """A weight is given that the spare and the doubtful components are absent, and its interval is not.

        Where that sets them apart, the interval is widened.
        """
        return self._replace(low=np.minimum(self.low, self.weights), high=np.maximum(self.high, self.weights))

    def frame(self) -> Any:
        """A row for each sample and component."""
        import pandas

        samples = pandas.Index(self.samples, tupleize_cols=False)
        labels = {"sample": samples.repeat(len(self.components)), "component": self.components * len(samples)}
        columns = {"presence": self.presence, "weight": self.weights, "low": self.low, "high": self.high}
        return pandas.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})


def watched(weights: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """What is judged of draws (chain, draw, ...): doubtful presences, and the weights of sure components.

    Each comes as the mask of the weights that it is of, and its draws.
    """
    presence = (weights > 0).mean(axis=(0, 1))
    is_doubtful = (presence > DOUBTFUL[0]) & (presence < DOUBTFUL[1])
    is_sure = presence >= DOUBTFUL[1]
    return {
        "presence": (is_doubtful, weights[..., is_doubtful] > 0),
        "weights": (is_sure, weights[..., is_sure]),
    }


def miss_the_limits(weights: np.ndarray) -> np.ndarray:
    """(sample,): whose draws (chain, draw, component, sample) fail the usual check of R-hat and ESS."""
    fails = np.zeros(weights.shape[2:], bool)
    for mask, draws in watched(weights).values():
        r_hat, ess, tail_ess = r_hat_and_ess(draws, keep_constants=True)
        fails[mask] = (r_hat > R_HAT_LIMIT) | (np.minimum(ess, tail_ess) < ESS_LIMIT)
    return np.any(fails, axis=0)


def unsettled_note(misses: np.ndarray, labels: list) -> str:
    """A sentence that names the samples which miss the limits. It is empty if none does."""
    if not misses.any():
        return ""
    names = listed(labels[row] for row in np.flatnonzero(misses))
    return f"The weights miss the limits in {misses.sum():,} of the {len(misses):,} samples: {names}."
