"""How often real tables converge: eight cancer types of `pcawg`, each with at most 6 and 12 components.

DATA holds matrices/. Each fit is kept in the folder fits/VERSION, or in the one that the variable FITS names,
so a run that was stopped goes on. Delete that folder after a change to the code. All parts use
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
from tables import pooled_r_hat, read, samples

import bgsnmf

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


def kept_fit(data, cancer, components, draws="auto", seed=0):
    """The fit, and its CPU seconds."""
    path = FITS / f"{cancer}-{components}-{draws}-{seed}.npz"
    timing = path.with_suffix(".json")
    if not timing.exists():
        jax.config.update("jax_enable_compilation_cache", False)
        X = tumours(data, cancer)
        start = time.process_time()
        nmf = bgsnmf.BayesianNMF(components, draws=draws, random_state=seed).fit(X)
        seconds = time.process_time() - start
        FITS.mkdir(parents=True, exist_ok=True)
        nmf.save(path)
        timing.write_text(json.dumps(seconds))
    return bgsnmf.BayesianNMF.load(path), json.loads(timing.read_text())


def count_converged(data, types, draws):
    converged, total_seconds = 0, 0.0
    for components, cancer in itertools.product(SIZES, types):
        nmf, seconds = kept_fit(data, cancer, components, draws)
        row(cancer, components, nmf.n_components_, seconds, nmf.diagnostics_)
        converged += nmf.diagnostics_.converged
        total_seconds += seconds
    row("fits, converged, CPU seconds", len(types) * len(SIZES), converged, total_seconds)


def default(data):
    count_converged(data, TYPES, "auto")


def short(data):
    count_converged(data, TYPES, 900)


def other_types(data):
    """These types were not looked at while the sampler was written."""
    count_converged(data, OTHER_TYPES, "auto")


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
    run_parts(__doc__, default, short, other_types, seeds)
