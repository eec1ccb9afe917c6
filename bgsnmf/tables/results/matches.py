"""Name learnt components by a catalogue."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from bgsnmf.bayes.reading.components import cosines
from bgsnmf.tables.inputs.companions import as_catalogue
from bgsnmf.tables.results.fitted_table import FittedTable

MOST_ENTRIES = 5  # in a mixture
LEAST_GAIN = 0.005  # in the cosine, for which a mixture takes one entry more


class _Mixture(NamedTuple):
    cosine: float
    chosen: list[int]
    weights: np.ndarray


def _mixture(component: np.ndarray, entries: np.ndarray) -> tuple[dict[int, float], float]:
    """The shares of a few entries, chosen one by one, and the cosine of their sum."""

    def fit(chosen: list[int]) -> _Mixture:
        weights = nnls(entries[chosen].T, component)[0]
        return _Mixture(cosines(component[None], (weights @ entries[chosen])[None])[0, 0], chosen, weights)

    def with_one_more(chosen: list[int]) -> _Mixture:
        tries = (fit([*chosen, k]) for k in range(len(entries)) if k not in chosen)
        return max(tries, key=lambda each: each.cosine)

    best = with_one_more([])
    while len(best.chosen) < min(MOST_ENTRIES, len(entries)):
        wider = with_one_more(best.chosen)
        if wider.cosine < best.cosine + LEAST_GAIN:
            break
        best = wider
    for entry in best.chosen:  # an entry that resembles the whole may be needless beside its parts
        others = [k for k in best.chosen if k != entry]
        if others and (fewer := fit(others)).cosine > best.cosine - LEAST_GAIN / 2:
            best = fewer
    shares = best.weights / (best.weights.sum() or 1)
    return {best.chosen[k]: float(shares[k]) for k in np.argsort(-shares)}, best.cosine


def matches(fitted: FittedTable, catalogue: Any, name: str = "catalogue") -> Any:
    """A row for each common component, and then for each individual one. Errors call the catalogue `name`."""
    import pandas

    table = as_catalogue(name, catalogue, fitted.table)
    entries = table.values / table.values.sum(axis=1, keepdims=True)
    labels = table.row_labels
    components = fitted.all_mean_profiles()
    names = fitted.names + fitted.individual_names
    rows = []
    for component, alike in zip(components, cosines(components, entries), strict=True):
        shares, cosine = _mixture(component, entries)
        mixture = " + ".join(f"{share:.2f} {labels[k]}" for k, share in shares.items())
        rows.append((labels[alike.argmax()], alike.max(), mixture, cosine))
    return pandas.DataFrame(
        rows, pandas.Index(names, name="component"), ["nearest", "cosine", "mixture", "mixture_cosine"]
    )
