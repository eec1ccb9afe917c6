"""`blind` on bass and guitar, with the three baselines of Lefèvre, Bach and Févotte (2011)."""

import itertools

import numpy as np
from cases import RATE, load, mean_si_sdr, mixture, row, run_parts

import bgsnmf
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.tasks.blind import job

ATOMS = 12  # few enough to try every grouping


def baselines(truth):
    """Plain IS-NMF grouped by the penalty, a random binary mask, and the grouping of least error."""
    stft = STFT.of(RATE, job.WINDOW_MS)
    view = Spectrogram(mixture(truth)[:, None], stft, Bands.of(stft, job.BAND_WIDTH, job.TOP_HZ))
    fit = bgsnmf.nmf(view.power.T / view.power.mean() + job.NOISE_FLOOR, ATOMS, divergence="is", tolerance=0)
    parts = fit.weights[:, :, None] * fit.atoms.T[:, None]
    components = view.stems(parts / parts.sum(axis=0))[..., 0].astype(float)
    groupings = np.array(list(itertools.product((0, 1), repeat=ATOMS)))[1:-1]
    halves = groupings[groupings.sum(axis=1) == ATOMS // 2]
    penalty = sum(
        np.log(0.01 * len(fit.atoms) + side @ fit.weights).sum(axis=1) for side in (halves, 1 - halves)
    )
    error = ((groupings @ (components @ components.T)) * groupings).sum(axis=1) - 2 * groupings @ (
        components @ truth["bass"]
    )
    mask = np.random.default_rng(0).integers(2, size=view.power.shape)

    def grouped(grouping):
        return {"a": grouping @ components, "b": (1 - grouping) @ components}

    return {
        "IS-NMF, grouped afterwards": grouped(halves[penalty.argmin()]),
        "random mask": dict(zip("ab", view.stems(np.stack([mask, 1 - mask]))[..., 0], strict=True)),
        "ideal grouping": grouped(groupings[error.argmin()]),
    }


def table(data):
    scores = {}
    for name, truth in load(data / "blind").items():
        ours = {method: bgsnmf.blind(mixture(truth), RATE, method=method).stems for method in job.METHODS}
        for label, stems in (ours | baselines(truth)).items():
            scores.setdefault(label, {}).setdefault(name.rpartition("-")[2], []).append(
                mean_si_sdr(truth, stems)
            )
    row("SI-SDR at overlap", *(f"{overlap} %" for overlap in scores["solo"]))
    for label, by_overlap in scores.items():
        row(label, *map(np.mean, by_overlap.values()))


if __name__ == "__main__":
    run_parts(__doc__, table)
