"""Compare estimated stems with the true ones."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bgsnmf.audio.recording import from_array
from bgsnmf.spectral.stft import STFT
from bgsnmf.support.errors import InputError
from bgsnmf.tasks.bss_eval import bss_eval

PAPER_WINDOW_MS = 23.22
MEASURES = ("sdr", "si_sdr", "bss_sdr", "bss_sir", "bss_sar", "paper_sir")


def _ratio(signal: np.ndarray, error: np.ndarray) -> float:
    """In dB: infinite for no error, and NaN for a signal of zeros without error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(
            10 * np.log10(np.square(signal, dtype=float).sum() / np.square(error, dtype=float).sum())
        )


def sdr(reference: np.ndarray, estimate: np.ndarray) -> float:
    return _ratio(reference, reference - estimate)


def si_sdr(reference: np.ndarray, estimate: np.ndarray) -> float:
    """SDR after the best rescaling of the reference."""
    reference = reference.astype(float)
    target = reference * np.vdot(reference, estimate) / (np.vdot(reference, reference) or 1)
    return _ratio(target, target - estimate)


def paper_sir(reference: np.ndarray, estimate: np.ndarray, rate: int) -> float:
    """What Chien and Hsieh call SIR: the SDR of the magnitude spectrogram."""
    stft = STFT.of(rate, PAPER_WINDOW_MS, overlap=2)
    return sdr(
        *(
            np.abs([stft.forward(channel) for channel in x.reshape(len(x), -1).T])
            for x in (reference, estimate)
        )
    )


def _on_one_scale(stems: list[ArrayLike], rate: int) -> list[np.ndarray]:
    """Integer samples are at full scale one, unless the floats beside them are plainly in their units."""
    kinds, arrays = [np.asarray(x).dtype for x in stems], [from_array(x, rate).read() for x in stems]
    full = [
        2.0 ** (8 * kind.itemsize - 1) if kind.kind in "iu" and kind.itemsize <= 4 else 0 for kind in kinds
    ]
    scaled = [
        (x / size - (kind.kind == "u")) if size else x
        for x, size, kind in zip(arrays, full, kinds, strict=True)
    ]
    floats, before, after = (
        max(
            (float(np.abs(x).max()) for x, size in zip(each, full, strict=True) if bool(size) == whole),
            default=0,
        )
        for each, whole in ((arrays, False), (arrays, True), (scaled, True))
    )
    return arrays if floats**2 > before * after else scaled


def matching(estimates: Mapping[str, np.ndarray], references: Mapping[str, np.ndarray]) -> dict[str, str]:
    """Each reference's estimate: the one of its name, or else the assignment of best SI-SDR."""
    from scipy.optimize import linear_sum_assignment

    pairs = {name: name for name in references if name in estimates}
    left, spare = ([name for name in names if name not in pairs] for names in (references, estimates))
    if len(spare) < len(left):
        raise InputError(f"there are too few estimates for the references {', '.join(left)}")
    if left:
        gains = np.nan_to_num(
            [[si_sdr(references[a], estimates[b]) for b in spare] for a in left],
            nan=-999,
            posinf=999,
            neginf=-999,
        )
        pairs |= {
            left[a]: spare[b] for a, b in zip(*linear_sum_assignment(gains, maximize=True), strict=True)
        }
    return {name: pairs[name] for name in references}


def score(
    estimates: Mapping[str, ArrayLike], references: Mapping[str, ArrayLike], rate: int
) -> dict[str, dict[str, float | str]]:
    """For each reference, the name of its "estimate" and the MEASURES in dB.

    Stems are paired by name, and the rest by best SI-SDR.

    >>> score(result.stems, {"rhythmic": drums, "harmonic": rest}, 44100)["rhythmic"]["sdr"]
    """
    if not references:
        raise InputError("there are no references to score against")
    arrays = iter(_on_one_scale([*estimates.values(), *references.values()], rate))
    guesses, truths = ({name: next(arrays) for name in each} for each in (estimates, references))
    shapes = {x.shape for x in (*guesses.values(), *truths.values())}
    if len(shapes) > 1:
        raise InputError(f"the stems differ in (frames, channels): {', '.join(map(str, sorted(shapes)))}")
    pairs = matching(guesses, truths)
    bss = bss_eval(np.stack(list(truths.values())), np.stack([guesses[name] for name in pairs.values()]))
    scores: dict[str, dict[str, float | str]] = {}
    for (name, partner), measured in zip(pairs.items(), bss.T.tolist(), strict=True):
        pair = truths[name], guesses[partner]
        values = sdr(*pair), si_sdr(*pair), *measured, paper_sir(*pair, rate)
        scores[name] = {"estimate": partner, **dict(zip(MEASURES, values, strict=True))}
    return scores
