"""The cues of a line's first mask. Each is (frame, band), or broadcasts to that, and is made on first use."""

from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.model.segments import State
from bgsnmf.song.grid import Grid, running_mean, soft_log_ratio
from bgsnmf.song.lines.line import Line
from bgsnmf.song.parameters import Parameters
from bgsnmf.support.arrays import matmul

NEARBY_FRAMES = 30  # a frame does not count as a repeat of one that is so near
SHARPNESS = 40  # of the choice of similar frames, by their cosine


class FirstCues:
    """A cue's name is that of a property here, or of an array of the evidence."""

    def __init__(
        self, line: Line, p: Parameters, grid: Grid, seen: State, taken: Array, valid: Array
    ) -> None:
        """`taken` is the share that the lines before this one took."""
        self.line = line
        self.p = p
        self.grid = grid
        self.valid = valid.ravel()
        self.seen = {name: x[:, : line.bands] for name, x in seen.items()} | {"taken": taken[:, : line.bands]}
        self.hz, self.sizes = grid.frequencies[: line.bands], grid.sizes[: line.bands]
        magnitudes = self.seen["masked" if line.reads_the_mask else "left"] * (1 - self.seen["taken"])
        self.power = running_mean(magnitudes**2, line.frames, 0) + 1e-6
        self.rest = jnp.sqrt(self.power)
        self.energy = self.power * self.sizes
        self.logs = jnp.log(self.rest + 0.03 * self.mean(self.rest))
        self.bias = jnp.ones(())

    def __getitem__(self, name: str) -> Array:
        return self.seen[name] if name in self.seen and not hasattr(type(self), name) else getattr(self, name)

    def mean(self, values: Array) -> Array:
        """Over the block's frames."""
        return matmul(self.valid, values) / self.valid.sum()

    def around(self, values: Array, frames: float) -> Array:
        """The mean over the frames within about so many."""
        places = jnp.arange(len(self.valid), dtype=float)
        weights = jnp.maximum(1 - jnp.abs(places[:, None] - places) / (1.5 * frames), 0) * (self.valid + 1e-6)
        return matmul(weights, values) / matmul(weights, jnp.ones((len(places), 1)))

    def near(self, values: Array, frames: int, bands: int) -> Array:
        """The mean over so many frames and bands, in which each counts by its magnitude."""
        sums, weights = (
            running_mean(running_mean(x, frames, 0), bands, 1) for x in (values * self.rest, self.rest)
        )
        return sums / weights

    # The level, against that of the bands in which a bass lies.

    @cached_property
    def _below(self) -> Array:
        return jnp.cumsum(self.energy, axis=1)

    @cached_property
    def _of_bass(self) -> Array:
        depth = jnp.exp(self.line.profile(self.p["bass_line.depth"], self.hz))
        return matmul(self.energy, depth * self.grid.at_bands[: len(self.hz), :4].sum(axis=1))[:, None]

    @property
    def lowest(self) -> Array:
        """Nothing sounds beneath a bass."""
        return self.energy / (self._below - 0.7 * self.energy + 1e-6) / 3

    @property
    def over_bass(self) -> Array:
        return soft_log_ratio(self.energy, self._of_bass, 1e-3) / 4

    @property
    def band_over_bass(self) -> Array:
        return soft_log_ratio(self.mean(self.energy), self.mean(self._of_bass), 1e-3) / 4

    @property
    def bass_now(self) -> Array:
        return soft_log_ratio(self._of_bass, self._below[:, -1:], 1e-3) / 3

    @property
    def bass_ever(self) -> Array:
        return soft_log_ratio(self.mean(self._of_bass), self.mean(self.energy).sum(), 1e-4) / 3

    @property
    def with_bass(self) -> Array:
        """The correlation of each band with the level of the bass."""
        own = jnp.sqrt(running_mean(self.energy, 3, 1)) - jnp.sqrt(self.mean(self.energy))
        line = jnp.sqrt(self._of_bass) - self.mean(jnp.sqrt(self._of_bass))
        return self.mean(own * line) / jnp.sqrt(self.mean(own**2) * self.mean(line**2) + 1e-12)

    # The place in the stereo image.

    @property
    def centred(self) -> Array:
        """From the same place as the lasting low notes."""
        return jnp.log(1.01 - self.seen["centred"]) / 3

    @property
    def band_centred(self) -> Array:
        return jnp.log(1.01 - self.mean(self.seen["centred"] * self.energy) / self.mean(self.energy)) / 3

    @cached_property
    def off_middle(self) -> Array:
        return jnp.log(self.near(1.003 - self.seen["middle"], 3, 1).clip(0.003)) / 2

    @property
    def width(self) -> Array:
        """Of the whole image."""
        off_middle = self.mean(matmul(self.off_middle * self.rest, self.sizes))
        return off_middle / self.mean(matmul(self.rest, self.sizes))

    # How the phase moves. A voice wavers, and most instruments hold their pitch.

    @cached_property
    def held_near(self) -> Array:
        return 2 * self.near(self.seen["held"], 9, 3)

    @property
    def held_briefly_near(self) -> Array:
        return 2 * self.near(self.seen["held_briefly"], 3, 3)

    @property
    def band_held(self) -> Array:
        return running_mean(self.mean(self.held_near), 9, 0)

    # The level, against what the same band holds at other times. A voice seldom repeats exactly.

    @property
    def over_half_second(self) -> Array:
        return self.logs - self.around(self.logs, 11)

    @cached_property
    def over_block(self) -> Array:
        return self.logs - self.mean(self.logs)

    @cached_property
    def over_similar(self) -> Array:
        """Over the most similar frames elsewhere, as in REPET-SIM."""
        rows, places = jnp.sqrt(self.rest), jnp.arange(len(self.rest))
        rows -= self.mean(rows)
        rows /= jnp.linalg.norm(rows, axis=1, keepdims=True) + 1e-6
        is_elsewhere = (jnp.abs(places[:, None] - places) > NEARBY_FRAMES) * self.valid
        weights = jax.nn.softmax(SHARPNESS / 3 * matmul(rows, rows.T) - 30 * (1 - is_elsewhere))
        return self.logs - matmul(weights, self.logs)

    @property
    def unlike_similar(self) -> Array:
        """How badly the bands around repeat."""
        return 2 * self.near(jnp.abs(self.over_similar), 5, 15)

    @property
    def aperiodic(self) -> Array:
        """What is left without the peaks of the two-dimensional Fourier transform, which are what repeats."""
        rows = jnp.sqrt(self.rest)
        waves = jnp.fft.rfft2((rows - self.mean(rows)) * self.valid[:, None])
        usual = running_mean(jnp.abs(waves), 25, 0)
        unrepeated = jnp.fft.irfft2(waves * jnp.minimum(usual / (jnp.abs(waves) + 1e-9), 1) ** 2, rows.shape)
        return 3 * unrepeated / (rows + self.mean(rows))

    @property
    def changeable(self) -> Array:
        """How much the band's level varies over the block."""
        return 2 * running_mean(jnp.sqrt(self.mean(self.over_block**2) + 1e-6), 5, 0)

    @property
    def over_frame(self) -> Array:
        return jnp.log(self.energy / self._below[:, -1:] + 1e-4) / 3
