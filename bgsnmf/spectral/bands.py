"""Frequency bands that pool neighbouring bins, and triangles that interpolate between knots."""

import math
from dataclasses import dataclass

import numpy as np

from bgsnmf.spectral.stft import STFT


@dataclass(frozen=True, eq=False)
class Bands:
    """Band b holds the bins from edges[b] up to edges[b + 1]."""

    edges: np.ndarray
    bin_hz: float

    @classmethod
    def of(cls, stft: STFT, width: float = 0.0, top_hz: float = math.inf) -> "Bands":
        """Bands that are `width` times their frequency wide, and at least one bin.

        All bins from `top_hz` up share the last band.
        """
        hz = stft.frequencies
        bins = len(hz)
        edges = [0]
        while edges[-1] < bins:
            step = bins if hz[edges[-1]] >= top_hz else max(1, round(edges[-1] * width))
            edges.append(min(bins, edges[-1] + step))
        return cls(np.array(edges), stft.rate / stft.size)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def frequencies(self) -> np.ndarray:
        """Each band's centre in Hz."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2 * self.bin_hz

    def pool(self, power: np.ndarray) -> np.ndarray:
        """The mean over each band of (..., bins)."""
        if len(self.sizes) == power.shape[-1]:
            return power
        return np.add.reduceat(power, self.edges[:-1], axis=-1) / self.sizes.astype(power.dtype)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each bin its band's value."""
        return np.repeat(values, self.sizes, axis=-1)


def triangles(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The (points, knots) matrix of linear interpolation. Each row sums to one."""
    return np.stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))], 1).astype(np.float32)
