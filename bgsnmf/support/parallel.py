"""Run independent jitted calls side by side."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_here(function: Callable[..., R]) -> Callable[..., R]:
    """For another thread: JAX's 64-bit mode is each thread's own."""
    jax = sys.modules.get("jax")
    wide = jax and jax.config.jax_enable_x64

    def call(*arguments: object) -> R:
        with jax.enable_x64(wide) if jax else nullcontext():
            return function(*arguments)

    return call


def thread_map(
    function: Callable[[T], R],
    items: Iterable[T],
    workers: int | None = None,
    on_failure: Callable[[], None] = lambda: None,
) -> list[R]:
    """Map in order, on threads: XLA keeps a loop of small steps on one core, and JAX releases the GIL.

    After an error or Ctrl-C, `on_failure` can tell the calls still running to give up.
    """
    items = list(items)
    workers = min(len(items), workers or cores())
    if workers <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(_as_here(function), items))
    except BaseException:
        on_failure()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def overlapped(calls: Iterable[Callable[[], R]], ahead: int = 2) -> Iterator[R]:
    """Yield the result of each call in order. Up to `ahead` run on threads while the next is being made."""
    running = deque[Future[R]]()
    with ThreadPoolExecutor(ahead) as pool:
        for call in calls:
            running.append(pool.submit(_as_here(call)))
            while running and (len(running) > ahead or running[0].done()):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
