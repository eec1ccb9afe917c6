"""How often real tables converge: eight cancer types of `pcawg`, each with at most 6 and 12 components.

DATA holds matrices/. Each fit is kept in the folder fits/VERSION, or in the one that the variable FITS names,
so a run that was stopped goes on. Delete that folder after a change to the code. The counts use
the public names alone, so they also measure an earlier release. CPU time includes compiling.
"""

import itertools
import json
import os
import time
from pathlib import Path

import jax
import numpy as np
from cases import row, run_parts
from scipy.optimize import nnls
from sklearn.datasets import load_digits
from tables import matched, read, samples

import bgsnmf
from bgsnmf.bayes.reading.convergence import r_hat_and_ess

TYPES = [
    "Lung-AdenoCA",
    "Lung-SCC",
    "Stomach-AdenoCA",
    "Eso-AdenoCA",
    "Skin-Melanoma",
    "Ovary-AdenoCA",
    "Kidney-RCC",
    "Breast-AdenoCA",
]
OTHER_TYPES = ["Head-SCC", "Lymph-BNHL", "Bladder-TCC", "Panc-Endocrine"]
SIZES = 6, 12
FITS = Path(os.environ.get("FITS", Path("fits", bgsnmf.__version__)))


def tumours(data, cancer):
    return read(data, "pcawg")[samples(data, "pcawg")["group"] == cancer]


def timed_fit(X, components, **settings):
    """The fit, and its CPU seconds with all its compiling."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.clear_caches()
    start = time.process_time()
    return bgsnmf.BayesianNMF(components, **settings).fit(X), time.process_time() - start


def kept_fit(data, cancer, components, draws="auto", seed=0):
    """The fit, and its CPU seconds."""
    path = FITS / f"{cancer}-{components}-{draws}-{seed}.npz"
    timing = path.with_suffix(".json")
    if not timing.exists():
        nmf, seconds = timed_fit(tumours(data, cancer), components, draws=draws, random_state=seed)
        FITS.mkdir(parents=True, exist_ok=True)
        nmf.save(path)
        timing.write_text(json.dumps(seconds))
    return bgsnmf.BayesianNMF.load(path), json.loads(timing.read_text())


def count_converged(data, types, draws):
    results = []
    for components, cancer in itertools.product(SIZES, types):
        nmf, seconds = kept_fit(data, cancer, components, draws)
        row(cancer, components, nmf.n_components_, seconds, nmf.diagnostics_)
        best = nmf.answer(0) if hasattr(nmf, "answer") else nmf
        results.append((nmf.diagnostics_.converged, best.diagnostics_.converged, seconds))
    row("fits; converged, the best answer converged, CPU seconds", len(results), *np.sum(results, axis=0))


def default(data):
    count_converged(data, TYPES, "auto")


def short(data):
    count_converged(data, TYPES, 900)


def other_types(data):
    """These types were not looked at while the sampler was written."""
    count_converged(data, OTHER_TYPES, "auto")


def several_answers(data):
    """Tables that end in several answers, against simulated ones of their size and likelihood that converge.

    A simulated table is drawn from the best answer's posterior.
    """
    cases = {"120 digits": (load_digits().data[:120], 4), "melanoma": (tumours(data, "Skin-Melanoma"), 12)}
    for name, (X, components) in cases.items():
        real, seconds = timed_fit(X, components)
        simulated, their_seconds = timed_fit(real.answer(0).sample_posterior_predictive(1)[0], components)
        statuses = (each.diagnostics_.status for each in (real, simulated))
        row(
            name,
            *statuses,
            real.n_sweeps_,
            simulated.n_sweeps_,
            seconds,
            their_seconds,
            seconds / their_seconds,
        )


def no_average(data):
    """The least squared error that the components allow on 120 digits: the fit's, and each chain's own."""
    X = load_digits().data[:120]
    for likelihood in ("auto", "gaussian"):
        nmf = bgsnmf.BayesianNMF(4, likelihood=likelihood, resamples=0).fit(X)
        of_chains = nmf.posterior_.posterior["components"].mean("draw").values
        errors = [sum(nnls(each.T, x)[1] ** 2 for x in X) for each in (nmf.components_, *of_chains)]
        average = sum(nnls(of_chains.mean(axis=0).T, x)[1] ** 2 for x in X)
        row(nmf.likelihood_, nmf.diagnostics_.status, "ours, each chain's, their average's", *errors, average)


def pooled_r_hat(first, second):
    """The largest over all entries of the components, with the chains of both fits taken together."""
    if first.n_components_ != second.n_components_:
        return np.inf
    draws = [each.posterior_.posterior["components"].values for each in (first, second)]
    count = min(each.shape[1] for each in draws)
    draws[1] = draws[1][:, :, matched(first.components_, second.components_)[1][1]]
    pooled = np.concatenate([each[:, :: each.shape[1] // count][:, :count] for each in draws])
    return r_hat_and_ess(pooled)[0].max()


def seeds(data):
    """Two fits that both say "Converged" must be of one posterior."""
    pooled = []
    for components, cancer in itertools.product(SIZES, TYPES):
        first = kept_fit(data, cancer, components)[0]
        if not first.diagnostics_.converged:
            continue
        second = kept_fit(data, cancer, components, seed=1)[0]
        if second.diagnostics_.converged:
            pooled.append(pooled_r_hat(first, second))
        row(
            cancer, components, pooled[-1] if second.diagnostics_.converged else "the second did not converge"
        )
    row("pairs, of those at R-hat ≤ 1.1, worst", len(pooled), np.sum(np.array(pooled) <= 1.1), max(pooled))


if __name__ == "__main__":
    run_parts(__doc__, default, short, other_types, several_answers, no_average, seeds)
