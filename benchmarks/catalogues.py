"""Catalogues that are not exact: another lab's signatures, real tumours, exomes, and mixtures of tissues.

DATA holds matrices/ and tables/. `training/soft_catalogue.py` saw none of these cohorts.
"""

import numpy as np
import pandas as pd
from cases import row, run_parts
from scipy.optimize import nnls
from soft_catalogue import other_labs_cohort, pcawg_catalogue, presence_in, real_cohort, tally, tumours_of
from tables import fitted, matched, peers, table

from bgsnmf import BayesianNMF

CANCERS = "Bladder-TCC", "Lung-SCC", "Eso-AdenoCA", "Liver-HCC", "Ovary-AdenoCA"


def other_lab(data):
    """The first set is the one with which the problem was found."""
    catalogue, tallies = pcawg_catalogue(data), []
    for seed, numbers in enumerate([(1, 2, 4, 5, 8, 13, 18), *[None] * 9], 100):
        X, truth = other_labs_cohort(data, seed, numbers)
        right, called, true = tally(presence_in(fitted(X, n_components=0, known=catalogue)) >= 0.9, truth > 0)
        row(" ".join(truth), 100 * right / called, 100 * right / true)
        tallies.append((right, called, true))
    right, called, true = np.sum(tallies, axis=0)
    row(
        "% of the calls at 0.9 that are true; % of the true ones found",
        100 * right / called,
        100 * right / true,
    )


def real_tumours(data):
    catalogue, figures = pcawg_catalogue(data), []
    for cancer in CANCERS:
        X, published = real_cohort(data, cancer)
        presence = presence_in(fitted(X, n_components=0, known=catalogue))
        right, called, true = tally(presence >= 0.5, published > 0, relatives={})
        figures.append((called / len(X), true / len(X), 2 * right / (called + true)))
        row(cancer, *figures[-1])
    row("signatures a tumour, the published ones, F1", *np.mean(figures, axis=0))


def exomes(data):
    """The factors are made up. As in a real exome, they rise with C and G, and most of all with CpG."""
    catalogue = pcawg_catalogue(data)
    triplets = pd.Series({name: name[0] + name[2] + name[-1] for name in catalogue})
    factors = 0.6 * 1.4 ** triplets.str.count("[CG]") * (1 + 1.5 * triplets.str.endswith("CG"))
    for seed, log_size in enumerate((5.5, 6.5, 8.0)):
        rng = np.random.default_rng(seed)
        signatures = catalogue.loc[[f"SBS{n}" for n in (1, 2, 4, 5, 13, 18)]]
        X, truth = tumours_of(signatures * factors, rng, 60, log_size)
        shares = []
        for opportunities in (factors, None):
            nmf = BayesianNMF(0, known=catalogue).fit(X, opportunities=opportunities)
            weights = nmf.weights_table().pivot(index="sample", columns="component", values="weight")
            shares.append(100 * weights[~(truth.reindex_like(weights) > 0)].sum().sum() / weights.sum().sum())
        row(
            "median count; % to absent signatures with the factors, and without",
            X.sum(axis=1).median(),
            *shares,
        )


def _proportions(nmf, names):
    """The proportions, their lower ends and their upper ends, each as (sample, tissue)."""
    found = nmf.proportions().pivot(index="sample", columns="component")
    return [found[kind].reindex(columns=names, fill_value=0) for kind in ("proportion", "low", "high")]


def tissues(data):
    """The 33 mixtures of `gse19830`. A blind component is named by the reference that it matches."""
    X, references = (table(data, "gse19830", f"{file}.csv.gz") for file in ("X", "truth_components"))
    X = X[~table(data, "gse19830", "samples.csv")["pure"].astype(bool)].sort_index()
    truth, figures = (
        table(data, "gse19830", "truth_weights.csv").loc[X.index, references.index].to_numpy(),
        [],
    )

    def error(amounts):
        return np.sqrt(np.mean((amounts / amounts.sum(axis=1, keepdims=True) - truth) ** 2))

    def scored(nmf, names):
        estimate, low, high = (each.to_numpy() for each in _proportions(nmf, names))
        return np.sqrt(np.mean((estimate - truth) ** 2)), 100 * np.mean((low <= truth) & (truth <= high))

    for seed in range(5):
        genes = np.random.default_rng(seed).choice(X.columns, 500, replace=False)
        cells, known = X[genes], references[genes]
        blind = fitted(cells, n_components=3)
        pairs = dict(zip(*matched(known, blind.components_)[1], strict=True))
        names = [f"component{pairs.get(k, 'lost')}" for k in range(3)]
        theirs = [
            error(
                (each.fit_transform(cells) * each.components_.sum(axis=1))[
                    :, matched(known, each.components_)[1][1]
                ]
            )
            for each in peers(3)
        ]
        by_nnls = error(np.array([nnls(known.T.to_numpy(), x)[0] for x in cells.to_numpy()]))
        with_references = scored(fitted(cells, n_components=0, known=known), known.index)
        figures.append((blind.n_components_, *scored(blind, names), *theirs, *with_references, by_nnls))
        row(seed, *(f"{x:.3f}" for x in figures[-1]))
    print("tissues, RMSE and % covered blind; scikit-learn's two; RMSE and % covered with references; NNLS")
    row("mean", *(f"{x:.3f}" for x in np.mean(figures, axis=0)))


if __name__ == "__main__":
    run_parts(__doc__, other_lab, real_tumours, exomes, tissues)
