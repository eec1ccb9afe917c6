"""Whether 90 % intervals cover the truth, on simulated cohorts in which every sample holds every signature.

DATA holds matrices/. A cohort has 60 samples, and 30 more serve as new ones. The fits have 600 draws, and
else the defaults.
"""

import warnings

import numpy as np
from cases import row, run_parts
from tables import matched, read

from bgsnmf import BayesianNMF

FITTED, NEW = 60, 30
SHAPES = 0.5, 1, 4
# The first three sets were in view while the priors were chosen.
SEEN_SETS = [["SBS1", "SBS4", "SBS13"], ["SBS2", "SBS5", "SBS7a", "SBS18"], ["SBS3", "SBS17b", "SBS22"]]
UNSEEN_SETS = [
    ["SBS6", "SBS8", "SBS10a"],
    ["SBS1", "SBS9", "SBS15", "SBS36"],
    ["SBS7b", "SBS12", "SBS29"],
    ["SBS2", "SBS11", "SBS26", "SBS28", "SBS40"],
]


def percent_inside(low, high, truth):
    return 100 * np.mean((low <= truth) & (truth <= high))


def one_cohort(signatures, shape, seed):
    """Whether the number is right, whether the fit converged, and the three shares that are covered."""
    rng = np.random.default_rng(seed)
    means = rng.uniform(1000, 3000, len(signatures))
    weights = rng.gamma(shape, means / shape, (FITTED + NEW, len(signatures)))
    X = rng.poisson(weights @ signatures)
    nmf = BayesianNMF(draws=600, random_state=seed).fit(X[:FITTED])
    true, ours = matched(signatures, nmf.components_)[1]
    covers = [percent_inside(*(end[ours] for end in nmf.components_interval(0.9)), signatures[true])]
    for rows in (slice(FITTED), slice(FITTED, None)):
        table = nmf.weights_table(X[rows])
        low, high = (table[end].to_numpy().reshape(-1, nmf.n_components_)[:, ours] for end in ("low", "high"))
        covers.append(percent_inside(low, high, weights[rows][:, true]))
    return nmf.n_components_ == len(signatures), nmf.diagnostics_.converged, *covers


def cohorts(data, sets, seeds):
    warnings.simplefilter("ignore")
    catalogue = read(data, "breast21", "cosmic_v3.2")
    for shape in SHAPES:
        results = []
        for number, names in enumerate(sets):
            for seed in seeds:
                results.append(one_cohort(catalogue.loc[names].to_numpy(), shape, 100 * seed + number))
                row(shape, " ".join(names), *results[-1])
        right, converged, *covers = np.array(results).T
        summaries = (f"{each.mean():.1f} ({each.min():.0f} to {each.max():.0f})" for each in covers)
        row(f"shape {shape}: fits, right number, converged", len(results), right.sum(), converged.sum())
        row("% covered of components, fitted weights, new weights", *summaries)


def seen(data):
    cohorts(data, SEEN_SETS, seeds=[0])


def unseen(data):
    cohorts(data, UNSEEN_SETS, seeds=[1, 2])


if __name__ == "__main__":
    run_parts(__doc__, seen, unseen)
