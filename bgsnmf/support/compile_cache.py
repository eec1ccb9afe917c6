"""Process-wide settings that the command makes, and the library never does."""

import zlib
from contextlib import suppress
from pathlib import Path

CACHE_BYTES = 2**30


def _is_whole(entry: bytes) -> bool:
    """JAX compresses an entry with zstd where it has that, and else with zlib."""
    try:
        if not entry.startswith(b"\x28\xb5\x2f\xfd"):
            return bool(zlib.decompress(entry))
        from jax._src.compilation_cache import decompress_executable

        return bool(decompress_executable(entry))
    except Exception:  # each library has errors of its own
        return False


def heal(folder: Path) -> None:
    """Remove entries that a kill or a full disk cut short. JAX would neither read nor replace them.

    Only those that changed since the last look are read.
    """
    from filelock import FileLock

    stamp = folder / ".bgsnmf-checked"
    with FileLock(folder / ".lockfile", timeout=10):  # JAX holds the same lock while it writes
        checked = stamp.stat().st_mtime if stamp.exists() else 0
        for entry in folder.glob("*-cache"):
            used, state = entry.with_name(entry.name.removesuffix("cache") + "atime"), entry.stat()
            if max(state.st_mtime, state.st_ctime) >= checked and not _is_whole(entry.read_bytes()):
                entry.unlink()
                used.unlink(missing_ok=True)
            elif not used.exists():
                used.write_bytes(bytes(8))
        stamp.touch()


def keep_compiled_code() -> None:
    """Let a second run load what the first compiled. Without a writable cache, each run compiles."""
    import jax

    from bgsnmf.support.storage import cache_folder

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with suppress(OSError):
        if jax.config.values["jax_compilation_cache_dir"] is None:
            jax.config.update("jax_compilation_cache_dir", str(cache_folder("jax")))
            jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
        if (folder := Path(jax.config.values["jax_compilation_cache_dir"])).is_dir():
            heal(folder)
