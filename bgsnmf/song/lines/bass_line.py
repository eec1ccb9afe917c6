"""Follow the bass's pitch, and predict its spectrum from the other frames of the block.

Arrays are (frame, band) magnitudes of the lowest bands.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.bayes.model.segments import State
from bgsnmf.song.grid import running_mean, soft_log_ratio
from bgsnmf.song.parameters import Parameters
from bgsnmf.spectral.bands import triangles
from bgsnmf.support.arrays import AnyArray, einsum, matmul

PITCHES = np.geomspace(30, 250, 96, dtype=np.float32)  # Hz
# A pitch's partials, and then the gaps between them, where it wants nothing.
PARTIALS, GAPS = (1, 2, 3, 4, 5, 6), (0.5, 1.5, 2.5, 3.5)
LOBE_HZ = 9.0  # the standard deviation of the window's main lobe


def _lobes(hz: AnyArray, widths: AnyArray) -> Array:
    """(partial or gap, pitch, band), with a peak of one."""
    centres = np.multiply.outer(np.array(PARTIALS + GAPS, np.float32), PITCHES)[..., None]
    exponents = (hz - centres) ** 2 / (2 * LOBE_HZ**2 + (widths**2 + (0.03 * centres) ** 2) / 6)
    return jnp.where(exponents < 9, jnp.exp(-exponents), 0)


def _chances(p: Parameters, lobes: Array, spectra: tuple[Array, Array], weights: Array) -> Array:
    """(frame, pitch). A pitch gains from its neighbours in time, and from being used in the whole block."""
    readers = lobes**2 / ((lobes**2).sum(axis=2, keepdims=True) + 1e-9)
    templates = einsum("sh,hpb->sbp", p["bass_line.template"], readers)
    prior = p["bass_line.prior"]
    odds = matmul(triangles(np.arange(len(PITCHES)), np.linspace(0, len(PITCHES) - 1, len(prior))), prior)
    odds += matmul(spectra[0], templates[0]) + matmul(spectra[1], templates[1])
    first, (lasting, habit) = jax.nn.softmax(odds), p["bass_line.support"]
    odds += lasting * jnp.log(running_mean(running_mean(first, 7, 0), 3, 1) + 0.01)
    return jax.nn.softmax(odds + habit * jnp.log(matmul(weights, first) + 0.003))


def line_cues(p: Parameters, hz: AnyArray, widths: AnyArray, rest: Array, bass: Array, valid: Array) -> State:
    """From all that is not drums, and a first estimate of the bass in it."""
    level = jnp.sqrt((bass**2).sum(axis=1) + 1e-12)
    weights = valid * level / matmul(valid, level)
    level = (level + 0.1 * matmul(valid, level) / valid.sum() + 1e-3)[:, None]
    lobes = _lobes(hz, widths)
    chances = _chances(p, lobes, (4 * bass / level, 2 * jnp.log(rest / level + 0.1)), weights)
    combs = einsum("tp,hpb->htb", chances, lobes[: len(PARTIALS)])
    on_comb = combs.sum(axis=0)

    # One timbre at every pitch, and one spectrum for each pitch. Other sources only add, so a geometric mean.
    heights = (combs**2 * rest).sum(axis=2) / ((combs**2).sum(axis=2) + 1e-9) + 1e-3
    strength = heights[:3].sum(axis=0)
    timbre = jnp.exp(matmul(jnp.log(heights / strength), valid * strength) / matmul(valid, strength))
    uses = (chances * weights[:, None]).T
    spectra = matmul(uses, jnp.log(rest / level + 0.01)) / (uses.sum(axis=1, keepdims=True) + 1e-6)

    def around(values: Array) -> Array:
        return running_mean(matmul(valid, values * rest**2), 5, 0)

    return {
        "comb": einsum("h,htb->tb", p["bass_line.partials"], combs),
        "band_comb": 2 * around(on_comb) / around(jnp.ones(())),
        "under": matmul(chances, jax.nn.sigmoid((0.7 * PITCHES[:, None] - hz) / 5)),
        "pitch": matmul(chances, np.log(PITCHES / 70))[:, None],
        "sure": jnp.log(5 * (chances * running_mean(chances, 3, 1)).sum(axis=1, keepdims=True)),
        "timbre": soft_log_ratio(strength[:, None] * einsum("h,htb->tb", timbre, combs), rest, 0.03),
        "same_note": soft_log_ratio(level * jnp.exp(matmul(chances, spectra)), rest, 0.03),
    }
