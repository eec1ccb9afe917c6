"""JAX's threads do not survive a fork, and a child that uses it then waits for ever."""

import os
import sys
from pathlib import Path


def _jax_has_started() -> bool:
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _forked_before_import() -> bool:
    """Whether this is a forked worker whose JAX has lost its threads. Only Linux shows them."""
    module = sys.modules.get("multiprocessing")
    if not (
        module and module.parent_process() and module.get_start_method(True) == "fork" and _jax_has_started()
    ):
        return False
    try:
        names = [each.read_text() for each in Path("/proc/self/task").glob("*/comm")]
    except OSError:
        return False
    return bool(names) and not any(name.startswith("tf_") for name in names)


_orphaned = _forked_before_import()


def _after_fork() -> None:
    global _orphaned
    _orphaned = _jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def refuse_orphan() -> None:
    if _orphaned:
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX would hang in it; start the workers "
            'with multiprocessing.get_context("spawn")'
        )
