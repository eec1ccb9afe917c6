"""Bring the file of an estimator from an earlier format to today's. Each step changes its arguments in place.

A saved fit keeps the priors that it was made with, so their values are written out here.
"""

import re
from typing import Any

import numpy as np

from bgsnmf.bayes.reading.diagnostics import Status

Header = dict[str, Any]
Arrays = dict[str, Any]
FIRST_PRIORS = {
    "common_shape": (0.5, 1),
    "individual_shape": (0.5, 1),
    "basis_rate": (4, 3),
    "sparsity_shape": (2, 1),
    "sparsity_rate": (0.02, 1),
    "laplace_sparsity": (2, 0.4),
    "noise_precision": None,
    "lowest_level": 1e-18,
    "feature_shape": None,
    "prevalence": (0.5, 2),
    "least_share": 0.001,
}
# Formats 1 and 2 kept a verdict only as text. The first of these phrases that it holds gives its status.
PHRASES = {
    "Failed:": Status.FAILED,
    "Convergence was not checked": Status.NOT_CHECKED,
    "one start cannot show": Status.NOT_CHECKED,
    "need more draws": Status.NEEDS_MORE_DRAWS,
    "Independent starts gave different answers": Status.SEVERAL_ANSWERS,
    "the chains keep different components": Status.SEVERAL_ANSWERS,
    "Not converged to one answer": Status.SEVERAL_ANSWERS,
}


def _sets(header: Header) -> range:
    """The places of the common components, and of each group's own."""
    return range(1 + len(header["labels"][2] or [None]))


def _from_format_1(header: Header, arrays: Arrays) -> None:
    """Its chains shared one start, so their stability is not known."""
    header |= {"method": "sampling", "presence": "table", "priors": FIRST_PRIORS}
    arrays["units"] = np.full(arrays["values"].shape[1], header["unit"])
    for place in _sets(header):
        order = np.argsort(-arrays[f"shares_{place}"].mean(axis=(0, 1)), kind="stable")
        arrays[f"kept_{place}"] = order[arrays[f"on_{place}"].mean(axis=(0, 1))[order] > 0.5]
        arrays[f"stability_{place}"] = np.full(len(arrays[f"kept_{place}"]), np.nan)


def _spike_prior(
    priors: dict[str, Any], weights: np.ndarray, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prior share and the prevalence of each component, from the draws of one group's weights."""
    (present, absent), (shape, rate) = priors["prevalence"], priors["laplace_sparsity"]
    holding = (weights > 0).mean(axis=(0, 1)).sum(axis=1)
    shares = (weights.mean(axis=(0, 1)) / totals).sum(axis=1)
    excess = np.maximum(shares - priors["least_share"] * holding, 0)
    return (rate + excess) / (shape + holding), (present + holding) / (present + absent + len(totals))


def _add_learnt_priors(header: Header, arrays: Arrays) -> None:
    """The weights were exponential, and the prior of new samples was taken from the draws."""
    members = [arrays["group"] == number for number in range(len(_sets(header)) - 1)]
    for place in _sets(header):
        weights = arrays[f"weights_{place}"]
        groups = members if place == 0 else [members[place - 1]]
        share = np.tile(arrays[f"shares_{place}"].mean(axis=(0, 1), dtype=float)[:, None], len(groups))
        prevalence = np.ones(share.shape)
        for column, rows in enumerate(groups) if header["presence"] == "sample" else ():
            totals = np.nansum(np.abs(arrays["values"][rows] / arrays["units"]), axis=1) + 1e-9
            own = weights[..., rows] if place == 0 else weights
            share[:, column], prevalence[:, column] = _spike_prior(header["priors"], own, totals)
        arrays |= {
            f"share_{place}": share,
            f"shape_{place}": np.ones(share.shape),
            f"prevalence_{place}": prevalence,
        }


def _from_format_2(header: Header, arrays: Arrays) -> None:
    """The verdict is cut into its sentences, so that it stays the same, word for word."""
    diagnostics = header["diagnostics"]
    verdict = diagnostics["verdict"]
    status = next((status for phrase, status in PHRASES.items() if phrase in verdict), Status.NOT_CONVERGED)
    diagnostics["status"] = Status.CONVERGED if diagnostics["converged"] else status
    diagnostics["notes"] = re.split(r"(?<=\.) (?=[A-Z])", verdict)
    header["is_approximate"] = header["method"] == "variational"
    # It has one answer, though that may be an average of several, and no chains to go on from.
    header |= dict.fromkeys(("sweeps", "conditional", "checkpoint", "stopped_after"))
    header |= {"other_answers": [], "chains": len(arrays["log_likelihood"])}
    _add_learnt_priors(header, arrays)


def migrate(header: Header, arrays: Arrays) -> None:
    for step in (_from_format_1, _from_format_2)[header["format_version"] - 1 :]:
        step(header, arrays)
