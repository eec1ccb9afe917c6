"""Which devices a call computes on."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax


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
