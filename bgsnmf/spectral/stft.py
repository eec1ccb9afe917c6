"""A short-time Fourier transform that inverts exactly at any length.

It takes JAX arrays, and NumPy arrays. Those go through SciPy, which takes every new length at no cost.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from bgsnmf.support.arrays import AnyArray, matmul, namespace

CACHED_VALUES = 2**17  # NumPy works on frames with so many samples at a time, which stay in the cache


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
        return np.hanning(self.size + 1)[:-1]

    def frames(self, samples: int) -> int:
        """The number of frames: the last is centred on or after the last sample."""
        return -(-(samples - 1) // self.hop) + 1

    @property
    def _parts(self) -> int:
        """The hops that a window touches."""
        return -(-self.size // self.hop)

    def _runs(self, frames: int) -> list[slice]:
        step = max(CACHED_VALUES // self.size, self._parts)
        return [slice(start, min(start + step, frames)) for start in range(0, frames, step)]

    def forward(self, signal: AnyArray, before: int = 0, after: int = 0) -> AnyArray:
        """Transform (..., samples) into (..., frames, bins).

        The first `before` and last `after` samples only fill the windows that reach past the ends.
        """
        xp = namespace(signal)
        *channels, samples = signal.shape
        frames = self.frames(samples - before - after)
        window = self.window.astype(signal.dtype)
        room = (frames + self._parts - 1) * self.hop
        start = max(self.size // 2 - before, 0)
        used = signal[..., max(before - self.size // 2, 0) :][..., : room - start]
        if xp is not np:
            hops = _padded(used, -1, start, room - start - used.shape[-1]).reshape(*channels, -1, self.hop)
            pieces = xp.concatenate([hops[..., part : part + frames, :] for part in range(self._parts)], -1)
            return xp.fft.rfft(pieces[..., : self.size] * window)
        padded = np.zeros((*channels, room), signal.dtype)  # each channel's samples then lie side by side
        padded[..., start : start + used.shape[-1]] = used
        pieces = np.lib.stride_tricks.sliding_window_view(padded, self.size, -1)[..., :: self.hop, :]
        spectra = np.empty((*channels, frames, self.size // 2 + 1), np.result_type(signal, np.complex64))
        for run in self._runs(frames):
            spectra[..., run, :] = scipy.fft.rfft(pieces[..., run, :] * window, overwrite_x=True)
        return spectra

    def overlap_added(self, spectra: AnyArray, samples: int) -> AnyArray:
        """The sum of the frames, each under its window again."""
        xp = namespace(spectra)
        *channels, frames, _ = spectra.shape
        window = self.window.astype(np.finfo(spectra.dtype).dtype)
        starts = range(0, self.size, self.hop)
        if xp is np:
            total: AnyArray = np.zeros((*channels, frames + self._parts - 1, self.hop), window.dtype)
            for run in self._runs(frames):
                pieces = scipy.fft.irfft(spectra[..., run, :], self.size)
                pieces *= window
                for part, start in enumerate(starts):
                    own = pieces[..., start : start + self.hop]
                    total[..., run.start + part : run.stop + part, : own.shape[-1]] += own
        else:
            pieces = _padded(xp.fft.irfft(spectra, self.size) * window, -1, 0, -self.size % self.hop)
            total = sum(
                _padded(pieces[..., start : start + self.hop], -2, part, self._parts - 1 - part)
                for part, start in enumerate(starts)
            )
        return total.reshape(*channels, -1)[..., self.size // 2 :][..., :samples]

    def inverse(self, spectra: AnyArray, samples: int) -> AnyArray:
        """The signal whose transform is nearest to `spectra`, by least squares."""
        xp = namespace(spectra)
        frames = spectra.shape[-2]
        signal = self.overlap_added(spectra, samples)
        squares = _padded(self.window**2, -1, 0, -self.size % self.hop).reshape(-1, self.hop)
        frame = xp.arange(frames + self._parts - 1)[:, None] - np.arange(self._parts)  # of each hop and part
        is_under = ((frame >= 0) & (frame < frames)).astype(signal.dtype)
        weights = (np.matmul if xp is np else matmul)(is_under, squares.astype(signal.dtype))
        return signal / weights.ravel()[self.size // 2 :][:samples]


def _padded(array: AnyArray, axis: int, before: int, after: int) -> AnyArray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = before, after
    return namespace(array).pad(array, widths)
