"""A fitted estimator's file: a NumPy archive without pickle."""

import os
from dataclasses import asdict
from typing import Any

import scipy.sparse

from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.model.weights_prior import PRESENCES
from bgsnmf.bayes.reading.components import SAMPLE_STATISTICS, Components, LearntPrior, Posterior
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.support.arraylike import is_sparse
from bgsnmf.support.storage import Archive
from bgsnmf.tables.inputs.labels import from_json, to_json
from bgsnmf.tables.inputs.table import Table, as_table
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.migration import Arrays, Header, migrate
from bgsnmf.tables.results.shares import with_shares_in

FILE = Archive("bgsnmf-estimator", 3, "estimator", "fit it again", most_bytes=8 * 2**30)
SPARSE_PARTS = "data", "indices", "indptr"
DRAWN = tuple(name for name in Components._fields if name != "prior")


def _arrays(fitted: FittedTable) -> Arrays:
    table, posterior = fitted.table, fitted.posterior
    arrays = posterior.statistics | {
        "group": fitted.group,
        "units": fitted.units,
        "noise_precision": posterior.noise_precision,
        "log_likelihood": posterior.log_likelihood,
    }
    if table.uncertainty is not None:
        arrays["uncertainty"] = table.uncertainty
    if is_sparse(table.values):
        arrays |= {part: getattr(table.values, part) for part in SPARSE_PARTS}
    else:
        arrays["values"] = table.values
    for place, each in enumerate(posterior.sets):
        fields = {name: getattr(each, name) for name in DRAWN} | each.prior._asdict()
        arrays |= {f"{name}_{place}": array for name, array in fields.items()}
    return arrays


def save(path: str | os.PathLike[str], parameters: dict[str, Any], fitted: FittedTable) -> None:
    """`parameters` are the estimator's."""
    parameters, arrays, known_labels = dict(parameters), _arrays(fitted), None
    priors, known = parameters.pop("priors"), parameters.pop("known")
    if known is not None:
        known = as_table("known", known).dense()
        arrays["known"], known_labels = known.values, to_json([known.samples, known.features])
    header = {
        "parameters": {name: to_json(value) for name, value in parameters.items()}
        | {"priors": priors and asdict(priors)},
        "labels": to_json([fitted.table.samples, fitted.table.features, fitted.groups, fitted.known]),
        "known_labels": known_labels,
        "likelihood": fitted.cells.name,
        "method": fitted.method,
        "is_approximate": fitted.is_approximate,
        "presence": fitted.presence.name,
        "priors": asdict(fitted.priors),
        "diagnostics": asdict(fitted.diagnostics),
    }
    FILE.save(path, header, arrays)


def _parameters(header: Header, arrays: Arrays) -> dict[str, Any]:
    known, priors = arrays.get("known"), header["parameters"].get("priors")
    if known is not None and any(header["known_labels"]):
        import pandas

        known = pandas.DataFrame(known, *map(from_json, header["known_labels"]))
    return header["parameters"] | {"known": known, "priors": priors and Priors(**priors)}


def _values(arrays: Arrays) -> Any:
    if "values" in arrays:
        return arrays["values"]
    shape = len(arrays["group"]), len(arrays["units"])
    values = scipy.sparse.csr_array(tuple(arrays[part] for part in SPARSE_PARTS), shape)
    values.check_format()
    return values


def _posterior(arrays: Arrays, groups: int) -> Posterior:
    def components(place: int) -> Components:
        prior = LearntPrior(*(arrays[f"{name}_{place}"] for name in LearntPrior._fields))
        return Components(**{name: arrays[f"{name}_{place}"] for name in DRAWN}, prior=prior)

    common, *individual = map(components, range(1 + groups))
    statistics = {name: arrays[name] for name in SAMPLE_STATISTICS if name in arrays}
    return Posterior(common, individual, arrays["noise_precision"], arrays["log_likelihood"], statistics)


def _diagnostics(stored: dict[str, Any]) -> Diagnostics:
    figures = {name: stored.get(name, {}) for name in ("r_hat", "ess", "tail_ess")}
    return Diagnostics(Status(stored["status"]), tuple(stored["notes"]), **figures)


def _restored(header: Header, archive: Any) -> tuple[dict[str, Any], FittedTable]:
    arrays = dict(archive)
    migrate(header, arrays)
    samples, features, groups, known = map(from_json, header["labels"])
    posterior = _posterior(arrays, len(groups or [None]))
    if header["format_version"] < 3:  # its shares were in the model's units. Its components keep their order.
        posterior = with_shares_in(arrays["units"], posterior, arrays["group"])
    fitted = FittedTable(
        table=Table(_values(arrays), samples, features, arrays.get("uncertainty")),
        group=arrays["group"],
        groups=groups,
        known=known,
        cells=LIKELIHOODS[header["likelihood"]](),
        units=arrays["units"],
        posterior=posterior,
        diagnostics=_diagnostics(header["diagnostics"]),
        method=header["method"],
        is_approximate=header["is_approximate"],
        presence=PRESENCES[header["presence"]],
        priors=Priors(**header["priors"]),
    )
    return _parameters(header, arrays), fitted


def load(path: str | os.PathLike[str]) -> tuple[dict[str, Any], FittedTable]:
    """The estimator's parameters, and its fit."""
    return FILE.load(path, _restored)
