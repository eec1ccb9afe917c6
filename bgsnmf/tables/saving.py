"""A fitted estimator's file: a NumPy archive without pickle."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse

from bgsnmf.bayes.model.settings import Priors
from bgsnmf.bayes.reading.components import SAMPLE_STATISTICS, Components, Posterior
from bgsnmf.bayes.reading.diagnostics import Diagnostics
from bgsnmf.support.arraylike import is_sparse
from bgsnmf.support.storage import Archive
from bgsnmf.tables.fitted import FactoredTable
from bgsnmf.tables.labels import from_json, to_json
from bgsnmf.tables.table import Table

FILE = Archive("bgsnmf-estimator", 2, "estimator", "fit it again", most_bytes=8 * 2**30)
SPARSE_PARTS = "data", "indices", "indptr"


def save(
    path: str | os.PathLike[str], parameters: dict[str, Any], known: Table | None, fitted: FactoredTable
) -> None:
    table, posterior, priors = fitted.table, fitted.posterior, parameters["priors"]
    header = {
        "parameters": {name: to_json(value) for name, value in parameters.items()}
        | {"priors": priors and asdict(priors)},
        "labels": to_json([table.samples, table.features, fitted.groups, fitted.known]),
        "known_labels": known and to_json([known.samples, known.features]),
        "likelihood": fitted.likelihood,
        "method": fitted.method,
        "presence": fitted.presence,
        "priors": asdict(fitted.priors),
        "diagnostics": asdict(fitted.diagnostics),
    }
    arrays = posterior.statistics | {
        "group": fitted.group,
        "units": fitted.units,
        "noise_precision": posterior.noise_precision,
        "log_likelihood": posterior.log_likelihood,
        "uncertainty": table.uncertainty,
        "known": known and known.values,
    }
    arrays |= (
        {part: getattr(table.values, part) for part in SPARSE_PARTS}
        if is_sparse(table.values)
        else {"values": table.values}
    )
    for place, each in enumerate((posterior.common, *posterior.individual)):
        arrays |= {f"{name}_{place}": array for name, array in each._asdict().items()}
    FILE.save(path, header, {name: array for name, array in arrays.items() if array is not None})


def _from_format_1(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Add what format 1 did not store. Its chains shared one start, so their stability is not known."""
    header |= {
        "method": "sampling",
        "presence": "table",
        "priors": asdict(Priors.for_tables(feature_shape=None)),
    }
    arrays["units"] = np.full(arrays["values"].shape[1], header["unit"])
    for place in range(1 + len(header["labels"][2] or [None])):
        order = np.argsort(-arrays[f"shares_{place}"].mean(axis=(0, 1)), kind="stable")
        arrays[f"kept_{place}"] = order[arrays[f"on_{place}"].mean(axis=(0, 1))[order] > 0.5]
        arrays[f"stability_{place}"] = np.full(len(arrays[f"kept_{place}"]), np.nan)


def _restored(header: dict[str, Any], archive: Any) -> tuple[dict[str, Any], FactoredTable]:
    arrays = dict(archive)
    if header["format_version"] == 1:
        _from_format_1(header, arrays)
    samples, features, groups, labels = map(from_json, header["labels"])
    common, *individual = (
        Components(*(arrays[f"{name}_{place}"] for name in Components._fields))
        for place in range(1 + len(groups or [None]))
    )
    statistics = {name: arrays[name] for name in SAMPLE_STATISTICS if name in arrays}
    posterior = Posterior(common, individual, arrays["noise_precision"], arrays["log_likelihood"], statistics)
    known, parameters = arrays.get("known"), header["parameters"]
    if known is not None and any(header["known_labels"]):
        import pandas

        known = pandas.DataFrame(known, *map(from_json, header["known_labels"]))
    if "values" not in arrays:
        shape = len(arrays["group"]), len(arrays["units"])
        arrays["values"] = scipy.sparse.csr_array(tuple(arrays[part] for part in SPARSE_PARTS), shape)
        arrays["values"].check_format()
    fitted = FactoredTable(
        Table(arrays["values"], samples, features, arrays.get("uncertainty")),
        arrays["group"],
        groups,
        labels,
        header["likelihood"],
        arrays["units"],
        posterior,
        Diagnostics(**header["diagnostics"]),
        header["method"],
        header["presence"],
        Priors(**header["priors"]),
    )
    return parameters | {
        "known": known,
        "priors": parameters.get("priors") and Priors(**parameters["priors"]),
    }, fitted


def load(path: str | os.PathLike[str]) -> tuple[dict[str, Any], FactoredTable]:
    """The estimator's parameters, and its fit."""
    return FILE.load(path, _restored)
