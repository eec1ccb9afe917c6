"""A fitted estimator's file: a NumPy archive without pickle."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse

from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.model.weights_prior import PRESENCES
from bgsnmf.bayes.reading.components import SAMPLE_STATISTICS, Bagged, Components, LearntPrior, Posterior
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.support.arraylike import is_sparse
from bgsnmf.support.storage import Archive, prefixed, unprefixed
from bgsnmf.tables.inputs.covariates import Covariates
from bgsnmf.tables.inputs.labels import from_json, to_json
from bgsnmf.tables.inputs.table import Table, as_table
from bgsnmf.tables.results.catalogue import Catalogue
from bgsnmf.tables.results.checkpoint import Checkpoint
from bgsnmf.tables.results.fitted_table import Answer, FittedTable
from bgsnmf.tables.results.migration import Arrays, Header, migrate
from bgsnmf.tables.results.shares import with_shares_in

FILE = Archive("bgsnmf-estimator", 3, "estimator", "fit it again", most_bytes=8 * 2**30)
SPARSE_PARTS = "data", "indices", "indptr"
DRAWN = tuple(name for name in Components._fields if name not in ("prior", "bagged"))
CHAINS, FORM, CATALOGUE = "chains/", "noise_form/", "catalogue/"


def _posterior_arrays(posterior: Posterior) -> Arrays:
    arrays = posterior.statistics | {
        "noise_precision": posterior.noise_precision,
        "log_likelihood": posterior.log_likelihood,
    }
    arrays |= prefixed(FORM, posterior.noise_form)
    for place, each in enumerate(posterior.sets):
        fields = {name: getattr(each, name) for name in DRAWN} | each.prior._asdict()
        fields |= prefixed("bagged_", each.bagged._asdict()) if each.bagged else {}
        arrays |= {f"{name}_{place}": array for name, array in fields.items() if array is not None}
    return arrays


def _arrays(fitted: FittedTable) -> Arrays:
    table = fitted.table
    arrays = _posterior_arrays(fitted.posterior) | {"group": fitted.group, "units": fitted.units}
    arrays |= prefixed(CATALOGUE, {name: np.asarray(x) for name, x in fitted.catalogue._asdict().items()})
    if fitted.covariates:
        arrays["covariates"] = fitted.covariates.values
    if table.uncertainty is not None:
        arrays["uncertainty"] = table.uncertainty
    if is_sparse(table.values):
        arrays |= {part: getattr(table.values, part) for part in SPARSE_PARTS}
    else:
        arrays["values"] = table.values
    for number, answer in enumerate(fitted.other_answers, 1):
        arrays |= prefixed(f"answer{number}/", _posterior_arrays(answer.posterior))
    return arrays | (prefixed(CHAINS, fitted.checkpoint.arrays) if fitted.checkpoint else {})


def _answer_fields(answer: Answer) -> Header:
    return {"diagnostics": asdict(answer.diagnostics), "chains": answer.chains, "sweeps": answer.sweeps}


def save(path: str | os.PathLike[str], parameters: dict[str, Any], fitted: FittedTable) -> None:
    """`parameters` are the estimator's."""
    parameters = dict(parameters)
    arrays = _arrays(fitted)
    known_labels = None
    priors, known = parameters.pop("priors"), parameters.pop("known")
    if known is not None:
        known = as_table("known", known).dense()
        arrays["known"] = known.values
        known_labels = to_json([known.samples, known.features])
    parameters = {name: to_json(value) for name, value in parameters.items()}
    header = {
        "parameters": parameters | {"priors": priors and asdict(priors)},
        "labels": to_json([fitted.table.samples, fitted.table.features, fitted.groups, fitted.known]),
        "known_labels": known_labels,
        "covariates": fitted.covariates and fitted.covariates.names,
        "likelihood": fitted.cells.name,
        "method": fitted.method,
        "is_approximate": fitted.is_approximate,
        "presence": fitted.presence.name,
        "priors": asdict(fitted.priors),
        **_answer_fields(fitted.answer),
        "other_answers": list(map(_answer_fields, fitted.other_answers)),
        "conditional": fitted.conditional and asdict(fitted.conditional),
        "checkpoint": fitted.checkpoint and fitted.checkpoint.fields,
        "stopped_after": fitted.stopped_after,
    }
    FILE.save(path, header, arrays)


def _parameters(header: Header, arrays: Arrays) -> dict[str, Any]:
    known = arrays.get("known")
    priors = header["parameters"].get("priors")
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
        resampled = [arrays[key] for name in Bagged._fields if (key := f"bagged_{name}_{place}") in arrays]
        drawn = {
            name: arrays[key] for name in DRAWN if (key := f"{name}_{place}") in arrays or name != "effects"
        }
        return Components(**drawn, prior=prior, bagged=Bagged(*resampled) if resampled else None)

    common, *individual = map(components, range(1 + groups))
    statistics = {name: arrays[name] for name in SAMPLE_STATISTICS if name in arrays}
    noise, form = arrays["noise_precision"], unprefixed(FORM, arrays)
    return Posterior(common, individual, noise, arrays["log_likelihood"], statistics, form)


def _catalogue(arrays: Arrays, posterior: Posterior, count: int) -> Catalogue:
    """Before format 3, the entries were held exactly. So the draws have them in the table's order."""
    if stored := unprefixed(CATALOGUE, arrays):
        return Catalogue(*(x if x.ndim else x.item() for x in map(stored.__getitem__, Catalogue._fields)))
    entries = posterior.common.profiles[0, 0, :count] * arrays["units"]
    if count and len(given := arrays.get("known", ())) == count:
        entries *= (given.sum(axis=1) / entries.sum(axis=1))[:, None]
    return Catalogue(entries, np.ones(len(arrays["units"])))


def _diagnostics(stored: dict[str, Any]) -> Diagnostics:
    figures = {name: stored.get(name, {}) for name in ("r_hat", "ess", "tail_ess")}
    return Diagnostics(Status(stored["status"]), tuple(stored["notes"]), **figures)


def _answer(fields: Header, arrays: Arrays, groups: int) -> Answer:
    return Answer(
        _posterior(arrays, groups), _diagnostics(fields["diagnostics"]), fields["chains"], fields["sweeps"]
    )


def _restored(header: Header, archive: Any) -> tuple[dict[str, Any], FittedTable]:
    arrays = dict(archive)
    migrate(header, arrays)
    samples, features, groups, known = map(from_json, header["labels"])
    count = len(groups or [None])
    best = _answer(header, arrays, count)
    others = enumerate(header["other_answers"], 1)
    if header["format_version"] < 3:  # its shares were in the model's units. Its components keep their order.
        best = best._replace(posterior=with_shares_in(arrays["units"], best.posterior, arrays["group"]))
    covariates = header.get("covariates")
    fitted = FittedTable(
        table=Table(_values(arrays), samples, features, arrays.get("uncertainty")),
        group=arrays["group"],
        groups=groups,
        covariates=Covariates(arrays["covariates"], covariates) if covariates else None,
        known=known,
        catalogue=_catalogue(arrays, best.posterior, len(known)),
        cells=LIKELIHOODS[header["likelihood"]](),
        units=arrays["units"],
        **best._asdict(),
        method=header["method"],
        is_approximate=header["is_approximate"],
        presence=PRESENCES[header["presence"]],
        priors=Priors(**header["priors"]),
        other_answers=tuple(_answer(each, unprefixed(f"answer{n}/", arrays), count) for n, each in others),
        conditional=header["conditional"] and _diagnostics(header["conditional"]),
        checkpoint=header["checkpoint"] and Checkpoint(header["checkpoint"], unprefixed(CHAINS, arrays)),
        stopped_after=header["stopped_after"],
    )
    return _parameters(header, arrays), fitted


def load(path: str | os.PathLike[str]) -> tuple[dict[str, Any], FittedTable]:
    """The estimator's parameters, and its fit."""
    return FILE.load(path, _restored)
