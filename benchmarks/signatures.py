"""Mutational signatures: which of a catalogue are in each tumour, and finding them without a catalogue.

DATA holds matrices/ and tables/. The part `against_sigprofiler` needs the package SigProfilerAssignment. If
that is in another environment, name its Python in the variable SIGPROFILER_PYTHON.
"""

import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import measured, median_of_three, once, row, run_parts
from sklearn.decomposition import NMF
from tables import fitted, matched, peers, table

OURS = """
import sys, bgsnmf
X, known = (bgsnmf.read_table(path) for path in sys.argv[1:3])
bgsnmf.BayesianNMF(0, known=known).fit(X, groups=sys.argv[3:]).weights_table()
"""
THEIRS = """
import sys
from SigProfilerAssignment import Analyzer
Analyzer.cosmic_fit(sys.argv[1], sys.argv[3], signature_database=sys.argv[2], make_plots=False)
"""


def cohort(data, name="sig_fit_jiang"):
    """The counts, the catalogue, the true weights, the allowed signatures, and each sample's cancer type."""
    files = "X.csv.gz", "truth_components.csv", "truth_weights.csv.gz", "allowed_signatures.csv.gz"
    X, *others = (table(data, name, file) for file in files)
    return X, *others, pd.Series(X.index.str.split("::").str[0], X.index)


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


def allowed(data, name="sig_fit_jiang"):
    """Each cancer type with the signatures that are allowed in it."""
    X, catalogue, truth, lists, types = cohort(data, name)
    fits = (
        fitted(X.loc[each.index], n_components=0, known=catalogue.loc[each.columns[each.any()]])
        for _, each in lists.groupby(types)
    )
    report(pd.concat([each.weights_table() for each in fits], ignore_index=True), truth, types)
    report_peers(data, name, truth, types)


def further_types(data):
    """Colorectal and kidney tumours."""
    allowed(data, "sig_fit_jiang_more")


def whole_catalogue(data):
    X, catalogue, truth, _, types = cohort(data)
    report(fitted(X, types, n_components=0, known=catalogue).weights_table(), truth, types)


def against_sigprofiler(data):
    """Each in a later process, on all 500 samples and the whole catalogue. We get the types as groups."""
    X, catalogue, *_, types = cohort(data)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("counts.tsv", "catalogue.tsv", "out")]
        for frame, path in zip((X, catalogue), paths, strict=False):
            frame.T.sort_index().to_csv(path, sep="\t", index_label="MutationType")
        ours = partial(measured, sys.executable, "-c", OURS, *paths[:2], *types[X.index], BGSNMF_CACHE=folder)
        theirs = partial(measured, os.environ.get("SIGPROFILER_PYTHON", sys.executable), "-c", THEIRS, *paths)
        first, times = ours()[0], median_of_three(lambda: (ours()[0], theirs()[0]))
    row("seconds ever first, later, SigProfilerAssignment's, ratio", first, *times, times[0] / times[1])


def without_catalogue(data, name, most):
    X, truth = (table(data, name, file) for file in ("X.csv.gz", "truth_components.csv"))

    def scored(fit):
        start, found = time.perf_counter(), fit().components_
        f1 = 2 * np.sum(matched(truth, found)[0] >= 0.9) / (len(truth) + len(found))
        return f1, time.perf_counter() - start

    ours, theirs = scored(lambda: fitted(X, n_components=most)), scored(lambda: peers(len(truth))[1].fit(X))
    row("F1 and seconds; scikit-learn's at the true rank", *ours, *theirs)
    # Signature tools make 100 starts at each number of components. One start is timed at each.
    make = partial(
        NMF, init="random", beta_loss="kullback-leibler", solver="mu", max_iter=1000, random_state=0
    )
    search = 100 * sum(once(partial(make(rank).fit, X)) for rank in range(2, most + 1))
    row("seconds of scikit-learn's search; ours over that", search, f"{ours[1] / search:.3f}")


def pancreas(data):
    without_catalogue(data, "sig_denovo_pancreas", 15)


def many_types(data):
    without_catalogue(data, "sig_denovo_many", 25)


if __name__ == "__main__":
    run_parts(__doc__, allowed, further_types, whole_catalogue, against_sigprofiler, pancreas, many_types)
