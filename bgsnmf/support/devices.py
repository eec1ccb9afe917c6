"""Which devices a call computes on, and loops that suit them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")
ACCELERATOR_STEPS = 8


def _chosen() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def usable_devices() -> list[Any]:
    """The one that `jax.default_device` names, or else all. `jax.local_devices` alone ignores the choice."""
    chosen = _chosen()
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def platform() -> str:
    """Of the usable devices: "cpu", "gpu" or "tpu"."""
    return usable_devices()[0].platform


@contextmanager
def on_device_of(inputs: Iterable[Any]) -> Iterator[None]:
    """Compute where the first input lies that was put on a device. As in JAX, that overrides the default."""
    chosen = _chosen()
    for x in inputs:
        if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) and len(x.devices()) == 1:
            (device,) = x.devices()
            if x.committed or (chosen is None and device != jax.local_devices()[0]):
                chosen = device
                break
    with jax.default_device(chosen):
        yield


def steps_between_checks() -> int:
    """On an accelerator, a loop of unknown length waits for the host whenever it asks whether to go on."""
    return 1 if platform() == "cpu" else ACCELERATOR_STEPS


def repeated(count: Any, step: Callable[[Any, T], T], first: T) -> T:
    """`fori_loop` from zero, for a traced count. Any steps that it makes beyond the count are discarded."""
    size = steps_between_checks()
    if size == 1:
        return jax.lax.fori_loop(0, count, step, first)

    def one_run(run: Any, carry: T) -> T:
        def guarded(place: Any, carry: T) -> T:
            number = run * size + place
            return jax.tree.map(lambda a, b: jnp.where(number < count, a, b), step(number, carry), carry)

        return jax.lax.fori_loop(0, size, guarded, carry)

    return jax.lax.fori_loop(0, -(-count // size), one_run, first)
