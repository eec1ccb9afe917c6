"""The variational method on large sparse tables, beside scikit-learn. DATA holds tables/.

Times include all starts and the compilation: no compiled code is kept between runs.
"""

import resource
import time

import jax
import numpy as np
import pandas as pd
import scipy.sparse
from cases import row, run_parts, seconds
from sklearn.decomposition import NMF, LatentDirichletAllocation
from sklearn.metrics import adjusted_rand_score
from tables import fitted, largest, matched, table

from bgsnmf.bayes.model.stored_cells import SparseRows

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


def compare(X, labels, models):
    seen, held = thinned(X)
    for name, fit in models.items():
        start, model = time.perf_counter(), fit(seen)
        taken, weights = time.perf_counter() - start, model.transform(seen)
        index = adjusted_rand_score(labels, largest(weights, model.components_))
        row(
            f"{name}: adjusted Rand index, held-out density, seconds",
            f"{index:.3f}",
            f"{density(held, weights, model.components_):.4f}",
            taken,
        )


def models_of(rank):
    theirs = NMF(rank, init="nndsvda", beta_loss="kullback-leibler", solver="mu", random_state=0)
    return {"ours": lambda X: fitted(X, n_components=rank), "scikit-learn's KL NMF": theirs.fit}


def pbmc3k(data):
    X, about = load(data, "pbmc3k")
    compare(X, about["label"], models_of(8))


def dblp(data):
    X, about = load(data, "dblp")
    compare(X, about["label"], models_of(20) | {"its LDA": LatentDirichletAllocation(20, random_state=0).fit})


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


def one_pass(data):
    """Half of a pass, against its gathers alone."""
    rows = SparseRows.of(load(data, "pbmc3k")[0])
    own, other = np.ones((rows.count, 8), np.float32), np.ones((13_714, 8), np.float32)
    whole = jax.jit(lambda rows, own, other: rows.products(own, other, lambda x, fit: x / fit))
    bare = jax.jit(lambda rows, own, other: jax.lax.map(lambda at: other[at].sum(axis=1), rows.columns))
    ours, gathers = (
        seconds(lambda f=each: f(rows, own, other).block_until_ready(), 10) for each in (whole, bare)
    )
    row("ms, ms of the gathers, ratio", 1e3 * ours, 1e3 * gathers, ours / gathers)


if __name__ == "__main__":
    run_parts(__doc__, pbmc3k, dblp, kang_ifnb, cellbench_rnamix, largest_size, coverage, one_pass)
