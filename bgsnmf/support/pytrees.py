"""Register a frozen dataclass as a JAX pytree whose structure includes its class."""

from dataclasses import fields
from typing import Any, TypeVar

import jax

T = TypeVar("T")
STATIC = {"static": True}  # the metadata of a field that is compiled in, and not traced
REGISTERED: list[type] = []


def pytree(cls: type[T]) -> type[T]:
    """Use this in place of `jax.tree_util.register_dataclass`.

    In JAX 0.10, two classes of that kind with the same fields have equal tree structures, and `jit`
    then sometimes runs the compiled code of one for the other. A field is static if its metadata is
    STATIC, or if the class attribute `static` names it.
    """

    def flatten(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        named = getattr(cls, "static", ())
        static = [each.name for each in fields(instance) if each.metadata.get("static") or each.name in named]
        traced = tuple(each.name for each in fields(instance) if each.name not in static)
        constants = tuple((name, getattr(instance, name)) for name in static)
        return [getattr(instance, name) for name in traced], (cls, traced, constants)

    def unflatten(structure: Any, leaves: Any) -> T:
        _, traced, constants = structure
        instance = object.__new__(cls)  # tracers must not go through the class's checks again
        vars(instance).update(zip(traced, leaves, strict=True), **dict(constants))
        return instance

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    REGISTERED.append(cls)
    return cls
