"""Run independent jitted calls side by side."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import partial, wraps
from threading import Event, Lock, current_thread, main_thread
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")
WAIT_SECONDS = 0.1
# Each says whether the work of this thread is no longer wanted.
_CANCELLED = ContextVar[tuple[Callable[[], bool], ...]]("cancelled", default=())


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _OneBlasThread:
    """Keeps NumPy's and SciPy's BLAS on one thread for as long as any call of ours runs, and no longer.

    Our products are small, and our own threads fill the cores. BLAS threads spin while they wait for each
    other, which slows two processes that share the cores many times over.
    """

    def __init__(self) -> None:
        self.lock, self.calls, self.modules = Lock(), 0, 0
        self.libraries: Any = None
        self.restore: Callable[[], None] = lambda: None

    def _limited(self) -> Any:
        from threadpoolctl import ThreadpoolController

        if self.modules != len(sys.modules):  # the search takes milliseconds, so it is rarely made
            self.libraries = ThreadpoolController()
            self.modules = len(sys.modules)
        return self.libraries.limit(limits=1, user_api="blas")

    def __enter__(self) -> None:
        with self.lock:
            if not self.calls:
                with suppress(ImportError):  # the solvers also run where only JAX is installed
                    self.restore = self._limited().restore_original_limits
            self.calls += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.calls -= 1
            if not self.calls:
                self.restore()


one_blas_thread = _OneBlasThread()


def stop_if_cancelled() -> None:
    """Long work on a thread calls this between its steps. It raises once nobody waits for the result."""
    if any(is_cancelled() for is_cancelled in _CANCELLED.get()):
        raise CancelledError


@contextmanager
def given_up_when(is_late: Callable[[], bool]) -> Iterator[None]:
    """Leave the block early, once that is true and the work in it calls `stop_if_cancelled`."""
    token = _CANCELLED.set((*_CANCELLED.get(), is_late))
    try:
        with suppress(CancelledError):
            yield
    finally:
        _CANCELLED.reset(token)
    stop_if_cancelled()


def _result(future: "Future[R]") -> R:
    """A wait without a time limit does not see Ctrl-C once a library, such as polars, has its own handler."""
    while not wait([future], WAIT_SECONDS).done:
        pass
    return future.result()


@contextmanager
def _threads(workers: int) -> Iterator[Callable[..., Future]]:
    """Yield a function that submits a call.

    After an error or Ctrl-C, the calls still running are told to stop.
    """
    jax, cancelled = sys.modules.get("jax"), Event()
    wide, device = (jax.config.jax_enable_x64, jax.config.jax_default_device) if jax else (None, None)
    reasons = (*_CANCELLED.get(), cancelled.is_set)

    def call(function: Callable[..., object], *arguments: object) -> object:
        _CANCELLED.set(reasons)
        stop_if_cancelled()
        if not jax:
            return function(*arguments)
        with jax.enable_x64(wide), jax.default_device(device):  # these settings are each thread's own
            return function(*arguments)

    pool, waits = ThreadPoolExecutor(workers), True
    try:
        yield lambda function, *arguments: pool.submit(copy_context().run, call, function, *arguments)
    except KeyboardInterrupt:
        waits = False  # a thread that is compiling cannot stop for seconds
        raise
    finally:
        cancelled.set()
        pool.shutdown(waits, cancel_futures=True)


def thread_map(function: Callable[[T], R], items: Iterable[T], workers: int | None = None) -> list[R]:
    """Map in order, on threads: XLA keeps a loop of small steps on one core, and JAX releases the GIL."""
    items = list(items)
    workers = min(len(items), workers or cores())
    if workers <= 1 and current_thread() is not main_thread():
        results = []
        for item in items:
            stop_if_cancelled()
            results.append(function(item))
        return results
    with _threads(max(workers, 1)) as submit:
        return [_result(future) for future in [submit(function, item) for item in items]]


def off_main_thread(function: Callable[P, R]) -> Callable[P, R]:
    """For work in which a C library calls back into Python. Ctrl-C in such a call would be printed and lost.

    Only the main thread gets the signal, so it waits while another does the work.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if current_thread() is not main_thread():
            return function(*args, **kwargs)
        with _threads(1) as submit:
            return _result(submit(partial(function, *args, **kwargs)))

    return call


def overlapped(calls: Iterable[Callable[[], R]], ahead: int = 2) -> Iterator[R]:
    """Yield the result of each call in order. Up to `ahead` run on threads while the next is being made."""
    running = deque[Future[R]]()
    with _threads(ahead) as submit:
        for call in calls:
            running.append(submit(call))
            while running and (len(running) > ahead or running[0].done()):
                yield _result(running.popleft())
        while running:
            yield _result(running.popleft())
