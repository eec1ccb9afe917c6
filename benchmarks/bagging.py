"""The bagged intervals: whether two halves of a real table agree, their widening, and their cost.

DATA holds matrices/ and tables/. All fits have the defaults, but for the most components.
"""

import time
import warnings

import numpy as np
from cancers import tumours
from cases import row, run_parts
from sklearn.datasets import load_digits
from tables import matched, read, table

from bgsnmf import BayesianNMF

Z = 1.645  # standard deviations, for 90 %


def agreement(first, second):
    """Of the matched components' entries above half the mean, the percentage on which the fits agree.

    The first figure is by the posteriors' spread, and the second by the bagged one.
    """
    ours, theirs = matched(first.components_, second.components_)[1]
    one, other = first.components_[ours], second.components_[theirs]
    counts = (one + other) / 2 > 0.5 / one.shape[1]
    found = []
    for group in ("posterior", "bagged"):
        variances = []
        for nmf, order in ((first, ours), (second, theirs)):
            draws = nmf.answer(0).posterior_[group]["components"].values
            variances.append(draws.var(axis=(0, 1))[order])
        found.append(100 * np.mean((np.abs(one - other) <= Z * np.sqrt(sum(variances)))[counts]))
    return found


def compare_halves(cases, seed):
    warnings.simplefilter("ignore")
    results = []
    for name, (X, components) in cases.items():
        parts = np.array_split(np.random.default_rng(seed).permutation(len(X)), 2)
        fits = [BayesianNMF(components, random_state=seed).fit(np.asarray(X)[rows]) for rows in parts]
        results.append(agreement(*fits))
        widening = np.median(np.concatenate([each.summary()["widening"] for each in fits]))
        warned = sum("does not follow the model" in each.diagnostics_.verdict for each in fits)
        row(name, components, *results[-1], widening, warned, *(each.diagnostics_.status for each in fits))
    row("% that agree, plain and bagged: mean, worst", *np.mean(results, axis=0), *np.min(results, axis=0))


def halves(data):
    cases = {
        "breast": (tumours(data, "Breast-AdenoCA"), 5),
        "oesophagus": (tumours(data, "Eso-AdenoCA"), 4),
        "liver": (tumours(data, "Liver-HCC"), 5),
        "400 digits": (load_digits().data[:400], 4),
        "golub, every tenth gene": (read(data, "golub").iloc[:, ::10], 3),
    }
    compare_halves(cases, seed=0)


def other_halves(data):
    """These were not looked at while the resampling was written. The first two have spare components."""
    cases = {
        "lymphoma": (tumours(data, "Lymph-BNHL"), 12),
        "medulloblastoma": (tumours(data, "CNS-Medullo"), 12),
        "pmf_stlouis": (table(data, "pmf_stlouis", "Dataset-StLouis-con.csv").clip(lower=0), 4),
    }
    compare_halves(cases, seed=1)


def where_the_model_holds(data):
    """Cohorts of 60 samples of 3 to 5 COSMIC signatures, with spare components."""
    warnings.simplefilter("ignore")
    cosmic, results = read(data, "breast21", "cosmic_v3.2").to_numpy(), []
    for seed in range(10, 16):
        rng, count = np.random.default_rng(seed), 3 + seed % 3
        truth = cosmic[rng.choice(len(cosmic), count, replace=False)]
        nmf = BayesianNMF(random_state=seed).fit(rng.poisson(rng.exponential(2000, (60, count)) @ truth))
        true, ours = matched(truth, nmf.components_)[1]
        ends = (nmf.components_interval(0.9, bagged=bagged) for bagged in (False, True))
        covers = [
            100 * np.mean((low[ours] <= truth[true]) & (truth[true] <= high[ours])) for low, high in ends
        ]
        widening = nmf.summary()["widening"]
        results.append((widening.median(), widening.max(), *covers))
        row(count, nmf.n_components_, *results[-1], nmf.diagnostics_.status)
    row("median widening, largest, % covered plain and bagged: means", *np.mean(results, axis=0))
    row("the largest of each", *np.max(results, axis=0))


def cost(data):
    """Once compiled, which is the harder case. The first table converges at the first check."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    quick = rng.poisson(rng.exponential(300, (60, 3)) @ rng.dirichlet(np.full(24, 0.3), 3))
    for name, X, components in (("simulated", quick, 3), ("oesophagus", tumours(data, "Eso-AdenoCA"), 4)):
        seconds = []
        for resamples in ("auto", 0, "auto"):
            start = time.perf_counter()
            nmf = BayesianNMF(components, resamples=resamples).fit(X)
            seconds.append(time.perf_counter() - start)
        row(
            f"{name}: sweeps, seconds without and with, ratio",
            nmf.n_sweeps_,
            *seconds[1:],
            seconds[2] / seconds[1],
        )


if __name__ == "__main__":
    run_parts(__doc__, halves, other_halves, where_the_model_holds, cost)
