"""Analysis and Wiener filtering: the way in and the way out for every method."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import jax
import numpy as np

from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.support.arrays import AnyArray, namespace
from bgsnmf.support.parallel import thread_map

OFFSET_SHARE = 0.05  # a mean above this share of the standard deviation is a DC offset


def dc_offset(audio: np.ndarray) -> np.ndarray:
    """Of each channel. It is zero where there is none to speak of."""
    offset = audio.mean(axis=0)
    return offset * (abs(offset) > OFFSET_SHARE * audio.std(axis=0))


def wiener_masks(estimates: AnyArray, exponent: float = 1.0) -> AnyArray:
    """Masks that sum to one over the first axis. Where all estimates are zero, they share equally."""
    xp, peak = namespace(estimates), estimates.max(axis=0)
    if xp is not np:
        # A CPU takes a subnormal number for zero. A GPU keeps it, and the gradient would overflow.
        is_normal = abs(peak) >= xp.finfo(xp.result_type(peak, float)).tiny
        peak = jax.lax.stop_gradient(peak * is_normal)  # the masks do not depend on it
    shares = xp.where(peak == 0, 1, estimates / xp.where(peak == 0, 1, peak))
    shares = shares if exponent == 1 else shares**exponent
    return shares / shares.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Spectrogram:
    """A piece of audio (samples, channels) as the methods see it."""

    audio: np.ndarray
    stft: STFT
    bands: Bands
    before: np.ndarray | None = None  # what is taken to sound beyond the ends, in place of silence
    after: np.ndarray | None = None

    @cached_property
    def peak(self) -> float:
        return float(np.abs(self.audio).max()) or 1.0

    def _spectrum(self, channel: int) -> np.ndarray:
        # At peak 1, power neither underflows nor overflows in float32.
        own = self.audio[:, channel]
        before, after = (
            own[:0] if x is None else x[:, channel].astype(own.dtype) for x in (self.before, self.after)
        )
        signal = (np.concatenate([before, own, after]) / self.peak).astype(np.float32, copy=False)
        signal -= dc_offset(signal)
        return self.stft.forward(signal, len(before), len(after))

    @cached_property
    def _kept(self) -> list[np.ndarray]:
        """The spectra of mono and stereo, made once. More channels would take too much memory."""
        channels = self.audio.shape[1]
        return (
            thread_map(self._spectrum, range(channels), 1 + (len(self.audio) > 2**17))
            if channels <= 2
            else []
        )

    def spectrum(self, channel: int) -> np.ndarray:
        """(frames, bins), for audio at peak 1."""
        return self._kept[channel] if self._kept else self._spectrum(channel)

    def spectra(self) -> Iterator[np.ndarray]:
        return map(self.spectrum, range(self.audio.shape[1]))

    @cached_property
    def power(self) -> np.ndarray:
        """(frames, bands): the channels' mean power, for audio at peak 1. A downmix could cancel."""
        channels = self.audio.shape[1]
        powers = (self.bands.pool(z.real**2 + z.imag**2) for z in self.spectra())
        return reduce(np.add, powers) / np.float32(channels)

    def stems(self, masks: np.ndarray) -> np.ndarray:
        """Apply masks (sources, frames, bands) to each channel. Return (sources, samples, channels).

        The last stem is what the others leave, a DC offset included, so the sum is the input.
        """
        stems = np.empty((len(masks), *self.audio.shape), self.audio.dtype)

        def fill(channel: int) -> None:
            spectrum = self.spectrum(channel)
            for source, mask in enumerate(masks[:-1]):
                masked = spectrum * self.bands.spread(mask.astype(np.float32))
                stems[source, :, channel] = self.stft.inverse(masked, len(self.audio))

        thread_map(fill, range(self.audio.shape[1]))
        stems[:-1] *= self.peak
        stems[-1] = self.audio - stems[:-1].sum(axis=0)
        return stems

    def split(self, *masks: np.ndarray) -> np.ndarray:
        """The stem of each mask (..., bands), and what they leave. Frames past the end are ignored."""
        cut = [mask.reshape(-1, mask.shape[-1])[: self.stft.frames(len(self.audio))] for mask in masks]
        return self.stems(np.stack([*cut, 1 - sum(cut)]))
