"""Process-wide settings that the command makes, and the library never does."""

import re
import zlib
from contextlib import suppress
from pathlib import Path

CACHE_BYTES = 2**30
ENTRY = "p?(?:jit|map)_.*-[0-9a-f]{64}-"  # how the names of JAX's entries start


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
    """Remove our entries that a kill or a full disk cut short. JAX would neither read nor replace them.

    Only those that changed since the last look are read.
    """
    from filelock import FileLock

    from bgsnmf.support.storage import evict

    stamp = folder / ".bgsnmf-checked"
    with FileLock(folder / ".lockfile", timeout=10):  # JAX holds the same lock while it writes
        checked = stamp.stat().st_mtime if stamp.exists() else 0
        evict(folder, CACHE_BYTES, f"{ENTRY}cache")
        for name in {
            found[1]
            for path in folder.iterdir()
            if (found := re.fullmatch(f"({ENTRY})(cache|atime)", path.name))
        }:
            entry, used = folder / f"{name}cache", folder / f"{name}atime"
            if not entry.exists() or (entry.stat().st_ctime >= checked and not _is_whole(entry.read_bytes())):
                entry.unlink(missing_ok=True)
                used.unlink(missing_ok=True)
            elif not used.exists():
                used.write_bytes(bytes(8))
        stamp.touch()


def keep_compiled_code() -> None:
    """Let a second run load what the first compiled. Without a writable cache, each run compiles.

    A folder that the user names for JAX is left to JAX: we could not show that we wrote what is in it.
    """
    import jax

    from bgsnmf.support.storage import cache_folder

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with suppress(OSError):
        folder = cache_folder("jax")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # With a limit on the size, JAX locks its writes, but takes every file named *-cache for its own.
        if all(re.fullmatch(f"{ENTRY}cache", path.name) for path in folder.glob("*-cache")):
            jax.config.update("jax_compilation_cache_max_size", 2**62)
        heal(folder)
