"""`jax.jit` with the XLA options that suit long loops of small steps, and the way in."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax

from bgsnmf.support.checks import is_traced
from bgsnmf.support.compile_cache import keep_unless_set
from bgsnmf.support.devices import on_device_of, platform
from bgsnmf.support.forks import refuse_orphan
from bgsnmf.support.parallel import one_blas_thread

P = ParamSpec("P")
R = TypeVar("R")

CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # AVX-512, where there is any
    "xla_backend_optimization_level": 1,  # compiles a quarter sooner, and our loops run no slower
}
if jax.__version_info__ < (0, 11):
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False  # halves the time to compile a sweep
GPU_OPTIONS: dict[str, Any] = {
    "xla_gpu_autotune_level": 0,  # or XLA tries many kernels for each small step, which takes minutes
    "xla_gpu_enable_triton_gemm": False,  # cuBLAS multiplies as quickly, and needs no compiling
    "xla_gpu_exclude_nondeterministic_ops": True,  # or a large table's sums round differently in every run
    # WHILE keeps a loop on the device. Without it, the host is asked after every step whether to go on.
    "xla_gpu_enable_command_buffer": (
        "WHILE,CONDITIONAL,FUSION,DYNAMIC_SLICE_FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL"
    ),
}
OPTIONS = {"cpu": CPU_OPTIONS, "gpu": GPU_OPTIONS}


@cache
def _known_options(kind: str) -> dict[str, Any]:
    """XLA drops options between releases, and refuses those it does not know."""
    known = {}
    for name, value in OPTIONS.get(kind, {}).items():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


_probe = jax.jit(lambda: 0)


def is_tracing(*values: Any) -> bool:
    """Whether any of the values is traced, or the caller is itself being compiled."""
    return is_traced(values) or is_traced(_probe())


def tuned_jit(function: Callable[..., R], **arguments: Any) -> Callable[..., R]:
    """Like `jax.jit`. Inside traced code, where options are not allowed, it is `jax.jit`."""
    nested = jax.jit(function, **arguments)
    outermost = cache(lambda kind: jax.jit(function, compiler_options=_known_options(kind), **arguments))

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> R:
        refuse_orphan()
        return (nested if is_tracing(args, kwargs) else outermost(platform()))(*args, **kwargs)

    return call


def entry(function: Callable[P, R]) -> Callable[P, R]:
    """A public way into JAX. It computes on its inputs' device, and in float32 even in 64-bit mode.

    Under a transformation, the caller's own mode holds.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        refuse_orphan()
        keep_unless_set()
        inputs = (*args, *kwargs.values())
        if jax.config.jax_enable_x64 and is_tracing(inputs):  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        with jax.enable_x64(False), on_device_of(inputs), one_blas_thread:
            return function(*args, **kwargs)

    return call
