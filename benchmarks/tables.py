"""BayesianNMF beside scikit-learn's NMF, with the defaults but for the sizes and groups.

DATA holds matrices/ and tables/.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from cases import row, run_parts
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from bgsnmf import BayesianNMF

warnings.simplefilter("ignore", ConvergenceWarning)  # each verdict is printed
CANCERS = ["Lung-AdenoCA", "Skin-Melanoma", "Eso-AdenoCA", "Breast-AdenoCA"]


def read(data, name, file="X"):
    return pd.read_csv(data / "matrices" / name / f"{file}.csv.gz", index_col=0).T


def samples(data, name):
    return pd.read_csv(data / "matrices" / name / "samples.csv", index_col=0)


def table(data, name, file):
    return pd.read_csv(data / "tables" / name / file, index_col=0)


def fitted(X, groups=None, uncertainty=None, **sizes):
    start = time.perf_counter()
    nmf = BayesianNMF(**sizes).fit(X, groups=groups, uncertainty=uncertainty)
    found = nmf.diagnostics_
    print(f"  {time.perf_counter() - start:.0f} s, {nmf.n_components_probabilities_}. {found}")
    return nmf


def peers(rank):
    """Both of scikit-learn's usual losses."""
    make = partial(NMF, rank, init="nndsvda", max_iter=1000, random_state=0)
    return make(), make(beta_loss="kullback-leibler", solver="mu")


def matched(truth, found):
    """Each true component's cosine to its own match, or zero, and the matches."""
    a, b = (np.asarray(x) / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-30) for x in (truth, found))
    cosines, result = a @ b.T, np.zeros(len(a))
    pairs = linear_sum_assignment(cosines, maximize=True)
    result[pairs[0]] = cosines[pairs]
    return result, pairs


def largest(weights, components):
    return (weights * components.sum(axis=1)).argmax(axis=1)


def simulated(data, seeds=range(100, 110)):
    """Seeds 0 to 9 were seen while the sampler was written; these were not."""
    cosmic = read(data, "breast21", "cosmic_v3.2").to_numpy()
    results = []
    for seed in seeds:
        rng, count = np.random.default_rng(seed), 3 + seed % 6
        truth = cosmic[rng.choice(len(cosmic), count, replace=False)]
        X = rng.poisson(rng.dirichlet(np.ones(count), 60) * rng.lognormal(8.5, 1, (60, 1)) @ truth)
        nmf = fitted(X)
        cosines, (true, ours) = matched(truth, nmf.components_)
        low, high = (each[ours] for each in nmf.components_interval(0.9))
        inside = (low <= truth[true]) & (truth[true] <= high)
        theirs = matched(truth, peers(count)[1].fit(X).components_)[0].mean()
        results.append(
            (nmf.n_components_ == count, inside.mean(), nmf.diagnostics_.converged, cosines.mean(), theirs)
        )
        row("true, found, cover", count, nmf.n_components_, 100 * inside.mean())
    row("right, cover, converged, cosine, scikit-learn's at the true rank", *100 * np.mean(results, axis=0))


def gdsc(data, folds=range(3)):
    X, fold = read(data, "gdsc").to_numpy(), np.load(data / "matrices" / "gdsc" / "folds.npz")["fold"].T
    for held in (fold == each for each in folds):
        seen = np.where(held, np.nan, X)
        nmf = fitted(seen)
        low, high = np.quantile(nmf.sample_posterior_predictive(400)[:, held], [0.05, 0.95], axis=0)
        filled = np.where(np.isnan(seen), np.nanmean(seen, axis=0), seen)
        theirs = [
            each.fit_transform(filled) @ each.components_ for each in (peers(rank)[0] for rank in (6, 12))
        ]
        errors = (np.mean((guess[held] - X[held]) ** 2) for guess in (nmf.impute(seen), *theirs))
        row(
            "squared error; scikit-learn's at ranks 6 and 12; cover",
            *errors,
            100 * np.mean((low <= X[held]) & (X[held] <= high)),
        )


def pcawg(data):
    groups = samples(data, "pcawg")["group"]
    groups = groups[groups.isin(CANCERS)]
    X, signatures = read(data, "pcawg").loc[groups.index], read(data, "pcawg", "signatures")
    totals = read(data, "pcawg", "exposures").loc[groups.index].groupby(groups).sum()
    truth = signatures.loc[totals.columns[(totals.div(totals.sum(axis=1), axis=0) > 0.05).any()]]
    nmf = fitted(X, groups, n_components=12, n_individual=3)
    sets = {"common": nmf.components_} | nmf.individual_components_
    owners = [name for name, each in sets.items() for _ in each]
    cosines, pairs = matched(truth, np.vstack(list(sets.values())))
    row(*(f"{truth.index[a]} {cosines[a]:.2f} {owners[b]}" for a, b in zip(*pairs, strict=True)))
    theirs = (matched(truth, each.fit(X).components_)[0].mean() for each in peers(24))
    row("components, cosine, scikit-learn's", len(owners), *(f"{x:.3f}" for x in (cosines.mean(), *theirs)))


def golub(data):
    X, truth = read(data, "golub"), samples(data, "golub")["group"]

    def right(model):
        counts = pd.crosstab(truth.to_numpy(), largest(model.transform(X), model.components_)).to_numpy()
        return counts[linear_sum_assignment(counts, maximize=True)].sum()

    row(
        "diagnoses of 38; scikit-learn's",
        *map(right, (fitted(X, n_components=3), *(each.fit(X) for each in peers(3)))),
    )


def samson(data):
    scene = np.load(data / "matrices" / "samson" / "samson.npz")
    X, truth = scene["X"].T / 1402, scene["endmembers"].T
    models = fitted(X, n_components=3), *(each.fit(X) for each in peers(3))
    row(
        "mean angle; scikit-learn's",
        *(np.degrees(np.arccos(matched(truth, each.components_)[0])).mean() for each in models),
    )


def pbmc_ifnb(data):
    X, about = read(data, "pbmc_ifnb"), samples(data, "pbmc_ifnb")
    rank = about["liger_cluster"].nunique()
    ours = fitted(X, n_components=rank)
    found = [ours.transform(X).argmax(axis=1)]
    found += [largest(each.fit_transform(X), each.components_) for each in peers(rank)]
    row(
        f"adjusted Rand index at rank {rank}; scikit-learn's",
        *(f"{adjusted_rand_score(about['liger_cluster'], each):.3f}" for each in found),
    )


def breast21(data):
    X, cosmic = read(data, "breast21"), read(data, "breast21", "cosmic_v2")
    nmf = fitted(X, n_components=10)
    models = nmf, *(each.fit(X) for each in peers(nmf.n_components_))
    row(
        "components; cosine to COSMIC; scikit-learn's at that rank",
        nmf.n_components_,
        *(f"{matched(each.components_, cosmic)[0].mean():.3f}" for each in models),
    )


def raman_carbs(data):
    X, truth = (table(data, "raman_carbs", file) for file in ("X.csv.gz", "truth_components.csv"))
    models = fitted(X, n_components=3), *(each.fit(X) for each in peers(3))
    row(
        "cosine to the spectra; scikit-learn's",
        *(f"{matched(truth, each.components_)[0].mean():.3f}" for each in models),
    )


if __name__ == "__main__":
    run_parts(__doc__, simulated, breast21, golub, raman_carbs, samson, pbmc_ifnb, gdsc, pcawg)
