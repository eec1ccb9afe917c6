"""Mutational signatures: which of a catalogue are in each tumour, and finding them without a catalogue.

DATA holds matrices/ and tables/. The part `against_sigprofiler` needs the package SigProfilerAssignment. If
that is in another environment, name its Python in the variable SIGPROFILER_PYTHON.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from cases import measured, once, row, run_parts
from tables import fitted, matched, peers, table

from bgsnmf import BayesianNMF

OURS = """
import sys, bgsnmf
X, known = (bgsnmf.read_table(path) for path in sys.argv[1:3])
bgsnmf.BayesianNMF(0, known=known).fit(X).weights_table()
"""
THEIRS = """
import sys
from SigProfilerAssignment import Analyzer
Analyzer.cosmic_fit(sys.argv[1], sys.argv[3], signature_database=sys.argv[2], make_plots=False)
"""


def cohort(data):
    files = (
        "X.csv.gz",
        "truth_components.csv",
        "truth_weights.csv.gz",
        "allowed_signatures.csv.gz",
        "samples.csv",
    )
    *tables, about = (table(data, "sig_fit_jiang", file) for file in files)
    return *tables, about["group"]


def combined(weights, truth):
    """Each sample's score in Jiang, Wu and Rozen: 1 − the relative error + precision + recall."""
    weights = weights.reindex_like(truth).fillna(0)
    right = ((weights > 0) & (truth > 0)).sum(axis=1)
    error = (weights - truth).abs().sum(axis=1) / truth.sum(axis=1)
    return 1 - error + right / (weights > 0).sum(axis=1).clip(1) + right / (truth > 0).sum(axis=1)


def report(found, truth, types):
    scores = combined(found.pivot(index="sample", columns="component", values="weight"), truth)
    row(
        "Combined",
        f"{scores.mean():.3f}",
        *(f"{name} {x:.2f}" for name, x in scores.groupby(types).mean().items()),
    )
    true = (
        truth.stack().reindex(pd.MultiIndex.from_frame(found[["sample", "component"]])).fillna(0).to_numpy()
    )
    inside = ((found["low"] <= true) & (true <= found["high"]))[true > 0]
    there = [
        100 * (true > 0)[chosen].mean() for chosen in (found["presence"] >= 0.9, found["presence"] <= 0.1)
    ]
    row("% there at presence ≥ 0.9, at ≤ 0.1; % of 90 % intervals that cover", *there, 100 * inside.mean())


def report_peers(data, name, truth, types):
    for tool, weights in table(data, name, "peer_weights.csv.gz").groupby("Tool"):
        scores = combined(weights.drop(columns="Tool"), truth)
        row(tool, scores.mean(), *scores.groupby(types).mean())


def allowed(data):
    X, catalogue, truth, lists, types = cohort(data)
    fits = (
        fitted(X.loc[each.index], n_components=0, known=catalogue[each.any()])
        for _, each in lists.groupby(types)
    )
    report(pd.concat([each.weights_table() for each in fits], ignore_index=True), truth, types)
    report_peers(data, "sig_fit_jiang", truth, types)


def further_types(data):
    """Colorectal and kidney tumours, each with the signatures that are allowed in it."""
    files = "X.csv.gz", "truth_components.csv", "truth_weights.csv.gz", "allowed_signatures.csv.gz"
    X, catalogue, truth, lists = (table(data, "sig_fit_jiang_more", file) for file in files)
    types = pd.Series(X.index.str.split("::").str[0], X.index)
    fits = (
        fitted(X.loc[each.index], n_components=0, known=catalogue.loc[each.columns[each.any()]])
        for _, each in lists.groupby(types)
    )
    report(pd.concat([each.weights_table() for each in fits], ignore_index=True), truth, types)
    report_peers(data, "sig_fit_jiang_more", truth, types)


def whole_catalogue(data):
    X, catalogue, truth, _, types = cohort(data)
    report(fitted(X, types, n_components=0, known=catalogue).weights_table(), truth, types)


def against_sigprofiler(data):
    """Each in a fresh process with an empty cache, on all 500 samples and the whole catalogue."""
    X, catalogue, *_ = cohort(data)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("counts.tsv", "catalogue.tsv", "out")]
        for frame, path in zip((X, catalogue), paths, strict=False):
            frame.T.sort_index().to_csv(path, sep="\t", index_label="MutationType")
        ours = measured(sys.executable, "-c", OURS, *paths)[0]
        theirs = measured(os.environ.get("SIGPROFILER_PYTHON", sys.executable), "-c", THEIRS, *paths)[0]
    row("seconds, SigProfilerAssignment's, ratio", ours, theirs, ours / theirs)


def more_samples(data):
    X, catalogue, *_ = cohort(data)
    some, all_of_them = (once(lambda X=each: BayesianNMF(0, known=catalogue).fit(X)) for each in (X[::10], X))
    row("seconds of 50 samples, of 500, and the ratio", some, all_of_them, all_of_them / some)


def without_catalogue(data, name, most):
    X, truth = (table(data, name, file) for file in ("X.csv.gz", "truth_components.csv"))

    def scored(fit):
        start, found = time.perf_counter(), fit().components_
        return 2 * np.sum(matched(truth, found)[0] >= 0.9) / (
            len(truth) + len(found)
        ), time.perf_counter() - start

    ours, theirs = scored(lambda: fitted(X, n_components=most)), scored(lambda: peers(len(truth))[1].fit(X))
    row("F1 and seconds; scikit-learn's at the true rank", *ours, *theirs)


def pancreas(data):
    without_catalogue(data, "sig_denovo_pancreas", 15)


def many_types(data):
    without_catalogue(data, "sig_denovo_many", 25)


if __name__ == "__main__":
    run_parts(
        __doc__,
        allowed,
        further_types,
        whole_catalogue,
        against_sigprofiler,
        more_samples,
        pancreas,
        many_types,
    )
