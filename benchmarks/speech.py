"""ASNA on real speech: speed against multiplicative updates, memory, and separation."""

import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from cases import FIGURES, load, mean_si_sdr, measured, mixture, once, row, run_parts, seconds
from extraction import sklearn_nmf
from scipy.special import kl_div

import bgsnmf

RATE = 16_000
warnings.simplefilter("ignore", bgsnmf.InputWarning)  # runs are stopped early on purpose


@cache
def voice(data, speaker, atoms):
    return bgsnmf.learn(data / "voices" / speaker, method="asna", atoms=atoms)


def problem(data, atoms, repeats=1):
    truth = next(iter(load(data / "speech").values()))
    voices = [voice(data, speaker, atoms // 2) for speaker in truth]
    X = voices[0].analysis.columns(
        voices[0].analysis.spectrogram(np.tile(mixture(truth), repeats)[:, None], RATE)
    )
    return X / X.mean(), np.hstack([each.atoms for each in voices]).astype(np.float32)


def objective(X, B, weights, sparsity):
    return kl_div(X, B @ weights.astype(float)).sum() + sparsity * weights.sum(dtype=float)


def against_sklearn(data):
    row("atoms", "scikit-learn s", "ASNA s", "ratio", "steps", "s to a KKT residual of 1e-4")
    for atoms in (1000, 10_000):
        X, B = problem(data, atoms)
        found = []
        theirs = once(
            lambda X=X, B=B, found=found: found.append(sklearn_nmf(X, None, "kullback-leibler", 1000, B)[1])
        )
        goal = objective(X, B, found[0], 0)
        steps = next(
            n
            for n in range(4, 100)
            if objective(X, B, bgsnmf.sparse_code(X, B, max_steps=n).weights, 0) <= goal
        )
        ours = seconds(lambda X=X, B=B, steps=steps: bgsnmf.sparse_code(X, B, max_steps=steps))
        row(atoms, theirs, ours, theirs / ours, steps, seconds(lambda X=X, B=B: bgsnmf.sparse_code(X, B), 1))


def memory(data):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "problem.npz", *problem(data, 10_000, repeats=15))
        code = "import sys, bgsnmf, numpy\n"
        code += "assert bgsnmf.sparse_code(*numpy.load(sys.argv[1]).values(), sparsity=1).converged.all()"
        row(
            "a minute at 10,000 atoms: seconds, peak GB",
            *measured(sys.executable, "-c", code, Path(folder) / "problem.npz"),
        )


def curves(data):
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    budgets = {"asna": (1, 2, 4, 6, 9, 13), "dna": (3, 10, 30, 100), "multiplicative": (3, 10, 30, 100, 300)}
    for ax, atoms in zip(axes, (100, 1000, 10_000), strict=True):
        X, B = problem(data, atoms)
        best = objective(X, B, bgsnmf.sparse_code(X, B, sparsity=1, tolerance=1e-5).weights, 1)
        for method, counts in budgets.items():
            points = []
            for steps in (1, *counts):  # the first compiles
                found = []
                options = {"sparsity": 1, "method": method, "max_steps": steps}
                time = once(
                    lambda X=X, B=B, found=found, options=options: found.append(
                        bgsnmf.sparse_code(X, B, **options)
                    )
                )
                points.append((time, max(objective(X, B, found[0].weights, 1) / best - 1, 1e-7)))
            ax.loglog(*zip(*points[1:], strict=True), "o-", label=method)
        ax.set(title=f"{atoms:,} atoms", xlabel="time (s)")
        ax.minorticks_off()
    axes[0].set_ylabel("objective above the optimum (share)")
    axes[0].legend()
    figure.savefig(FIGURES / "sparse-coders.png", dpi=100)


def separation(data):
    row("SI-SDR at λ =", *(strengths := (0, 0.1, 1, 3, 10)))
    for atoms in (50, 500):
        scores = [
            [
                mean_si_sdr(
                    truth,
                    bgsnmf.extract(
                        mixture(truth),
                        RATE,
                        {name: voice(data, name, atoms) for name in truth},
                        sparsity=each,
                    ).stems,
                )
                for truth in load(data / "speech").values()
            ]
            for each in strengths
        ]
        row(f"{atoms} atoms a speaker", *np.mean(scores, axis=1))


if __name__ == "__main__":
    run_parts(__doc__, separation, against_sklearn, memory, curves)
