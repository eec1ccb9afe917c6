"""The comparison of Chien and Hsieh (2013), with other separators beside it."""

from functools import partial

import numpy as np
from cases import RATE, hpss, load, mean_sdr, mixture, row, run_parts

import bgsnmf
from bgsnmf.parallel import thread_map
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram, wiener_masks
from bgsnmf.tasks.scores import paper_sir, sdr
from bgsnmf.tasks.separate.published import SAMPLED

NAMES = ("rhythmic", "harmonic")
HPSS_SETTINGS = [{"n_fft": size, "kernel_size": kernel} for size in (2048, 4096) for kernel in (9, 17)]


def view(audio, window_ms):
    stft = STFT.of(RATE, window_ms)
    return Spectrogram(audio[:, None], stft, Bands.of(stft))


def masked(mix, powers):
    return dict(zip(NAMES, mix.stems(wiener_masks(np.stack(powers)))[..., 0], strict=True))


def oracle(truth):
    return masked(
        view(mixture(truth), 93), [(each := view(truth[name], 93)).power * each.peak**2 for name in NAMES]
    )


def kernel_additive(truth):
    from libnmfd.dsp.algorithms import hpss_kam_fitzgerald

    mix = view(mixture(truth), 46)
    parts = hpss_kam_fitzgerald(np.sqrt(mix.power.T, dtype=float), num_iter=10, kern_dim=13)[0]
    return masked(mix, [part.T**2 for part in parts])


def print_row(label, sets, separator):
    cells = []
    for cases in sets:
        results = thread_map(lambda truth: (truth, separator(truth)), cases.values())
        for measure in (partial(paper_sir, rate=RATE), sdr):
            cells.append(
                " / ".join(
                    f"{np.mean([measure(t[name], s[name]) for t, s in results]):.1f}" for name in NAMES
                )
            )
    row(label, *cells)


def methods(data):
    sets = load(data / "pairs"), load(data / "songs")
    row("rhythmic / harmonic, dB", "pairs SIR", "pairs SDR", "songs SIR", "songs SDR")
    for method in ("nmf", "nmpcf", "gnmf", "bgs", "bnmf", "bgs-lp", "bgs-lsm"):
        options = {"method": method} | ({"chains": 1} if method in SAMPLED else {})  # as in the paper
        print_row(method, sets, lambda truth, o=options: bgsnmf.separate(mixture(truth), RATE, **o).stems)


def peers(data):
    sets = load(data / "pairs"), load(data / "songs")
    cases = [truth for each in sets for truth in each.values()]
    print_row("HPSS", sets, lambda truth: hpss(mixture(truth)))
    scores = thread_map(
        lambda options: np.mean([mean_sdr(t, hpss(mixture(t), **options)) for t in cases]), HPSS_SETTINGS
    )
    best = HPSS_SETTINGS[np.argmax(scores)]
    print_row(f"HPSS, {best}", sets, lambda truth: hpss(mixture(truth), **best))
    print_row("oracle Wiener mask", sets, oracle)
    try:
        print_row("libnmfd KAM", sets, kernel_additive)
    except ImportError as error:
        print(f"libnmfd does not run: {error}")


if __name__ == "__main__":
    run_parts(__doc__, methods, peers)
