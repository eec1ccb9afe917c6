"""The comparison of Chien and Hsieh (2013), with other separators beside it."""

from functools import partial

import numpy as np
from cases import RATE, hpss, load, mixture, row, run_parts

import bgsnmf
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram, wiener_masks
from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.scores import paper_sir, sdr
from bgsnmf.tasks.separate.published import PUBLISHED

NAMES = ("rhythmic", "harmonic")
SOLO = 2 * RATE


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


def print_row(label, cases, separator):
    """Rhythmic / harmonic: the paper's SIR, then the SDR."""
    results = thread_map(lambda case: (case[0], separator(case[0], *case[1])), cases.values())
    measures = partial(paper_sir, rate=RATE), sdr
    row(
        label,
        *(
            " / ".join(f"{np.mean([each(t[name], s[name]) for t, s in results]):.1f}" for name in NAMES)
            for each in measures
        ),
    )


def _pairs(data, solos=False):
    """With `solos`, the first two seconds of each source are kept apart, and the rest is scored."""
    return {
        name: ({stem: x[SOLO * solos :] for stem, x in truth.items()}, [truth[stem][:SOLO] for stem in NAMES])
        for name, truth in load(data / "pairs").items()
    }


def _methods(data, names, solos, **options):
    for method in names:
        given = {"method": method}
        if method in PUBLISHED and PUBLISHED[method].schedules:
            given |= {"chains": 1} | options  # one, as in the paper

        def separator(truth, drums, rest, given=given):
            examples = {"rhythm_example": drums, "harmonic_example": rest} if solos else {}
            return bgsnmf.separate(mixture(truth), RATE, **given, **examples).stems

        print_row(f"{method} {options or ''}", _pairs(data, solos), separator)


def unaided(data):
    _methods(data, ("nmf", "nmpcf", "gnmf", "bnmf", "bgs-lp", "bgs-lsm", "bgs"), solos=False)


def from_solos(data):
    """The paper's protocol. The shorter chains show how much of the start the sampler forgets."""
    _methods(data, ("nmf", "nmpcf", "gnmf", "bnmf", "bgs-lp", "bgs-lsm"), solos=True)
    for draws in (1, 30):
        _methods(data, ("bgs-lsm",), solos=True, draws=draws, warmup=0)


def peers(data):
    print_row("HPSS", _pairs(data), lambda truth, *solos: hpss(mixture(truth)))
    print_row("oracle Wiener mask", _pairs(data), lambda truth, *solos: oracle(truth))
    try:
        print_row("libnmfd KAM", _pairs(data), lambda truth, *solos: kernel_additive(truth))
    except ImportError as error:
        print(f"libnmfd does not run: {error}")


if __name__ == "__main__":
    run_parts(__doc__, unaided, from_solos, peers)
