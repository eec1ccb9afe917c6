"""Other people's processes: 64-bit JAX, forks, a broken cache and an unwritable home."""

import os
import subprocess
import sys

import pytest

from bgsnmf.support.storage import evict

KEEP = "from bgsnmf.support.compile_cache import keep_compiled_code; keep_compiled_code()\n"
EVERYTHING = """
import jax, numpy as np, numpyro, sounds, bgsnmf
from numpyro.infer import MCMC
numpyro.enable_x64()
X, mix = np.random.default_rng(0).poisson(5, (6, 9)) * 1.0, sounds.hum(0) + sounds.hiss(0)
examples, few = {"a": sounds.hum(1), "b": sounds.hiss(1)}, dict(chains=1, draws=2, warmup=2)
penalties = [bgsnmf.L1(1), bgsnmf.GroupSparsity([0, 1], 1, gamma=1), bgsnmf.FrameSparsity([0, 1], 1, 1)]
mcmc = MCMC(bgsnmf.BGSGibbs(), num_warmup=1, num_samples=2, progress_bar=False)
mcmc.run(jax.random.key(0), bgsnmf.audio_problem(mix, 8000))
song = bgsnmf.separate(mix, 8000, bass=True, **few)
table = bgsnmf.BayesianNMF(2, likelihood="negative-binomial", **few).fit(X)
jobs = [
    *(bgsnmf.separate(mix, 8000, method=method) for method in ("nmf", "gnmf")),
    bgsnmf.separate(mix, 8000, method="bgs-lp", **few),
    *(bgsnmf.extract(mix, 8000, examples, method=name, atoms=3) for name in ("kl", "joined", "asna")),
    bgsnmf.extract(mix, 8000, {"a": bgsnmf.learn((sounds.hum(1), 8000))}, background=True),
    *(bgsnmf.blind(mix, 8000, method=method, preset="fast") for method in ("solo", "gis")),
]
results = [
    bgsnmf.nmf(X, 2, divergence="is", penalty=penalties).weights,
    *(bgsnmf.sparse_code(X, X, method=name).weights for name in ("asna", "multiplicative", "dna")),
    bgsnmf.fit(X, **few).common, table.transform(X), table.score(X), table.sample_prior_predictive(X),
    table.posterior_.log_likelihood["X"], song.error_bound(0.9).values, mcmc.get_samples()["common_bases"],
    *(stem for job in (song, *jobs) for stem in job.stems.values()),
]
assert all(np.isfinite(each).all() and np.any(each) for each in results)
"""
FORK = """
import multiprocessing, jax, numpy as np
{early}
def work():
    import bgsnmf
    return bgsnmf.nmf(np.ones((3, 4)), 1).iterations
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(work).get(100)
jax.numpy.ones(3).sum().block_until_ready()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(work).get(30)
"""


def run(code, **environment):
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        env=os.environ | paths | environment,
        timeout=900,
    )


@pytest.mark.slow
def test_the_whole_api_in_64_bit_mode():
    process = run(KEEP + EVERYTHING)
    assert process.returncode == 0, process.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize("early", ["import bgsnmf", ""])
def test_a_worker_forked_after_jax_started_fails_at_once(early):
    last = run(FORK.format(early=early)).stderr.splitlines()[-1]
    assert last.startswith("RuntimeError") and "spawn" in last


def test_the_cache_of_compiled_code_heals(tmp_path):
    code = KEEP + "import warnings; warnings.resetwarnings()\n"  # so that a broken entry would be reported
    code += "import jax; jax.jit(lambda x: x + 1)(1.0); jax.jit(lambda x: x * 2)(1.0)"
    assert run(code, BGSNMF_CACHE=str(tmp_path)).returncode == 0
    first, second = sorted((tmp_path / "jax").glob("*-cache"))
    first.write_bytes(first.read_bytes()[:40])
    written = second.stat().st_mtime_ns
    assert "Error" not in run(code, BGSNMF_CACHE=str(tmp_path)).stderr and first.stat().st_size > 40
    assert second.stat().st_mtime_ns == written  # a whole entry is left alone


@pytest.mark.slow
def test_an_unwritable_home(tmp_path):
    (tmp_path / "file").touch()  # even root can make no folder under a file
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "BGSNMF_CACHE"), str(tmp_path / "file" / "home"))
    process = run(KEEP + "from bgsnmf.bayes.reading.inference_data import arviz; arviz().rhat", **places)
    assert process.returncode == 0, process.stderr


@pytest.mark.parametrize("named", ["", "jax", None], ids=["empty", "named", "ours"])
def test_the_users_files_are_never_taken_for_compiled_code(named, tmp_path):
    (folder := tmp_path / "jax").mkdir()
    mine = dict.fromkeys(("thesis-atime", "notes-cache", "notes-atime"), b"mine")
    for name, content in mine.items():
        (folder / name).write_bytes(content)
    code = f"import os; os.chdir({str(tmp_path if named else folder)!r})\n{KEEP}import jax; jax.jit(abs)(1.0)"
    setting = {} if named is None else {"JAX_COMPILATION_CACHE_DIR": named}
    assert run(code, BGSNMF_CACHE=str(tmp_path), **setting).returncode == 0
    assert {name: (folder / name).read_bytes() for name in mine} == mine and list(folder.glob("jit_*"))


INTERRUPTED_FIT = """
import os, signal, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
import numpy as np, polars, bgsnmf
nmf, X = bgsnmf.BayesianNMF(3, draws=10**5, likelihood="poisson"), np.ones((60, 24))
def interrupt():
    # Only once the caller waits for the chains: Python drops a signal that lands in JAX's garbage collection.
    polls = 0
    while polls < 10:
        time.sleep(0.1)
        polls = polls + 1 if threading.active_count() > 2 else 0
    os.kill(os.getpid(), signal.SIGINT)
threading.Thread(target=interrupt, daemon=True).start()
try:
    nmf.fit(X)
except KeyboardInterrupt:
    print(hasattr(nmf, "components_"))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="signals")
def test_ctrl_c_stops_a_fit_though_polars_has_its_own_handler():
    process = run(KEEP + INTERRUPTED_FIT)
    assert process.stdout.split() == ["False"], process.stderr


def test_the_solvers_and_the_layer_need_only_jax_numpy_and_scipy():
    absent = "threadpoolctl", "pandas", "narwhals", "soundfile", "numpyro", "platformdirs", "rich", "filelock"
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({absent})); import bgsnmf, numpy as np;"
        "X = abs(bgsnmf.stft(np.arange(40.0), 8)); bgsnmf.sparse_code(X, bgsnmf.nmf(X, 1).atoms)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("setting", ["", "BGSNMF_NO_COMPILE_CACHE", "JAX_COMPILATION_CACHE_DIR"])
def test_a_call_keeps_its_compiled_code_unless_the_user_has_chosen(tmp_path, setting):
    code = (
        "import jax, bgsnmf; jax.numpy.ones(3) + 1; bgsnmf.nmf([[1.0, 2]], 1);"
        "print(jax.config.values['jax_persistent_cache_min_compile_time_secs'])"
    )
    env = (
        os.environ | {"BGSNMF_CACHE": str(tmp_path)} | ({setting: str(tmp_path / "mine")} if setting else {})
    )
    least_seconds = float(subprocess.check_output([sys.executable, "-c", code], env=env))
    assert bool(list(tmp_path.glob("jax/*descend*"))) == (least_seconds == 0) == (not setting)


def test_the_entry_that_was_read_longest_ago_goes_first(tmp_path):
    for name, times in {"a": (300, 100), "b": (200, 200)}.items():
        (tmp_path / name).write_bytes(b"12345")
        os.utime(tmp_path / name, times)
    evict(tmp_path, 7, ".")
    assert [each.name for each in tmp_path.iterdir()] == ["a"]
