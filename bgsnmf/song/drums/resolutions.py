"""Split a signal anew, with short windows for the drums and long ones for the rest.

No one window suits both a kick and a bass line. Here each stem is a Gaussian signal whose covariance
is diagonal in its own windows, with variances from a first estimate. The drums' conditional mean
C_d (C_d + C_h)⁻¹ x then needs a linear solve, by conjugate gradients.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.song.drums.low_spectra import forward, inverse, power, profile
from bgsnmf.song.grid import running_mean
from bgsnmf.song.parameters import Parameters
from bgsnmf.support.compiling import tuned_jit

# Window lengths in samples: 15 and 58 ms, and 174 and 464 ms. The middle one only preconditions the solve.
DRUM_WINDOWS, MIDDLE_WINDOW, REST_WINDOWS = (64, 256), 384, (768, 2048)
STEPS = 4


def _variance(p: Parameters, row: int, size: int, stem: Array, mixture: Array) -> Array:
    """A product of powers: of the stem's first estimate, of its neighbourhood, and of the mixture."""
    own, whole = (power(forward(signal, size)) / size for signal in (stem, mixture))
    floor = jnp.exp(p["resplit.floor"][row]) * own.mean(axis=0) + 1e-6
    near = running_mean(running_mean(own, 3, 0), 3, 1)
    logs = {"own": jnp.log(own + floor), "near": jnp.log(near + floor), "mixture": jnp.log(whole + floor)}
    terms = (
        profile(p[f"resplit.{name}"][row], size) * (x - logs["own"] * (name != "own"))
        for name, x in logs.items()
    )
    return jnp.exp(profile(p["resplit.bias"][row], size) + sum(terms) / 4)


@tuned_jit
def resplit(p: Parameters, mixture: Array, drums: Array) -> Array:
    """Better drums (channel, sample), from a first estimate. The mixture has a level near one."""
    rest, samples = mixture - drums, mixture.shape[1]
    short = {size: _variance(p, row, size, drums, mixture) for row, size in enumerate(DRUM_WINDOWS)}
    long = {size: _variance(p, 2 + row, size, rest, mixture) for row, size in enumerate(REST_WINDOWS)}
    share, other = (_variance(p, row, MIDDLE_WINDOW, stem, mixture) for row, stem in ((4, drums), (5, rest)))

    def filtered(gains: dict[int, Array], signal: Array) -> Array:
        return jnp.asarray(
            sum(inverse(gain * forward(signal, size), size, samples) for size, gain in gains.items())
        )

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(axis=1, keepdims=True)

    def step(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        found, residual, direction, earlier = carry
        guess = filtered({MIDDLE_WINDOW: 1 / (share + other)}, residual)
        product = dot(residual, guess)
        direction = guess + product / (earlier + 1e-10) * direction
        part = filtered(short, direction)
        both = part + filtered(long, direction)
        size = product / (dot(direction, both) + 1e-10)
        return (found + size * part, residual - size * both, direction, product), None

    first: tuple[Array, ...] = 0 * mixture, mixture, 0 * mixture, jnp.ones_like(mixture[:, :1])
    found, residual, *_ = jax.lax.scan(step, first, length=STEPS)[0]
    return found + filtered({MIDDLE_WINDOW: share / (share + other)}, residual)
