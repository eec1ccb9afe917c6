"""The cues of a line's second mask. They follow its pitch in a first estimate, and predict its spectrum."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.song.grid import running_mean, soft_log_ratio
from bgsnmf.song.lines.first_cues import FirstCues
from bgsnmf.song.parameters import under
from bgsnmf.spectral.bands import triangles
from bgsnmf.support.arrays import einsum, matmul

# A pitch's partials, and then the gaps between them, where it wants nothing.
PARTIALS, GAPS = (1, 2, 3, 4, 5, 6), (0.5, 1.5, 2.5, 3.5)
LOBE_HZ = 9.0  # the standard deviation of the window's main lobe
OTHERS, OTHERS_ITERATIONS = 16, 12  # the components of the NMF of all else


class LineCues(FirstCues):
    def odds(self, prefix: str) -> Array:
        """The sum of the cues that have constants under the prefix, each times its profile."""
        terms = (self.line.profile(x, self.hz) * self[name] for name, x in under(self.p, prefix).items())
        return sum(terms, jnp.zeros(self.rest.shape))

    @cached_property
    def first_odds(self) -> Array:
        return self.odds(self.line.name)

    @cached_property
    def mask(self) -> Array:
        """The line's share of what is left."""
        return jax.nn.sigmoid(self.first_odds + self.odds(f"{self.line.name}_again"))

    @cached_property
    def _share(self) -> Array:
        return jax.nn.sigmoid(self.first_odds)

    @cached_property
    def _estimate(self) -> Array:
        return self._share * self.rest

    @property
    def first(self) -> Array:
        return self.first_odds / 3

    # The pitch.

    @cached_property
    def _lobes(self) -> Array:
        """(partial or gap, pitch, band), with a peak of one."""
        centres = np.multiply.outer(np.array(PARTIALS + GAPS, np.float32), self.line.pitches)[..., None]
        widths = self.grid.widths[: len(self.hz)]
        exponents = (self.hz - centres) ** 2 / (2 * LOBE_HZ**2 + (widths**2 + (0.03 * centres) ** 2) / 6)
        return jnp.where(exponents < 9, jnp.exp(-exponents), 0)

    @property
    def readers(self) -> Array:
        """The same as weights, which read the height of a partial from a spectrum."""
        return self._lobes**2 / ((self._lobes**2).sum(axis=2, keepdims=True) + 1e-9)

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        """The estimate's level in each frame, away from zero, and each frame's share of it."""
        level = jnp.sqrt((self._estimate**2).sum(axis=1) + 1e-12)
        frame_shares = self.valid * level / matmul(self.valid, level)
        return (level + 0.1 * self.mean(level) + 1e-3)[:, None], frame_shares

    @cached_property
    def chances(self) -> Array:
        """(frame, pitch). A pitch is judged with its neighbours in time, and by its use in the block."""
        own = under(self.p, f"{self.line.name}_line")
        level, weights = self._levels
        count = len(self.line.pitches)
        templates = einsum("sh,hpb->sbp", own["template"], self.readers)
        odds = matmul(triangles(np.arange(count), np.linspace(0, count - 1, len(own["prior"]))), own["prior"])
        odds += matmul(4 * self._estimate / level, templates[0])
        odds += matmul(2 * jnp.log(self.rest / level + 0.1), templates[1])
        first = jax.nn.softmax(odds)
        lasting, habit = own["support"]
        odds += lasting * jnp.log(running_mean(running_mean(first, 7, 0), 3, 1) + 0.01)
        return jax.nn.softmax(odds + habit * jnp.log(matmul(weights, first) + 0.003))

    @property
    def pitch(self) -> Array:
        return matmul(self.chances, np.log(self.line.pitches / 70))[:, None]

    @cached_property
    def sure(self) -> Array:
        return jnp.log(5 * (self.chances * running_mean(self.chances, 3, 1)).sum(axis=1, keepdims=True))

    @property
    def under(self) -> Array:
        """Beneath the fundamental."""
        return matmul(self.chances, jax.nn.sigmoid((0.7 * self.line.pitches[:, None] - self.hz) / 5))

    @property
    def ever_sure(self) -> Array:
        """The mean of `sure` over the block, in which a frame counts by the estimate's energy."""
        energies = matmul(self._estimate**2, self.sizes)
        return self.mean(self.sure[:, 0] * energies) / (self.mean(energies) + 1e-9)

    # Its partials.

    @cached_property
    def _combs(self) -> Array:
        return einsum("tp,hpb->htb", self.chances, self._lobes[: len(PARTIALS)])

    @cached_property
    def comb(self) -> Array:
        heights = self.p.get(f"{self.line.name}_line.partials", np.ones(len(PARTIALS), np.float32))
        return einsum("h,htb->tb", heights, self._combs)

    @property
    def fundamental(self) -> Array:
        return self._combs[0]

    @property
    def comb_peak(self) -> Array:
        return self.comb * self["peak"]

    @property
    def band_comb(self) -> Array:
        def around(values: Array) -> Array:
            return running_mean(matmul(self.valid, values * self.power), 5, 0)

        return 2 * around(self._combs.sum(axis=0)) / around(jnp.ones(()))

    # Its spectrum. Other sources only add to it, so the means are geometric.

    @property
    def timbre(self) -> Array:
        """Against one timbre at every pitch."""
        combs, valid = self._combs, self.valid
        heights = (combs**2 * self.rest).sum(axis=2) / ((combs**2).sum(axis=2) + 1e-9) + 1e-3
        strength = heights[:3].sum(axis=0)
        timbre = jnp.exp(matmul(jnp.log(heights / strength), valid * strength) / matmul(valid, strength))
        return soft_log_ratio(strength[:, None] * einsum("h,htb->tb", timbre, combs), self.rest, 0.03)

    @property
    def same_note(self) -> Array:
        """Against one spectrum for each pitch."""
        level, weights = self._levels
        uses = (self.chances * weights[:, None]).T
        spectra = matmul(uses, jnp.log(self.rest / level + 0.01)) / (uses.sum(axis=1, keepdims=True) + 1e-6)
        return soft_log_ratio(level * jnp.exp(matmul(self.chances, spectra)), self.rest, 0.03)

    @cached_property
    def over_others(self) -> Array:
        """Over an NMF that is fitted with the estimate masked out."""
        weights = (1 - self._share) ** 2 * self.valid[:, None] + 1e-3
        starts = np.linspace(0, 1, OTHERS) * self.valid.sum()
        gains = (
            jnp.exp(-(((jnp.cumsum(self.valid)[:, None] - starts) * OTHERS / self.valid.sum()) ** 2) * 30)
            + 0.01
        )

        def update(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
            gains, spectra = factors
            ratios = weights * self.rest / matmul(gains, spectra)
            spectra *= matmul(gains.T, ratios) / matmul(gains.T, weights)
            ratios = weights * self.rest / matmul(gains, spectra)
            gains *= matmul(ratios, spectra.T) / matmul(weights, spectra.T)
            return gains + 1e-6, spectra + 1e-9

        first = jnp.ones_like(gains), matmul(gains.T, weights * self.rest) / matmul(gains.T, weights) / OTHERS
        others = matmul(*jax.lax.fori_loop(0, OTHERS_ITERATIONS, update, first))
        return soft_log_ratio(self.rest, others, 0.05)

    # When it sounds.

    @property
    def active_now(self) -> Array:
        both = self.around(jnp.stack([matmul(x**2, self.sizes) for x in (self._estimate, self.rest)], 1), 2)
        return jnp.log(both[:, :1] / both[:, 1:] + 1e-3) / 2

    @property
    def band_share(self) -> Array:
        return 3 * running_mean(self.mean(self._share), 5, 0)
