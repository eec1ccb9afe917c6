"""JAX's cache of compiled code. Its settings hold for the whole process, and no import makes them."""

import os
import re
import sys
import time
import warnings
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

SWITCH = "BGSNMF_NO_COMPILE_CACHE"
CACHE_BYTES = 2**30
ENTRY = "p?(?:jit|map)_.*-[0-9a-f]{64}-cache"  # the names of JAX's entries
CLOCK_SLACK = 2  # seconds by which a file's time may lag behind the clock


def _is_whole(entry: bytes) -> bool:
    """JAX compresses an entry with zstd where it has that, and else with zlib."""
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    try:
        return bool((zstd if entry.startswith(b"\x28\xb5\x2f\xfd") else zlib).decompress(entry))
    except (zlib.error, zstd.ZstdError):
        return False


def heal(folder: Path) -> None:
    """Remove our entries that a kill or a full disk cut short. JAX would neither read nor replace them.

    Only those that changed since the last look are read.
    """
    from bgsnmf.support.storage import evict

    stamp = folder / ".bgsnmf-checked"
    started = time.time() - CLOCK_SLACK
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    evict(folder, CACHE_BYTES, ENTRY)
    for path in folder.iterdir():
        with suppress(FileNotFoundError):  # another process may be healing too
            is_new = re.fullmatch(ENTRY, path.name) and path.stat().st_ctime >= checked
            if is_new and not _is_whole(path.read_bytes()):
                path.unlink()
    stamp.touch()
    os.utime(stamp, (started, started))


def keep_compiled_code() -> None:
    """Let a second run load what the first compiled. Without a writable cache, each run compiles.

    A folder that the user names for JAX is left to JAX: we could not show that we wrote what is in it.
    JAX's own limit on the size is not used, because it reads the whole folder before every write.
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    from bgsnmf.support.storage import cache_folder

    if os.environ.get(SWITCH):
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    # JAX may read an entry while another process writes it. It then compiles that code itself.
    warnings.filterwarnings("ignore", "Error reading persistent compilation cache entry")
    with suppress(OSError):
        heal(folder := cache_folder("jax"))
        jax.config.update("jax_compilation_cache_dir", str(folder))
        reset_cache()  # if anything has been compiled already, JAX has noted that there is no cache


@cache
def keep_unless_set() -> None:
    """For the library's first call. If the user has set up JAX's cache, nothing is changed."""
    import jax

    if (
        not jax.config.values["jax_compilation_cache_dir"]
        and jax.config.values["jax_enable_compilation_cache"]
    ):
        with suppress(ImportError):  # the solvers also run where only JAX is installed
            keep_compiled_code()
