"""JAX's default device against the CPU of the same machine: the results, and the times.

DATA holds audio/, matrices/ and tables/. The part `solvers` reads nothing from it.
A difference is the norm of the change over that of the CPU's result. A chain takes another path once anything
rounds differently, so the difference that another seed makes on the CPU stands beside it.
"""

import warnings
from functools import partial

import jax
import numpy as np
import soundfile
from cancers import tumours
from cases import RATE, mixture, row, run_parts, timed
from large_tables import load
from tables import read

import bgsnmf
from bgsnmf.tasks.scores import sdr

SONG = "cmt_crazy"
STEMS = {"drums": "rhythmic", "bass": "bass", "vocals": "vocals"}


def run_on(call, device, later_calls):
    """The result, whether later calls repeat it exactly, and the first's and the later ones' seconds."""
    with jax.default_device(device):
        runs = [timed(lambda: np.asarray(call())) for _ in range(1 + later_calls)]
    results, seconds = zip(*runs, strict=True)
    repeats = all(np.array_equal(results[0], each) for each in results[1:])
    return results[0], repeats, seconds[0], np.median(seconds[1:])


def compare(name, call, other_seed=None, later_calls=3):
    """Print a row, and return the default device's result and the CPU's."""
    device, cpu = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
    (found, *there), (usual, _, *here) = (run_on(call, each, later_calls) for each in (device, cpu))
    with jax.default_device(cpu):
        others = [found, other_seed()] if other_seed else [found]
    differences = ", ".join(f"{np.linalg.norm(x - usual) / np.linalg.norm(usual):.1e}" for x in others)
    print(f"differences; repeats, first and later seconds on {device.device_kind}; seconds on the CPU; ratio")
    row(name, differences, *there, *here, there[-1] / here[-1])
    return found, usual


@jax.jit
@jax.grad
def slope(atoms, audio):
    Z = bgsnmf.stft(audio, 1024, 256)
    weights = bgsnmf.nmf(abs(Z) ** 2, atoms, divergence="is", iterations=30, tolerance=0).weights
    powers = jax.numpy.einsum(
        "fsk,skt->sft", atoms.reshape(513, 2, -1), weights.reshape(2, 32, -1), precision="highest"
    )
    return bgsnmf.istft(bgsnmf.wiener(Z, powers)[0], 1024, 256).std()


def solvers(data):
    rng = np.random.default_rng(0)
    atoms = rng.gamma(0.3, size=(513, 1000)).astype(np.float32)
    powers = atoms[:, :25] @ rng.gamma(0.5, size=(25, 1800)) * rng.exponential(size=(513, 1800))

    def updates():
        fit = bgsnmf.nmf(powers, 25, divergence="is", tolerance=0)
        return fit.atoms @ fit.weights

    compare("nmf", updates)
    compare("sparse_code", lambda: atoms @ bgsnmf.sparse_code(np.sqrt(powers[:, :128]), atoms).weights)
    compare("gradient", partial(slope, atoms[:, :64] + 0.1, rng.normal(size=80_000).astype(np.float32)))


def song(data):
    files = (data / "audio" / "multitracks" / SONG).iterdir()
    truth = {file.stem: soundfile.read(file, dtype="float32")[0] for file in sorted(files)}

    def stems(seed):
        found = bgsnmf.separate(mixture(truth), RATE, bass=True, vocals=True, seed=seed).stems
        return np.stack([found[name] for name in STEMS.values()])

    results = compare(f"{len(truth['drums']) / RATE:.0f} s of a song", partial(stems, 0), partial(stems, 1))
    for where, found in zip(("there", "on the CPU"), results, strict=True):
        row(f"SDR of {', '.join(STEMS)} {where}", *map(sdr, (truth[name] for name in STEMS), found))


def compare_table(name, X, later_calls, **settings):
    """The result is the fitted table, at its first samples. It does not depend on the components' order."""

    def fitted(seed):
        nmf = bgsnmf.BayesianNMF(**settings, resamples=0, random_state=seed, progress=False)
        weights = np.asarray(nmf.fit_transform(X))
        print(f"  {nmf.n_components_} components, {nmf.n_sweeps_} sweeps. {nmf.diagnostics_.notes[0]}")
        return weights[:1000] @ nmf.components_

    compare(name, partial(fitted, 0), partial(fitted, 1), later_calls)


def small_table(data):
    compare_table("lung tumours", tumours(data, "Lung-AdenoCA"), 1, n_components=6, draws=300)


def middling_table(data):
    compare_table("all of pcawg", read(data, "pcawg"), 1, n_components=12, draws=20, warmup=20)


def sparse_table(data):
    compare_table("pbmc3k", load(data, "pbmc3k")[0], 3, n_components=8)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_compilation_cache", False)
    run_parts(__doc__, solvers, song, small_table, sparse_table, middling_table)
