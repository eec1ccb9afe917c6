"""A fitted estimator's file: a NumPy archive without pickle."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np

from bgsnmf.bayes.components import Components, Posterior
from bgsnmf.bayes.diagnostics import Diagnostics
from bgsnmf.support.storage import Archive
from bgsnmf.tables.fitted import Fitted
from bgsnmf.tables.table import Table

FILE = Archive("bgsnmf-estimator", 1, "estimator", "fit it again")


def _plain(label: Any) -> Any:
    """As JSON can hold it. Any other label, such as a date, becomes its text."""
    if isinstance(label, list | tuple):
        return [_plain(each) for each in label]
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if isinstance(label, str | int | float | None) else str(label)


def _labels(stored: list | None) -> Any:
    return stored and [tuple(_labels(each)) if isinstance(each, list) else each for each in stored]


def save(
    path: str | os.PathLike[str], parameters: dict[str, Any], known: Table | None, fitted: Fitted
) -> None:
    header = {
        "parameters": {name: _plain(value) for name, value in parameters.items()},
        "labels": _plain([fitted.table.samples, fitted.table.features, fitted.groups, fitted.known]),
        "known_labels": known and _plain([known.samples, known.features]),
        "likelihood": fitted.likelihood,
        "unit": fitted.unit,
        "diagnostics": asdict(fitted.diagnostics),
    }
    common, individual, noise, log_likelihood = fitted.posterior
    arrays = {
        "values": fitted.table.values,
        "group": fitted.group,
        "noise_precision": noise,
        "log_likelihood": log_likelihood,
    }
    for place, each in enumerate((common, *individual)):
        arrays |= {f"{name}_{place}": array for name, array in each._asdict().items()}
    FILE.save(path, header, arrays | ({"known": known.values} if known else {}))


def _restored(header: dict[str, Any], arrays: Any) -> tuple[dict[str, Any], Fitted]:
    samples, features, groups, labels = map(_labels, header["labels"])
    sets = [
        Components(*(arrays[f"{name}_{place}"] for name in Components._fields))
        for place in range(1 + len(groups or [None]))
    ]
    posterior = Posterior(sets[0], sets[1:], arrays["noise_precision"], arrays["log_likelihood"])
    known = arrays["known"] if header["known_labels"] else None
    if known is not None and header["known_labels"][0]:
        import pandas

        known = pandas.DataFrame(known, *map(_labels, header["known_labels"]))
    table, diagnostics = Table(arrays["values"], samples, features), Diagnostics(**header["diagnostics"])
    fitted = Fitted(
        table, arrays["group"], groups, labels, header["likelihood"], header["unit"], posterior, diagnostics
    )
    return header["parameters"] | {"known": known}, fitted


def load(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Fitted]:
    """The estimator's parameters, and its fit."""
    return FILE.load(path, _restored)
