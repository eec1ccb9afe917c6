"""Rank-normalised R-hat, bulk ESS and tail ESS (Vehtari et al. 2021), for thousands of quantities at once.

The values are ArviZ's. ArviZ loops over the quantities in Python, which would take longer than the
sampling that these checks decide to stop.
"""

import numpy as np
import scipy.fft
from scipy.special import ndtri

from bgsnmf.support.parallel import thread_map

BATCH = 2**20  # values at once


def _scores(x: np.ndarray) -> np.ndarray:
    """(quantity, chain, draw) as normal scores of their ranks. Ties share their mean rank."""
    flat = x.reshape(len(x), -1)
    order, size = flat.argsort(axis=1), flat.shape[1]
    ordered = np.take_along_axis(flat, order, 1)
    place = np.arange(size, dtype=np.int32)
    rises = ordered[:, 1:] != ordered[:, :-1]
    edge = np.ones((len(x), 1), bool)
    first = np.maximum.accumulate(np.hstack([edge, rises]) * place, axis=1)
    last = size - 1 - np.maximum.accumulate(np.hstack([edge, rises[:, ::-1]]) * place, axis=1)[:, ::-1]
    scores = np.empty(flat.shape)
    np.put_along_axis(
        scores, order, ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))[first + last], 1
    )
    return scores.reshape(x.shape)


def _r_hat(z: np.ndarray) -> np.ndarray:
    draws = z.shape[2]
    return np.sqrt(z.mean(axis=2).var(axis=1, ddof=1) / z.var(axis=2, ddof=1).mean(axis=1) + 1 - 1 / draws)


def _ess(z: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence of the sums of pairs of autocorrelations."""
    _, chains, draws = z.shape
    size = scipy.fft.next_fast_len(2 * draws, real=True)
    power = np.abs(scipy.fft.rfft(z - z.mean(axis=2, keepdims=True), size)) ** 2
    covariance = scipy.fft.irfft(power.mean(axis=1), size)[:, :draws] / draws
    total = covariance[:, :1] + z.mean(axis=2).var(axis=1, ddof=1)[:, None]
    rho = 1 - (covariance[:, :1] * draws / (draws - 1) - covariance) / total
    rho[:, 0] = 1
    pairs = rho[:, : (draws - 1) // 2 * 2].reshape(len(z), -1, 2).sum(axis=2)
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    rows, stop = np.arange(len(z)), kept.sum(axis=1)
    last = np.where(pairs[rows, stop] >= 0, rho[rows, 2 * stop], np.maximum(rho[rows, 2 * stop], 0))
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(axis=1) - 1 + last
    return chains * draws / np.maximum(time, 1 / np.log10(chains * draws))


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[:, :, :half], x[:, :, -half:]], axis=1)


def _tail_ess(x: np.ndarray) -> np.ndarray:
    """The lesser ESS of the 5 % and the 95 % quantile. A quantile that no draw passes is known exactly."""
    sizes = []
    for quantile in np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True):
        below = _halves(x <= quantile)
        sizes.append(np.where(below.all(axis=(1, 2)), below[0].size, _ess(below.astype(x.dtype))))
    return np.minimum(*sizes)


def r_hat_and_ess(draws: np.ndarray, keep_constants: bool = False) -> np.ndarray:
    """Rows of R-hat, bulk ESS and tail ESS for (chain, draw, ...).

    Quantities that never vary are left out, or else have NaN.
    """
    x = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
    x = x if x.dtype.kind == "f" else x.astype(np.float32)
    varies = np.ptp(_halves(x), axis=(1, 2)) > 0
    x = x[varies]
    step = max(1, BATCH // (draws.shape[0] * draws.shape[1]))

    def figures(start: int) -> np.ndarray:
        part = _halves(x[start : start + step])
        with np.errstate(all="ignore"):
            bulk = _scores(part)
            folded = _scores(np.abs(part - np.median(part, axis=(1, 2), keepdims=True)))
            return np.stack(
                [np.fmax(_r_hat(bulk), _r_hat(folded)), _ess(bulk), _tail_ess(x[start : start + step])]
            )

    found = np.full((3, len(varies)), np.nan)
    found[:, varies] = np.hstack([np.empty((3, 0)), *thread_map(figures, range(0, len(x), step))])
    return found if keep_constants else found[:, varies]
