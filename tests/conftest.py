import gc
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest


def pytest_configure(config):
    """All test processes, and the commands that they start, share one cache of compiled code."""
    cache = config.rootpath / ".pytest_cache" / "bgsnmf"
    os.environ["BGSNMF_CACHE"] = str(cache)
    os.environ["MPLBACKEND"] = "Agg"
    # The tests' own JAX code is compiled as quickly as the library's.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ.pop("BGSNMF_SONG_PARAMETERS", None)
    shutil.rmtree(cache / "dictionaries", ignore_errors=True)  # an earlier run's would hide the learning
    os.environ.pop("FREESOUND_API_KEY", None)

    from hypothesis import settings

    from bgsnmf.support.compile_cache import keep_compiled_code

    keep_compiled_code()
    settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
    settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """Compiled kernels use up the 65,530 memory maps that Linux allows. XLA crashes past them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture
def rng():
    """Each test has a generator of its own, so its data does not depend on which tests ran before."""
    return np.random.default_rng(1)


@pytest.fixture(scope="session")
def piece():
    """The demo's true stems at 8 kHz."""
    import bgsnmf

    return bgsnmf.demo_stems(9, 8000)


@pytest.fixture(scope="session")
def separated(piece):
    import bgsnmf

    return bgsnmf.separate(sum(piece.values()), 8000, keep_factors=10)
