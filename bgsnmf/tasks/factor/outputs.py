"""A fit as CSV files that a spreadsheet, R and pandas all open rightly."""

from pathlib import Path
from typing import Any

import numpy as np

from bgsnmf.support.text import for_spreadsheet
from bgsnmf.tables.estimator import BayesianNMF

FILES = ("components.csv", "weights.csv", "component_intervals.csv", "weight_intervals.csv", "fit.npz")


def _write(frame: Any, path: Path) -> None:
    """Excel reads UTF-8 only after a byte order mark. Plain ASCII goes without one, as old R prefers."""
    frame = frame.rename(columns=for_spreadsheet)
    for place, kind in enumerate(frame.dtypes):
        if kind.kind not in "fiu":
            labels = frame.iloc[:, place].astype(object)
            frame.isetitem(place, labels.map({label: for_spreadsheet(label) for label in labels.unique()}))
    text = frame.to_csv(index=False, float_format="%.6g", lineterminator="\n")
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def write_results(nmf: BayesianNMF, folder: Path) -> None:
    """The individual components follow the common ones. A sample of another group has none of them."""
    import pandas

    fitted = nmf._fit
    (samples, features), names = fitted.table.shape, fitted.names + fitted.individual_names
    sample_labels, feature_labels = (
        fitted.table.samples or range(samples),
        fitted.table.features or range(features),
    )
    components, long = np.vstack([nmf.components_, *nmf.individual_components_.values()]), nmf.weights_table()
    weights = [long["weight"].to_numpy().reshape(samples, -1)[:, : nmf.n_components_]]
    for group, own in enumerate(fitted.posterior.individual):
        weights.append(np.zeros((samples, len(own.kept))))
        weights[-1][fitted.group == group] = fitted.weights(own, own.kept).mean(axis=(0, 1)).T
    for file, values, heading, rows, columns in (
        (FILES[0], components, "component", names, feature_labels),
        (FILES[1], np.hstack(weights), "sample", sample_labels, names),
    ):
        frame = pandas.DataFrame(values, columns=list(columns))
        frame.insert(0, heading, list(rows), allow_duplicates=True)
        _write(frame, folder / file)
    low, high = np.concatenate(
        [nmf.components_interval(0.9, group) for group in (None, *(fitted.groups or ()))], axis=1
    )
    labels = {"component": np.repeat(names, features), "feature": list(feature_labels) * len(names)}
    _write(
        pandas.DataFrame(labels | {"mean": components.ravel(), "low": low.ravel(), "high": high.ravel()}),
        folder / FILES[2],
    )
    _write(long, folder / FILES[3])
    nmf.save(folder / FILES[4])
