"""BSS-eval's SDR, SIR and SAR (Vincent, Gribonval and Févotte 2006), for time-invariant filters.

It is written out here because mir_eval is dropping it, fast_bss_eval fails on NumPy 2, and museval
needs a system FFmpeg. The tests compare it with mir_eval.
"""

import warnings

import numpy as np
import scipy.fft
import scipy.linalg

TAPS = 512


def _projections(references: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """Each estimate's nearest sum of filtered references. Both are (signal, sample), ending in TAPS zeros."""
    count, samples = references.shape
    size = scipy.fft.next_fast_len(samples, real=True)
    lags = np.arange(TAPS)
    R, E = (scipy.fft.rfft(each, size) for each in (references, estimates))
    gram = np.block([[scipy.fft.irfft(a.conj() * b, size)[lags[:, None] - lags] for b in R] for a in R])
    products = np.array(
        [np.concatenate([scipy.fft.irfft(a.conj() * e, size)[:TAPS] for a in R]) for e in E]
    ).T
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
            filters = scipy.linalg.solve(gram, products, assume_a="pos")
    except np.linalg.LinAlgError:  # the references are not independent, as pure tones or copies are not
        filters = scipy.linalg.lstsq(gram, products, cond=1e-13)[0]
    spectra = ((scipy.fft.rfft(each.reshape(count, TAPS), size) * R).sum(axis=0) for each in filters.T)
    return np.array([scipy.fft.irfft(each, size)[:samples] for each in spectra])


def _channel(references: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    references, estimates = (
        np.pad(x / (np.abs(x).max(axis=1, keepdims=True) + 1e-300), ((0, 0), (0, TAPS)))
        for x in (references, estimates)
    )
    sounding = references.any(axis=1)
    scores = np.full((3, len(references)), np.nan)
    explained = _projections(references[sounding], estimates) if sounding.any() else estimates
    for k in np.flatnonzero(sounding & estimates.any(axis=1)):
        target = _projections(references[k, None], estimates[k, None])[0]
        pairs = (
            (target, estimates[k] - target),
            (target, explained[k] - target),
            (explained[k], estimates[k] - explained[k]),
        )
        with np.errstate(divide="ignore"):
            scores[:, k] = [
                10 * np.log10(np.divide(signal @ signal, error @ error)) for signal, error in pairs
            ]
    return scores


def bss_eval(references: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """(3, sources) from (sources, samples, channels): a mean over the channels in which a pair has sound."""
    channels = zip(*(np.moveaxis(each, 2, 0) for each in (references, estimates)), strict=True)
    scores = np.array([_channel(true.astype(float), ours.astype(float)) for true, ours in channels])
    known = ~np.isnan(scores)
    with np.errstate(invalid="ignore"):
        return np.where(known, scores, 0).sum(axis=0) / known.sum(axis=0)
