"""`blind` on bass and guitar, with the three baselines of Lefèvre, Bach and Févotte (2011)."""

import itertools

import numpy as np
from cases import RATE, load, mean_si_sdr, mixture, row, run_parts
from scipy.ndimage import uniform_filter1d

import bgsnmf
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.tasks.blind import gis, job
from bgsnmf.tasks.blind.learner import NOISE_FLOOR

ATOMS = 12  # few enough to try every grouping


def baselines(truth):
    """Plain IS-NMF grouped by the penalty, a random binary mask, and the grouping of least error."""
    stft = STFT.of(RATE, job.WINDOW_MS)
    view = Spectrogram(mixture(truth)[:, None], stft, Bands.of(stft, job.BAND_WIDTH, job.TOP_HZ))
    fit = bgsnmf.nmf(view.power.T / view.power.mean() + NOISE_FLOOR, ATOMS, divergence="is", tolerance=0)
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
        ours["gis from random starts"] = bgsnmf.blind(
            mixture(truth), RATE, method="gis", start="random"
        ).stems
        for label, stems in (ours | baselines(truth)).items():
            scores.setdefault(label, {}).setdefault(name.rpartition("-")[2], []).append(
                mean_si_sdr(truth, stems)
            )
    row("SI-SDR at overlap", *(f"{overlap} %" for overlap in scores["solo"]))
    for label, by_overlap in scores.items():
        row(label, *map(np.mean, by_overlap.values()))


def _from_the_model(seed):
    """Two sources of three spectra each, with Gaussian STFT bins. A third of the frames have both."""
    rng, stft, frames = np.random.default_rng(seed), STFT.of(8000, job.WINDOW_MS), 500
    truth, place = {}, np.linspace(0, 1, frames)
    for name, playing in (("a", place < 2 / 3), ("b", place > 1 / 3)):
        spectra = uniform_filter1d(rng.gamma(0.3, size=(3, len(stft.frequencies))), 5) ** 2
        power = (
            uniform_filter1d(rng.gamma(0.1, size=(frames, 3)), 9, axis=0).clip(0) @ spectra * playing[:, None]
        )
        bins = np.sqrt(power) * (rng.normal(size=power.shape) + 1j * rng.normal(size=power.shape))
        truth[name] = stft.inverse(bins, (frames - 1) * stft.hop)
    return truth


def choice(data):
    """The setting that the KS statistic picks, against the best and the mean of those tried."""
    real = [truth for name, truth in load(data / "blind").items() if name.endswith("33")]
    row("SI-SDR", "picked", "best", "mean", "the statistic of the pick")
    for label, cases, rate in (
        ("from the model", map(_from_the_model, range(4)), 8000),
        ("real, at 33 %", real, RATE),
    ):
        found = []
        for truth in cases:
            bands = len(job.analysis(rate)[1].sizes)
            tried = [{}] + [
                {"sparsity": a * bands, "offset": b * bands} for a in gis.STRENGTHS for b in gis.OFFSETS
            ]
            results = [bgsnmf.blind(mixture(truth), rate, method="gis", starts=2, **each) for each in tried]
            picked, *others = (mean_si_sdr(truth, each.stems) for each in results)
            found.append((picked, max(others), np.mean(others), results[0].chosen["ks_statistic"]))
        row(label, *np.mean(found, axis=0))


def from_multitracks(data):
    """The cases of training/turn_cases.py."""
    import turn_cases

    groups = turn_cases.groups(data / "multitracks")
    row(
        f"{len(groups)} songs, {sum(len(stems) == 3 for _, stems in groups)} of three sources",
        "mean",
        "worst",
    )
    for overlap in turn_cases.OVERLAPS:
        truths = (turn_cases.taking_turns(stems, overlap) for _, stems in groups)
        scores = [mean_si_sdr(t, bgsnmf.blind(mixture(t), RATE, len(t)).stems) for t in truths]
        row(f"{overlap} %", np.mean(scores), min(scores))


if __name__ == "__main__":
    run_parts(__doc__, table, choice, from_multitracks)
