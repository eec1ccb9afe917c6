"""Random variates that stay right in float32, and are quick in bulk."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

TINY = 1e-30  # the smallest value of a factor: its logarithm must exist
TAIL = 10.0  # standard deviations, from which the cut normal is drawn by its hazard


def seeds_from(key: Array, count: int) -> Array:
    """`count` seeds of two words each, from a JAX key. Each seed serves one call.

    A sweep draws in a dozen places. Threefry in each of them took most of the time to compile it
    and a fifth of the time to run it, so within a sweep a keyed hash of a counter takes its place.
    """
    return jax.random.bits(key, (count, 2), jnp.uint32)


def seeds_of(seed: Array, number: Array | int, count: int) -> Array:
    """`count` seeds from one, which then serves nothing else. Each `number` gives other ones."""
    return _bits(seed, (count, 2), number)


def _bits(seed: Array, shape: tuple[int, ...], page: Array | int) -> Array:
    size = math.prod(shape)
    counter = jax.lax.iota(jnp.uint32, size).reshape(shape) + jnp.uint32(page) * jnp.uint32(size)
    return _mix(_mix(counter + seed[0]) ^ seed[1])


def _mix(x: Array) -> Array:
    """MurmurHash3's finaliser: every bit of the input reaches every bit of the output."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def uniform(seed: Array, shape: tuple[int, ...], page: Array | int = 0) -> Array:
    """Uniform draws, never 0 or 1. Each `page` of a seed holds other ones."""
    return ((_bits(seed, shape, page) >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def positive_normal(u: Array, linear: Array, precision: Array) -> Array:
    """Turn uniform `u` into a draw from exp(linear · x − precision · x²/2) on x > 0.

    This inverts the survival function. Far out, where it underflows, the cumulative hazard is
    inverted instead: it is quadratic in x to within 1e-5, and exact at precision 0.
    """
    precision += TINY
    deviation = jnp.sqrt(precision) / precision  # XLA's rsqrt is ten times slower on a CPU
    cut = -linear * deviation
    survival = u * jax.lax.erfc(cut * 0.5**0.5) / 2
    near = cut < TAIL
    depth = -jnp.log(jnp.where(near, jnp.minimum(survival, 1 - survival), u))
    e = 1 / (cut * cut)
    hazard = 1 + e * (1 + e * (-2 + 8 * e))
    slope = e * (1 + e * (-1 + 5 * e))
    root = jnp.sqrt(jnp.where(near, depth, hazard * hazard + 2 * slope * depth))
    body = (_normal_quantile(0.5 - survival, root) - cut) * deviation
    return jnp.maximum(jnp.where(near, body, 2 * depth / (-linear * (hazard + root))), TINY)


def log_half_normal_integral(pull: Array, precision: Array) -> Array:
    """log ∫ exp(pull · x − precision · x²/2) dx over x > 0."""
    z = -pull / jnp.sqrt(2 * precision)
    near, far = jnp.minimum(z, 5), jnp.maximum(z, 5)
    scaled = jnp.where(
        z < 5,
        near**2 + jnp.log(jax.lax.erfc(near)),
        jnp.log((1 - 0.5 / far**2 + 0.75 / far**4) / (far * jnp.pi**0.5)),
    )
    return scaled + jnp.log(jnp.pi / (2 * precision)) / 2


def _polynomial(x: Array, *coefficients: float) -> Array:
    return functools.reduce(
        lambda total, c: total * x + c, coefficients[1:], jnp.full_like(x, coefficients[0])
    )


def _normal_quantile(q: Array, root: Array) -> Array:
    """The standard normal's quantile at ½ + q, given root = √−log(½ − |q|).

    These are Wichura's (1988) seven-digit rational functions, which share their logarithm and root
    with the caller and take a quarter of the time of `ndtri`.
    """
    centre, middle, far = 0.180625 - q * q, root - 1.6, root - 5
    central, within = jnp.abs(q) <= 0.425, root <= 5
    outer = jnp.where(
        within,
        _polynomial(middle, 0.17023821103, 1.3067284816, 2.75681539, 1.4234372777),
        _polynomial(far, 0.017337203997, 0.42868294337, 3.081226386, 6.657905115),
    )
    outer_divisor = jnp.where(
        within,
        _polynomial(middle, 0.12021132975, 0.7370016425, 1),
        _polynomial(far, 0.012258202635, 0.24197894225, 1),
    )
    inner = q * _polynomial(centre, 59.10937472, 159.29113202, 50.434271938, 3.3871327179)
    inner_divisor = _polynomial(centre, 67.1875636, 78.757757664, 17.895169469, 1)
    numerator = jnp.where(central, inner, jnp.where(q < 0, -outer, outer))
    return numerator / jnp.where(central, inner_divisor, outer_divisor)


def normal(seed: Array, shape: tuple[int, ...], page: Array | int = 0) -> Array:
    u = uniform(seed, shape, page)
    return _normal_quantile(u - 0.5, jnp.sqrt(-jnp.log(jnp.minimum(u, 1 - u))))


def gamma(seed: Array, shape: Array) -> Array:
    """Gamma(shape, 1) by Marsaglia and Tsang's rejection, for all entries at once.

    `jax.random.gamma` loops over the entries one by one on a CPU.
    """
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    step = jnp.sqrt(d) / (3 * d)

    def attempt(page: Array | int) -> Array:
        """Below zero where it is refused."""
        y = normal(seed, shape.shape, page) * step
        # z²/2 + d(1 − v + log v) for v = (1 + y)³, whose leading terms cancel at a large shape.
        series = y**4 * (-1 / 4 + y * (1 / 5 + y * (-1 / 6 + y / 7)))
        remainder = jnp.where(jnp.abs(y) < 0.1, series, jnp.log(1 + y) - y * (1 - y * (1 / 2 - y / 3)))
        accepted = (y > -1) & (jnp.log(uniform(seed, shape.shape, page + 1)) < 3 * d * remainder)
        return jnp.where(accepted, d * (1 + y) ** 3, -1)

    def first_accepted(earlier: Array, latest: Array) -> Array:
        return jnp.where(earlier < 0, latest, earlier)

    # The latest try is carried apart. A try that read the array which it writes would not be vectorised.
    _, *tries = jax.lax.while_loop(
        lambda carry: (first_accepted(*carry[1:]) < 0).any(),
        lambda carry: (carry[0] + 2, first_accepted(*carry[1:]), attempt(carry[0])),
        (jnp.uint32(1), jnp.where(jnp.isfinite(d) & (d > 0), -1, jnp.nan * d), jnp.full_like(d, -1)),
    )
    drawn = first_accepted(*tries)
    lowered = jnp.exp(jnp.log(uniform(seed, shape.shape)) / shape)  # from shape + 1 to shape
    return jnp.maximum(drawn * jnp.where(shape < 1, lowered, 1), TINY)


def power_auxiliary(u: Array, v: Array, shape: Array) -> Array:
    """An auxiliary draw that removes the factor x^(shape − 1) from a density, given two uniforms.

    Above 1 it is a slice: the result r ≥ 0 bounds the new x from below by r · x. Below 1,
    x^(shape − 1) = ∫ t^(−shape) exp(−t x) dt, and the result is −g, where t = g / x joins the rate
    and g ~ Gamma(1 − shape). That takes one try of Ahrens and Dieter's rejection. A failed try gives
    NaN and x stays, which is exact because failure does not depend on x.
    """
    s = jnp.maximum(jnp.abs(1 - shape), 1e-12)
    b = 1 + s / jnp.e
    p = jnp.where(shape < 1, b * u, u)
    near = p <= 1
    log = jnp.log(jnp.where(near, p, (b - p) / s))
    g = jnp.where(near, jnp.exp(log / s), -log)
    accepted = jnp.log(v) <= jnp.where(near, -g, (s - 1) * jnp.log(g))
    return jnp.where(shape >= 1, g, jnp.where(accepted & (g < jnp.inf), -g, jnp.nan))


METROPOLIS_STEPS = (2.0, 0.5, 2.0)  # in rough standard deviations of the logarithm


def metropolis(
    seed: Array,
    value: Array,
    log_density: Callable[[Array], Array],
    spread: Array,
    sizes: tuple[float, ...] = METROPOLIS_STEPS,
) -> Array:
    """A random-walk step of each size on the logarithm of each entry. `spread` multiplies the sizes."""

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (value, density), (deviation, (for_jump, for_acceptance)) = carry, inputs
        jump = deviation * jnp.sqrt(3.0) * (2 * for_jump - 1)
        proposal = value * jnp.exp(jump)
        proposed = log_density(proposal)
        accepted = jnp.log(for_acceptance) < proposed - density + jump
        return (jnp.where(accepted, proposal, value), jnp.where(accepted, proposed, density)), None

    deviations = jnp.array(sizes).reshape(-1, *[1] * value.ndim) * spread
    noise = uniform(seed, (len(sizes), 2, *value.shape))
    return jax.lax.scan(step, (value, log_density(value)), (deviations, noise))[0][0]
