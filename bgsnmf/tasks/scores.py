"""Compare estimated stems with the true ones."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from bgsnmf.audio.recording import from_array
from bgsnmf.spectral.stft import STFT
from bgsnmf.support.errors import InputError
from bgsnmf.tasks.bss_eval import bss_eval
from bgsnmf.tasks.stem_names import our_name

PAPER_WINDOW_MS = 23.22
MEASURES = ("sdr", "si_sdr", "bss_sdr", "bss_sir", "bss_sar", "paper_sir", "frame_sdr")
ALL_ELSE = "harmonic", "rest", "background", "accompaniment"  # such a stem holds every source without its own


def _ratio(signal: np.ndarray, error: np.ndarray) -> float:
    """In dB: infinite for no error, and NaN for a signal of zeros without error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.square(signal, dtype=float).sum() / np.square(error, dtype=float).sum()
        return float(10 * np.log10(ratio))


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

    def magnitudes(stem: np.ndarray) -> np.ndarray:
        return np.abs([stft.forward(channel) for channel in stem.reshape(len(stem), -1).T])

    return sdr(magnitudes(reference), magnitudes(estimate))


def frame_sdrs(references: list[np.ndarray], estimates: list[np.ndarray], rate: int) -> list[float]:
    """The median SDR of one-second frames, as museval gives it for MUSDB18. Stems are (samples, channels).

    As there, a frame is left out for all stems if any is silent in it. A stem that is silent throughout,
    which museval refuses, leaves no frame out.
    """
    size = min(rate, len(references[0]))

    def frames(stem: np.ndarray) -> np.ndarray:
        return stem[: len(stem) // size * size].reshape(-1, size, stem.shape[1])

    sounds = np.array([frames(stem).sum(axis=2).any(axis=1) for stem in (*references, *estimates)])
    kept = np.flatnonzero(sounds[sounds.any(axis=1)].all(axis=0))
    found = (
        np.array([sdr(frames(reference)[k], frames(estimate)[k]) for k in kept])
        for reference, estimate in zip(references, estimates, strict=True)
    )
    return [
        float(np.median(x[np.isfinite(x)] if np.isfinite(x).any() else x)) if len(x) else np.nan
        for x in found
    ]


def _at_full_scale_one(samples: np.ndarray, kind: np.dtype) -> np.ndarray:
    return samples / 2.0 ** (8 * kind.itemsize - 1) - (kind.kind == "u")


def _peak(stems: Iterable[np.ndarray]) -> float:
    return max((float(np.abs(x).max()) for x in stems), default=0)


def _on_one_scale(stems: list[ArrayLike], rate: int) -> list[np.ndarray]:
    """Integer samples are at full scale one, unless the floats beside them are plainly in their units."""
    kinds = [np.asarray(x).dtype for x in stems]
    arrays = [from_array(x, rate).read() for x in stems]
    whole = [place for place, kind in enumerate(kinds) if kind.kind in "iu" and kind.itemsize <= 4]
    scaled = {place: _at_full_scale_one(arrays[place], kinds[place]) for place in whole}
    of_floats = _peak(x for place, x in enumerate(arrays) if place not in whole)
    if of_floats**2 > _peak(arrays[place] for place in whole) * _peak(scaled.values()):
        return arrays
    return [scaled.get(place, x) for place, x in enumerate(arrays)]


def _by_name(estimates: Mapping[str, np.ndarray], references: Mapping[str, np.ndarray]) -> dict[str, str]:
    pairs = {name: name for name in references if name in estimates}
    for name in references:
        spare = [
            each for each in estimates if our_name(each) == our_name(name) and each not in pairs.values()
        ]
        pairs |= {name: spare[0]} if spare and name not in pairs else {}
    return pairs


def _summed(
    estimates: Mapping[str, np.ndarray], references: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The references, with one sum for all that a stem such as "harmonic" stands for, and their partners."""
    pairs = _by_name(estimates, references)
    rest = next((name for name in estimates if our_name(name) in ALL_ELSE), None)
    sources = [name for name in references if pairs.get(name, rest) == rest]
    if rest is None or len(sources) < 2 or estimates.keys() - {rest, *pairs.values()}:
        return references, matching(estimates, references)
    apart = {name: x for name, x in references.items() if name not in sources}
    name = "+".join(sources)
    total = np.sum([references[each] for each in sources], axis=0)
    return apart | {name: total}, {each: pairs[each] for each in apart} | {name: rest}


def matching(estimates: Mapping[str, np.ndarray], references: Mapping[str, np.ndarray]) -> dict[str, str]:
    """Each reference's estimate: the one of its name, or else the assignment of best SI-SDR."""
    from scipy.optimize import linear_sum_assignment

    pairs = _by_name(estimates, references)
    left = [name for name in references if name not in pairs]
    spare = [name for name in estimates if name not in pairs.values()]
    if len(spare) < len(left):
        raise InputError(f"there are too few estimates for the references {', '.join(left)}")
    if left:
        gains = [[si_sdr(references[a], estimates[b]) for b in spare] for a in left]
        best = linear_sum_assignment(np.nan_to_num(gains, nan=-999, posinf=999, neginf=-999), maximize=True)
        pairs |= {left[a]: spare[b] for a, b in zip(*best, strict=True)}
    return {name: pairs[name] for name in references}


def score(
    estimates: Mapping[str, ArrayLike], references: Mapping[str, ArrayLike], rate: int
) -> dict[str, dict[str, float | str]]:
    """For each reference, the name of its "estimate" and the MEASURES in dB.

    Stems are paired by name, and the rest by best SI-SDR. "drums" means "rhythmic", and "other" means
    "harmonic". Where that stem stands for several references, it is scored against their sum, "bass+other".

    >>> score(result.stems, {"rhythmic": drums, "harmonic": rest}, 44100)["rhythmic"]["sdr"]
    """
    if not references:
        raise InputError("there are no references to score against")
    arrays = iter(_on_one_scale([*estimates.values(), *references.values()], rate))
    guesses, truths = ({name: next(arrays) for name in each} for each in (estimates, references))
    shapes = {x.shape for x in (*guesses.values(), *truths.values())}
    if len(shapes) > 1:
        raise InputError(f"the stems differ in (frames, channels): {', '.join(map(str, sorted(shapes)))}")
    truths, pairs = _summed(guesses, truths)
    by_frame = frame_sdrs(list(truths.values()), [guesses[name] for name in pairs.values()], rate)
    bss = bss_eval(np.stack(list(truths.values())), np.stack([guesses[name] for name in pairs.values()]))
    scores: dict[str, dict[str, float | str]] = {}
    for (name, partner), measured, framed in zip(pairs.items(), bss.T.tolist(), by_frame, strict=True):
        pair = truths[name], guesses[partner]
        values = sdr(*pair), si_sdr(*pair), *measured, paper_sir(*pair, rate), framed
        scores[name] = {"estimate": partner, **dict(zip(MEASURES, values, strict=True))}
    return scores
