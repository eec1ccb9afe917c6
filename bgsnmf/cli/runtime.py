"""Process-wide settings that the command makes, and the library never does."""

from contextlib import suppress

CACHE_BYTES = 2**30


def keep_compiled_code() -> None:
    """Let a second run load what the first compiled. Without a writable cache, each run compiles."""
    import jax

    from bgsnmf.storage import cache_folder

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError):
            jax.config.update("jax_compilation_cache_dir", str(cache_folder("jax")))
            jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
