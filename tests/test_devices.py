import os
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from tiny_problems import sweep, tiny

import bgsnmf
from bgsnmf.bayes.model import stored_cells
from bgsnmf.bayes.reading import summaries
from bgsnmf.solvers import clustering, cofactorisation, dense_coding, group_is, multiplicative, newton
from bgsnmf.song import grid, parameters
from bgsnmf.song.drums import mask, point_fit, posterior, resolutions
from bgsnmf.song.lines.evidence import of_the_model
from bgsnmf.song.lines.line import LINES
from bgsnmf.song.lines.stems import line_masks
from bgsnmf.song.observation import observe
from bgsnmf.support import compiling
from bgsnmf.tasks.separate import published

TWO_DEVICES = """
import pickle, jax, numpy as np, numpyro, bgsnmf
from numpyro.infer import MCMC
from bgsnmf.bayes.running import driver
from bgsnmf.support.compile_cache import keep_compiled_code

keep_compiled_code()
used, step = set(), driver._stride

def watched(*arguments):
    result = step(*arguments)
    used.update(result[0]["common_bases"].devices())
    return result

driver._stride = watched
X, small = np.arange(24.0).reshape(4, 6) / 12, dict(common=1, individual=0, weights="laplace")
assert np.isfinite(bgsnmf.fit(X, chains=2, draws=3, warmup=3, **small).common).all()
options = dict(num_warmup=2, num_samples=3, num_chains=2, progress_bar=False)
mcmc = MCMC(bgsnmf.BGSGibbs(), chain_method="parallel", **options)
mcmc.run(jax.random.key(0), X, **small)
assert len(used) == len(mcmc.last_state.z["common_bases"].devices()) == 2

def own(X):
    slope = numpyro.sample("slope", numpyro.distributions.Normal())
    bgsnmf.model(X, common=1, likelihood="poisson", weight_scale=jax.numpy.exp(slope * np.arange(6) / 6))

mcmc = MCMC(bgsnmf.BGSGibbs(own), chain_method="parallel", **options | {"num_warmup": 0})
mcmc.run(jax.random.key(0), 12 * X, init_params={"slope": np.array([-9.0, 9.0])})
assert len(mcmc.last_state.z["slope"].devices()) == 2
assert pickle.loads(pickle.dumps(mcmc)).get_samples()["slope"].shape == (6,)
"""


@pytest.mark.slow
def test_chains_spread_over_two_devices():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", TWO_DEVICES], env=env, check=True)


CHOSEN_DEVICE = """
import warnings, jax, numpy as np, bgsnmf
from bgsnmf.support import compiling
from bgsnmf.support.compile_cache import keep_compiled_code

keep_compiled_code()
warnings.simplefilter("ignore")
used, jit, second = set(), jax.jit, jax.devices()[1]

def watched(function, **options):
    compiled = jit(function, **options)

    def call(*args, **kwargs):
        result = compiled(*args, **kwargs)
        used.update(device for x in jax.tree.leaves(result) for device in x.devices())
        return result

    return call if "compiler_options" in options else compiled

jax.jit = watched
audio, X = sum(bgsnmf.demo_stems(3, 8000).values()), np.arange(1.0, 25).reshape(4, 6)
small = dict(common=1, individual=0, weights="laplace")
calls = {
    "nmf": lambda put: bgsnmf.nmf(put(X), 2),
    "sparse_code": lambda put: bgsnmf.sparse_code(put(X), X),
    "separate": lambda put: bgsnmf.separate(put(audio), 8000, method="bgs-lp", draws=2, warmup=2, common=2),
    "extract": lambda put: bgsnmf.extract(put(audio), 8000, marks={"a": [(0, 1)]}, preset="fast"),
    "fit": lambda put: bgsnmf.fit(put(X), chains=2, draws=3, warmup=3, **small),
    "table": lambda put: bgsnmf.BayesianNMF(1, chains=2, draws=3, warmup=3).fit(put(X)).transform(put(X)),
}
for name, call in calls.items():
    with jax.default_device(second):
        call(np.asarray)
    assert used == {second}, (name, "by default", used)
    used.clear()
    call(lambda x: jax.device_put(x, second))
    assert used == {second}, (name, "by its input", used)
    used.clear()
assert bgsnmf.stft(jax.device_put(audio, second)).devices() == {second}
"""


@pytest.mark.slow
def test_the_default_device_and_that_of_an_input_are_honoured():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", CHOSEN_DEVICE], env=env, check=True)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_xla_knows_our_options(platform):
    """An option that it does not know is dropped, so a misspelt or retired one would go unnoticed."""
    assert compiling._known_options(platform) == compiling.OPTIONS[platform]


def test_an_accelerators_larger_blocks_give_the_same_products(monkeypatch, rng):
    matrix, other = scipy.sparse.csr_array(rng.poisson(1.0, (300, 400))), rng.random((400, 3), np.float32)
    blocks = {}
    for platform in ("cpu", "gpu"):
        monkeypatch.setattr(stored_cells, "platform", partial(str, platform))
        rows = stored_cells.SparseRows.of(matrix)
        np.testing.assert_allclose(
            rows.times(jax.numpy.ones((300, 3)), jax.numpy.array(other)), matrix @ other, 1e-5
        )
        blocks[platform] = len(rows.values)
    assert blocks["gpu"] < blocks["cpu"]


def ones(*shape):
    return np.ones(shape, np.float32)


def sweep_of(kind):
    problem = tiny(kind)
    return (
        sweep,
        jax.random.key(0),
        problem,
        {site: ones(*shape) for site, shape in problem.site_shapes().items()},
    )


BANDS = grid.analysis(1378)[1]


def song(p, seen):
    at = grid.Grid.of(BANDS)
    fit = point_fit.point_fit(p, jax.random.key(0), seen, at)
    odds = mask.drum_odds(p, seen.problem, at, mask.drum_cues(seen.problem, at, fit.parts, fit.cues))
    evidence = of_the_model(seen.problem, fit, odds)
    of_stem = dict.fromkeys(("left", "middle", "held", "held_briefly"), evidence["masked"])
    lines = line_masks(p, at, evidence | of_stem, of_stem, seen.problem.valid, LINES)
    return lines, posterior.sampled_problem(seen.problem, fit, at.sizes, "weights")


def denoised(audio, atoms):
    Z = bgsnmf.stft(audio, 16, 4)
    fit = bgsnmf.nmf(abs(Z) ** 2, atoms, divergence="is", penalty=PENALTIES, iterations=3, free=True)
    powers = fit.atoms.T[:, :, None] * fit.weights[:, None]
    return bgsnmf.istft(bgsnmf.wiener(Z, powers)[0], 16, 4, len(audio)).std()


PENALTIES = bgsnmf.L1(1), bgsnmf.GroupSparsity([0, 1], 1, gamma=1), bgsnmf.FrameSparsity([0, 1], 1, 1)
FREE = np.ones(2, bool)
CALLS = {
    "published sweep": lambda: sweep_of("published-lsm"),
    "shaped sweep": lambda: sweep_of("shaped-all"),
    "sweep of the weights": lambda: sweep_of("shaped-weights"),
    "table's sweep": lambda: sweep_of("negative-binomial"),
    "table's Gaussian sweep": lambda: sweep_of("gaussian"),
    "presence sweep": lambda: sweep_of("presence"),
    "factors": lambda: (summaries.describe_factors, *sweep_of("shaped-all")[2:]),
    "published parts": lambda: (published.two_parts, ones(1, 20, 3), ones(1, 20, 4)),
    "low band": lambda: (resolutions.resplit, parameters.current(), ones(1, 3000), ones(1, 3000)),
    "song": lambda: (song, parameters.current(), observe([ones(9, 65) + 0j], BANDS, 1)),
    "updates": lambda: (
        partial(multiplicative.descend, divergence="kl", iterations=2),
        ones(3, 4),
        multiplicative.Factors(ones(3, 2), ones(2, 4)),
        FREE,
        PENALTIES,
    ),
    "gis": lambda: (
        partial(group_is.descend_all, iterations=2, exponent=1),
        ones(3, 4),
        multiplicative.Factors(ones(2, 3, 2), ones(2, 2, 4)),
        FREE,
        PENALTIES,
    ),
    "asna": lambda: (
        partial(newton.step, additions=2),
        ones(3, 4),
        ones(9, 4),
        newton.ActiveSet(np.zeros((3, 4), np.int32), ones(3, 4)),
    ),
    "the public layer": lambda: (jax.value_and_grad(denoised, (0, 1)), ones(50), ones(9, 2)),
    "sparse_code": lambda: (bgsnmf.sparse_code, ones(4, 3), ones(4, 9)),
    "dna": lambda: (partial(dense_coding.solve, rule="dna"), ones(3, 4), ones(9, 4), 0.1, 5),
    "clustering": lambda: (partial(clustering.assign, kl=True), ones(5, 3), ones(2, 3)),
    "gnmf": lambda: (
        partial(cofactorisation.cofactorise, common=1, shared=False, iterations=2),
        ones(2, 3, 4),
        ones(2, 2, 4),
        ones(2, 2, 3),
    ),
}


def faults(function, *arguments):
    """What would round, stall or crawl on an accelerator, in the code that is lowered for it."""
    try:
        code = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    except (ValueError, NotImplementedError) as error:  # host callbacks, and calls that only a CPU has
        return [error]
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", code)
    found = [line for line in products if line.count("HIGHEST") < 2]
    # 64-bit integers are not sought: they appear as attributes, and in JAX's own counter for random bits.
    return found + re.findall(r"custom_call @\S*callback|tensor<(?:\d+x)*(?:complex<)?f64>", code)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_it_lowers_for_cuda_and_tpu_at_full_precision(name):
    function, *arguments = CALLS[name]()
    assert faults(function, *arguments) == []


def test_each_kind_of_fault_is_seen():
    x = ones(2, 2)
    assert faults(lambda x: x @ x, x) and faults(lambda x: jax.pure_callback(abs, x, x), x)
    with jax.enable_x64():
        assert faults(lambda x: x.astype(float) + 1, x)
