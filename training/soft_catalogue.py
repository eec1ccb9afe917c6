"""Choose the constants of the soft catalogue's `Course`, on cohorts that the benchmarks do not use.

DATA holds matrices/ and tables/. Each candidate differs from the present constants in one of them. The figure
is the mean F1 of the calls at a presence of 0.9.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import bgsnmf
from bgsnmf.bayes.running.soft_catalogue import COURSE
from bgsnmf.support.compile_cache import keep_compiled_code

# The signatures that both labs have, by their numbers.
OF_BOTH_LABS = 1, 2, 3, 4, 5, 8, 9, 11, 13, 16, 17, 18, 19, 22, 24, 30, 36, 38
RELATIVES = {"SBS40": "SBS5", "SBS17a": "SBS17", "SBS17b": "SBS17"}
SEEDS, CANCERS = range(10), ("Head-SCC", "Stomach-AdenoCA", "Kidney-RCC", "Panc-AdenoCA")
CANDIDATES = {
    "small_share": (0.05, 0.0, 0.1),
    "most_temperature": (3.0, 4.0, 6.0),
    "heat": (1.0, 2.0, 3.0),
    "floor": (0.1, 0.3, 1.0),
}


def pcawg(data, file):
    return pd.read_csv(data / "matrices" / "pcawg" / f"{file}.csv.gz", index_col=0).T


def pcawg_catalogue(data):
    """The 65 signatures of the published analysis."""
    return pcawg(data, "signatures").loc[pcawg(data, "exposures").columns]


def real_cohort(data, cancer):
    """Up to 40 tumours, and their published weights."""
    about = pd.read_csv(data / "matrices" / "pcawg" / "samples.csv", index_col=0)
    chosen = about.index[about["group"] == cancer][:40]
    return pcawg(data, "X").loc[chosen], pcawg(data, "exposures").loc[chosen]


def tumours_of(signatures, rng, count=30, log_size=9.5):
    """Counts, and their true weights. A tumour holds each signature with probability 0.6."""
    holds = rng.random((count, len(signatures))) < 0.6
    holds[np.arange(count), rng.integers(len(signatures), size=count)] = True
    weights = rng.gamma(2, size=holds.shape) * holds
    weights *= rng.lognormal(log_size, 0.8, (count, 1)) / weights.sum(axis=1, keepdims=True)
    weights = pd.DataFrame(weights, columns=signatures.index)
    means = weights @ signatures.div(signatures.sum(axis=1), axis=0)
    return pd.DataFrame(rng.poisson(means), columns=means.columns), weights


def other_labs_cohort(data, seed, numbers=None):
    """Tumours of the Signal project's signatures: these, or else 1, 5 and five random ones."""
    rng, theirs = (
        np.random.default_rng(seed),
        bgsnmf.read_table(data / "tables/files/snv_SIGNAL_reference.txt"),
    )
    numbers = numbers or [1, 5, *rng.choice(np.setdiff1d(OF_BOTH_LABS, [1, 5]), 5, replace=False)]
    return tumours_of(
        theirs.loc[[f"Ref.Sig.{n}" for n in numbers]].set_axis([f"SBS{n}" for n in numbers]), rng
    )


def presence_in(nmf):
    return nmf.weights_table().pivot(index="sample", columns="component", values="presence")


def tally(called, true, relatives=RELATIVES):
    """How many calls are true, how many there are, and how many true ones. Relatives count as one."""
    called, true = (x.rename(columns=relatives).T.groupby(level=0).any().T for x in (called, true))
    return (called & true.reindex_like(called).eq(True)).sum().sum(), called.sum().sum(), true.sum().sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("constants", nargs="*", default=list(CANDIDATES))
    arguments = parser.parse_args()
    keep_compiled_code()
    warnings.simplefilter("ignore")
    data, present, catalogue = arguments.data, replace(COURSE), pcawg_catalogue(arguments.data)
    cohorts = [other_labs_cohort(data, seed) for seed in SEEDS] + [real_cohort(data, x) for x in CANCERS]
    candidates = (replace(present, **{name: x}) for name in arguments.constants for x in CANDIDATES[name])
    for course in dict.fromkeys(candidates):
        vars(COURSE).update(vars(course))
        fits = (bgsnmf.BayesianNMF(0, known=catalogue, draws=60).fit(X) for X, _ in cohorts)
        tallies = [tally(presence_in(nmf) >= 0.9, x > 0) for nmf, (_, x) in zip(fits, cohorts, strict=True)]
        right, called, true = np.transpose(tallies)
        figures = np.array([right / called, right / true, 2 * right / (called + true)])
        simulated, real = (x.mean(axis=1).round(3) for x in np.split(figures, [len(SEEDS)], axis=1))
        print(course, "true, found, F1: simulated", simulated, "real", real, flush=True)


if __name__ == "__main__":
    main()
