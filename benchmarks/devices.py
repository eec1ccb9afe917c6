"""Run the solvers, a song and a table on JAX's default device and on the CPU, and compare them.

It needs no data. What needs a package that is not installed is skipped, and the solvers need only JAX, NumPy
and SciPy. A difference is the norm of the change over that of the CPU's result. Chains take another path once
anything rounds differently, so expect 1e-4 or less of the solvers, and about 1e-2 of what is sampled.
"""

import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

sys.path.append(str(Path(__file__).parent.parent))  # a checkout serves, if bgsnmf is not installed

import bgsnmf

RNG = np.random.default_rng(0)
ATOMS = RNG.gamma(0.3, size=(513, 1000)).astype(np.float32)
POWERS = ATOMS[:, :25] @ RNG.gamma(0.5, size=(25, 1800)) * RNG.exponential(size=(513, 1800))
COUNTS = RNG.poisson(RNG.gamma(2, 300, (60, 3)) @ RNG.dirichlet(np.full(96, 0.3), 3))
NOISE = RNG.normal(size=80_000).astype(np.float32)


def updates():
    fit = bgsnmf.nmf(POWERS, 25, divergence="is", tolerance=0)
    return fit.atoms @ fit.weights


def sparse_coding():
    return ATOMS @ bgsnmf.sparse_code(np.sqrt(POWERS[:, :128]), ATOMS).weights


@jax.jit
@jax.grad
def _slope(atoms, audio):
    Z = bgsnmf.stft(audio, 1024, 256)
    weights = bgsnmf.nmf(abs(Z) ** 2, atoms, divergence="is", iterations=30, tolerance=0).weights
    powers = jax.numpy.einsum(
        "fsk,skt->sft", atoms.reshape(513, 2, -1), weights.reshape(2, 32, -1), precision="highest"
    )
    return bgsnmf.istft(bgsnmf.wiener(Z, powers)[0], 1024, 256).std()


def gradient():
    return _slope(ATOMS[:, :64] + 0.1, NOISE)


def song():
    stems = bgsnmf.separate(sum(bgsnmf.demo_stems(11, 44_100).values()), 44_100, bass=True, vocals=True).stems
    return np.stack(list(stems.values()))


def table():
    nmf = bgsnmf.BayesianNMF(5, draws=300, resamples=0, progress=False).fit(COUNTS)
    return nmf.inverse_transform(nmf.transform(COUNTS))


def timed(call, device):
    """The result, and the seconds of a second call."""
    with jax.default_device(device):
        call()
        start = time.perf_counter()
        return np.asarray(call()), time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    default, cpu = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
    print(f"JAX {jax.__version__}. The default device is {default.device_kind}.")
    print("| | Difference | Seconds there | On the CPU | Ratio |\n|---|---|---|---|---|")
    for call in (updates, sparse_coding, gradient, song, table):
        try:
            (ours, there), (usual, here) = timed(call, default), timed(call, cpu)
        except ImportError as error:
            print(f"| {call.__name__} | skipped: it needs {error.name} | | | |")
            continue
        difference = np.linalg.norm(ours - usual) / np.linalg.norm(usual)
        print(
            f"| {call.__name__} | {difference:.1e} | {there:.2f} | {here:.2f} | {there / here:.2f} |",
            flush=True,
        )
