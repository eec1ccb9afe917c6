"""Pre-selection: the examples that most resemble the mixture (El Badawy, Duong and Ozerov, 2014)."""

import numpy as np
import scipy.fft

from bgsnmf.spectral.features import Analysis
from bgsnmf.tasks.extract.sources import Clip

KEPT = 3


def peak_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """The largest normalised cross-correlation of two sequences (time, n), over all lags."""
    size = scipy.fft.next_fast_len(len(first) + len(second))
    products = scipy.fft.rfft(first, size, axis=0) * scipy.fft.rfft(second, size, axis=0).conj()
    norm = float(np.linalg.norm(first) * np.linalg.norm(second))
    return float(scipy.fft.irfft(products.sum(axis=1), size).max()) / norm if norm else 0.0


def _waveform(audio: np.ndarray) -> np.ndarray:
    """The loudest channel: a downmix could cancel."""
    return audio[:, [np.abs(audio).sum(axis=0).argmax()]].astype(float)


def _centroid_and_spread(audio: np.ndarray, rate: int, analysis: Analysis) -> np.ndarray:
    spectrogram = analysis.spectrogram(audio, rate)
    magnitudes = np.sqrt(spectrogram.power, dtype=float)
    hz = spectrogram.bands.frequencies
    shares = magnitudes / (magnitudes.sum(axis=1, keepdims=True) + 1e-30)
    centroid = shares @ hz
    features = np.stack([centroid, np.sqrt(np.maximum(shares @ hz**2 - centroid**2, 0))], axis=1)
    return features - features.mean()


def top_examples(
    clips: list[Clip], mixture: np.ndarray, rate: int, ranking: str, analysis: Analysis
) -> list[Clip]:
    """The best few by the correlation of waveforms ("time") or of spectral "features"."""

    def describe(audio: np.ndarray) -> np.ndarray:
        return _waveform(audio) if ranking == "time" else _centroid_and_spread(audio, rate, analysis)

    target = describe(mixture)
    scores = [max(peak_correlation(describe(part), target) for part in clip.excerpts(rate)) for clip in clips]
    return [clips[k] for k in np.argsort(np.negative(scores), kind="stable")[:KEPT]]
