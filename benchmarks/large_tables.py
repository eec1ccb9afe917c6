"""The variational method on large sparse tables, beside scikit-learn. DATA holds tables/.

Times include all starts and the compilation: no compiled code is kept between runs.
"""

import resource
import time
from functools import partial

import jax
import numpy as np
import pandas as pd
import scipy.sparse
from cases import median_of_three, once, row, run_parts
from sklearn.decomposition import NMF
from sklearn.metrics import adjusted_rand_score
from tables import fitted, largest, matched, table

from bgsnmf import BayesianNMF

HELD_OUT = 0.1


def load(data, name):
    jax.config.update("jax_enable_compilation_cache", False)
    return scipy.sparse.csr_array(scipy.sparse.load_npz(data / "tables" / name / "X.npz")), table(
        data, name, "samples.csv"
    )


def gigabytes():
    """The peak of this process, so run a part alone to see its own."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def thinned(X):
    held = X.copy()
    held.data = np.random.default_rng(0).binomial(X.data.astype(int), HELD_OUT).astype(X.dtype)
    held.eliminate_zeros()
    return X - held, held.tocoo()


def density(held, weights, components):
    """The mean log probability of a held-out count's feature, given its sample. A millionth is uniform."""
    chances = np.einsum("ck,kc->c", weights[held.row], components[:, held.col])
    chances /= (weights @ components.sum(axis=1))[held.row] + 1e-300
    return np.average(np.log((1 - 1e-6) * chances + 1e-6 / held.shape[1]), weights=held.data)


def compare(data, name, rank):
    """scikit-learn makes one start, and its time counts once for each of ours."""
    X, about = load(data, name)
    seen, held = thinned(X)
    models = {
        "ours": BayesianNMF(rank),
        "scikit-learn": NMF(rank, init="nndsvda", beta_loss="kullback-leibler", solver="mu", random_state=0),
    }

    def one_round():
        jax.clear_caches()
        return [once(partial(model.fit, seen)) for model in models.values()]

    times = median_of_three(one_round)
    for (label, model), taken in zip(models.items(), times, strict=True):
        weights = model.transform(seen)
        index = adjusted_rand_score(about["label"], largest(weights, model.components_))
        figures = f"{index:.3f}", f"{density(held, weights, model.components_):.4f}", taken
        row(f"{label}: components, Rand index, held-out density, seconds", len(model.components_), *figures)
    row("the ratio with as many starts", f"{times[0] / times[1] / models['ours'].chains:.3f}")


def pbmc3k(data):
    compare(data, "pbmc3k", 8)


def dblp(data):
    compare(data, "dblp", 20)


def kang_ifnb(data):
    X, about = load(data, "kang_ifnb")
    nmf = fitted(X, about["group"].to_numpy(), n_components=12, n_individual=2)
    genes, usual = (
        pd.Index((data / "tables" / "kang_ifnb" / "features.txt").read_text().split()),
        X.sum(axis=0) / X.sum(),
    )
    for group, components in nmf.individual_components_.items():
        for component in components:
            row(group, *genes[np.argsort(-component * np.log(component / (usual + 1e-9)))[:8]])
    row("GB", gigabytes())


def cellbench_rnamix(data):
    X, about = load(data, "cellbench_rnamix")
    truth, groups = about.filter(like="_prop").to_numpy(), about["group"].to_numpy()
    for name, labels, individual in (("plain", None, 0), ("with groups", groups, 1)):
        weights = fitted(X, labels, n_components=3, n_individual=individual).transform(X, labels)
        shares = weights / weights.sum(axis=1, keepdims=True)
        row(
            f"{name}: mean correlation",
            f"{matched(*((x - x.mean(axis=0)).T for x in (truth, shares)))[0].mean():.3f}",
        )


def simulate(samples, features, components, counts, seed, mixing=0.3):
    """A sparse table of about so many counts in each sample, its components, and their weights."""
    rng = np.random.default_rng(seed)
    truth = rng.gamma(0.5, size=(components, features)) * rng.lognormal(0, 1, features)
    truth /= truth.sum(axis=1, keepdims=True)
    weights = (
        rng.dirichlet(np.full(components, mixing), samples)
        * counts
        * rng.lognormal(-0.045, 0.3, (samples, 1))
    )
    blocks = []
    for drawn in np.array_split(rng.poisson(weights), -(-samples // 5000)):
        rows = np.concatenate([np.repeat(np.arange(len(drawn), dtype=np.int32), each) for each in drawn.T])
        columns = np.concatenate(
            [
                rng.choice(features, each.sum(), p=p).astype(np.int32)
                for each, p in zip(drawn.T, truth, strict=True)
            ]
        )
        blocks.append(
            scipy.sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), (len(drawn), features))
        )
    return scipy.sparse.vstack(blocks, format="csr"), truth, weights


def largest_size(data):
    jax.config.update("jax_enable_compilation_cache", False)
    for samples in (10_000, 100_000):
        X, truth, _ = simulate(samples, 20_000, 10, 400, 0)
        start, nmf = time.perf_counter(), fitted(X, n_components=14)
        found = nmf.n_components_, matched(truth, nmf.components_)[0].min(), time.perf_counter() - start
        row(f"{X.nnz:,} stored cells: components, least cosine, seconds, GB", *found, gigabytes())


def coverage(data):
    for seed, mixing in enumerate((0.3, 0.3, 1, 1), 100):
        X, truth, weights = simulate(1000, 1000, 5, 1000, seed, mixing)
        nmf = fitted(X, n_components=8, method="variational")
        true, ours = matched(truth, nmf.components_)[1]
        found = nmf.weights_table()
        intervals = (
            nmf.components_interval(),
            [found[end].to_numpy().reshape(1000, -1).T for end in ("low", "high")],
        )
        inside = (
            np.mean((low[ours] <= x[true]) & (x[true] <= high[ours]))
            for x, (low, high) in zip((truth, weights.T), intervals, strict=True)
        )
        row(
            f"Dirichlet({mixing}) weights: components; % covered of their entries, of the weights",
            nmf.n_components_,
            *(100 * x for x in inside),
        )


if __name__ == "__main__":
    run_parts(__doc__, pbmc3k, dblp, kang_ifnb, cellbench_rnamix, largest_size, coverage)
