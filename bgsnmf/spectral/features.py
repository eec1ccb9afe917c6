"""The matrix that a dictionary describes: pooled magnitudes or powers, several frames to a column."""

from dataclasses import dataclass

import numpy as np

from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError


@dataclass(frozen=True)
class Analysis:
    """Settings that mean the same at every sample rate."""

    window_ms: float
    overlap: int  # hops in one window
    power: int  # 1 for magnitudes, 2 for powers
    band_width: float = 0.0  # as a share of the frequency; 0 keeps every bin
    span: int = 1  # frames in one column
    span_step: int = 1  # hops between them

    def __post_init__(self) -> None:
        if not 1 <= checks.amount("window_ms", self.window_ms) <= 2000:
            raise InputError(f"window_ms must be from 1 to 2,000, not {self.window_ms}")
        checks.amount("band_width", self.band_width)
        checks.count("overlap", self.overlap, 2, 16)
        checks.count("power", self.power, 1, 2)
        checks.count("span", self.span, 1, 64)
        checks.count("span_step", self.span_step, 1, 64)

    def grid(self, rate: int) -> tuple[STFT, Bands]:
        stft = STFT.of(rate, self.window_ms, self.overlap)
        return stft, Bands.of(stft, self.band_width)

    def spectrogram(self, audio: np.ndarray, rate: int) -> Spectrogram:
        return Spectrogram(audio, *self.grid(rate))

    def _neighbours(self, frames: int, direction: int) -> np.ndarray:
        offsets = (np.arange(self.span) - self.span // 2) * self.span_step * direction
        return np.clip(np.arange(frames) + offsets[:, None], 0, frames - 1)

    def columns(self, spectrogram: Spectrogram, bands: int | None = None) -> np.ndarray:
        """(span · bands, frames), from the lowest `bands` bands. A band counts for all its bins."""
        energy = (spectrogram.power * spectrogram.bands.sizes.astype(np.float32))[:, :bands]
        values = np.sqrt(energy) if self.power == 1 else energy
        return values[self._neighbours(len(values), 1)].swapaxes(1, 2).reshape(-1, len(values))

    def frames(self, columns: np.ndarray) -> np.ndarray:
        """Undo `columns`: (frames, bands), the mean of all that the columns say about each frame."""
        slices = columns.reshape(self.span, -1, columns.shape[1]).swapaxes(1, 2)
        return np.mean(
            [each[at] for each, at in zip(slices, self._neighbours(columns.shape[1], -1), strict=True)],
            axis=0,
        )

    def convert(self, atoms: np.ndarray, rate: int, new_rate: int, bands: int) -> np.ndarray:
        """Interpolate atoms that were learnt at `rate` onto the lowest `bands` bands at `new_rate`."""
        old, new = self.grid(rate)[1], self.grid(new_rate)[1]
        density = atoms.reshape(self.span, len(old.sizes), -1) / (old.sizes ** (self.power / 2))[:, None]
        at = np.interp(new.frequencies[:bands], old.frequencies, np.arange(len(old.sizes)))
        below = np.minimum(at.astype(int), len(old.sizes) - 2)
        share = (at - below)[:, None]
        density = density[:, below] * (1 - share) + density[:, below + 1] * share
        return (
            (density * (new.sizes[:bands] ** (self.power / 2))[:, None])
            .reshape(-1, atoms.shape[1])
            .astype(np.float32)
        )
