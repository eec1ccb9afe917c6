"""A short-time Fourier transform that inverts exactly at any length.

It runs in SciPy: unlike compiled JAX, that takes every new length at no cost.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft


@dataclass(frozen=True)
class STFT:
    """Hann windows of `size` samples; frame k is centred on sample k · hop."""

    rate: int
    size: int
    hop: int

    @classmethod
    def of(cls, rate: int, window_ms: float, overlap: int = 4) -> "STFT":
        """The transform whose window is nearest `window_ms` and fast, with `overlap` hops in it."""
        wanted = max(2, round(rate * window_ms / 1000 / overlap))
        above, below = scipy.fft.next_fast_len(wanted), scipy.fft.prev_fast_len(wanted)
        hop = above if above - wanted <= wanted - below else below
        return cls(rate, hop * overlap, hop)

    @property
    def frequencies(self) -> np.ndarray:
        """Each bin's frequency in Hz."""
        return np.fft.rfftfreq(self.size, 1 / self.rate)

    @property
    def hop_seconds(self) -> float:
        return self.hop / self.rate

    @property
    def window(self) -> np.ndarray:
        return np.hanning(self.size + 1)[:-1].astype(np.float32)

    def frames(self, samples: int) -> int:
        """The number of frames: the last is centred on or after the last sample."""
        return -(-(samples - 1) // self.hop) + 1

    def forward(self, signal: np.ndarray, before: int = 0, after: int = 0) -> np.ndarray:
        """Transform one channel into (frames, bins).

        Its first `before` and last `after` samples only fill the windows that reach past the ends.
        """
        padded = np.zeros(
            (self.frames(len(signal) - before - after) - 1) * self.hop + self.size, signal.dtype
        )
        room = padded[max(self.size // 2 - before, 0) :]
        used = signal[max(before - self.size // 2, 0) :][: len(room)]
        room[: len(used)] = used
        pieces = np.lib.stride_tricks.sliding_window_view(padded, self.size)[:: self.hop]
        return scipy.fft.rfft(pieces * self.window, overwrite_x=True)

    def inverse(self, spectrum: np.ndarray, samples: int) -> np.ndarray:
        """The signal whose transform is nearest to `spectrum`, by least squares."""
        pieces = scipy.fft.irfft(spectrum, self.size)
        window = self.window.astype(pieces.dtype)
        pieces *= window
        kept = slice(self.size // 2, self.size // 2 + samples)
        weight = self._overlap_add(np.broadcast_to(window**2, pieces.shape))
        return self._overlap_add(pieces)[kept] / weight[kept]

    def _overlap_add(self, pieces: np.ndarray) -> np.ndarray:
        overlap = self.size // self.hop
        total = np.zeros((len(pieces) + overlap - 1, self.hop), pieces.dtype)
        for part in range(overlap):
            total[part : part + len(pieces)] += pieces[:, part * self.hop : (part + 1) * self.hop]
        return total.ravel()
