"""Name learnt components by a catalogue."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from bgsnmf.bayes.reading.components import cosines
from bgsnmf.tables.inputs.companions import as_catalogue
from bgsnmf.tables.results.fitted_table import FittedTable

MOST_ENTRIES = 5  # in a mixture
LEAST_GAIN = 0.005  # in the cosine, for which a mixture takes one entry more


def _mixture(component: np.ndarray, entries: np.ndarray) -> tuple[dict[int, float], float]:
    """The shares of a few entries, chosen one by one, and the cosine of their sum."""

    def fit(chosen: list[int]) -> tuple[float, list[int], np.ndarray]:
        weights = nnls(entries[chosen].T, component)[0]
        return cosines(component[None], (weights @ entries[chosen])[None])[0, 0], chosen, weights

    best = max((fit([k]) for k in range(len(entries))), key=lambda each: each[0])
    while len(best[1]) < min(MOST_ENTRIES, len(entries)):
        wider = max(
            (fit([*best[1], k]) for k in range(len(entries)) if k not in best[1]), key=lambda each: each[0]
        )
        if wider[0] < best[0] + LEAST_GAIN:
            break
        best = wider
    for entry in best[1]:  # an entry that resembles the whole may be needless beside its parts
        if (
            len(best[1]) > 1
            and (fewer := fit([k for k in best[1] if k != entry]))[0] > best[0] - LEAST_GAIN / 2
        ):
            best = fewer
    cosine, chosen, weights = best
    return {chosen[k]: float(weights[k] / (weights.sum() or 1)) for k in np.argsort(-weights)}, cosine


def matches(fitted: FittedTable, catalogue: Any, name: str = "catalogue") -> Any:
    """A row for each common component, and then for each individual one. Errors call the catalogue `name`."""
    import pandas

    table = as_catalogue(name, catalogue, fitted.table)
    entries, labels = table.values / table.values.sum(axis=1, keepdims=True), table.row_labels
    components, names = fitted.all_mean_profiles(), fitted.names + fitted.individual_names
    rows = []
    for component, alike in zip(components, cosines(components, entries), strict=True):
        shares, cosine = _mixture(component, entries)
        mixture = " + ".join(f"{share:.2f} {labels[k]}" for k, share in shares.items())
        rows.append((labels[alike.argmax()], alike.max(), mixture, cosine))
    return pandas.DataFrame(
        rows, pandas.Index(names, name="component"), ["nearest", "cosine", "mixture", "mixture_cosine"]
    )
