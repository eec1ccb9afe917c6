"""Tables with an uncertainty for each cell, as in receptor modelling. DATA holds tables/."""

import warnings

import numpy as np
from cases import row, run_parts
from scipy.optimize import nnls
from tables import fitted, matched, table

import bgsnmf

STARTS, UPDATES = 20, 3000  # of the weighted point fits


def with_uncertainty(data, name, values, errors):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bgsnmf.InputWarning)
        return (bgsnmf.read_table(next((data / "tables" / name).glob(each))) for each in (values, errors))


def least_q(X, U, rank):
    """The least Q = Σ ((X − WH) / U)² of many random starts, by coordinate descent on all of them at once."""
    rng, precision, units = np.random.default_rng(0), U**-2, np.abs(X).mean(axis=0)
    W, H = rng.random((STARTS, rank, len(X))) / rank, rng.random((STARTS, rank, X.shape[1])) * units
    for _ in range(UPDATES):
        for own, other, cells, weights in ((W, H, X, precision), (H, W, X.T, precision.T)):
            linear = other @ (weights * cells).T
            for k in range(rank):
                gram = (other * other[:, k, None]) @ weights.T
                step = (linear[:, k] - (gram * own).sum(axis=1)) / (gram[:, k] + 1e-30)
                own[:, k] = np.maximum(own[:, k] + step, 0)
    return (precision * (X - W.mT @ H) ** 2).sum(axis=(1, 2)).min()


def real_air(data, name):
    X, U = with_uncertainty(data, name, "*con.*", "*unc.*")
    nmf = fitted(X, uncertainty=U, n_components=7, likelihood="gaussian")
    ours = (((X - nmf.inverse_transform(nmf.transform(X, uncertainty=U))) / U) ** 2).to_numpy().sum()
    least = least_q(X.to_numpy(), U.to_numpy(), 7)
    pairs = zip(X.to_numpy(), U.to_numpy(), strict=True)
    at_best = sum(nnls((nmf.components_ / u).T, x / u)[1] ** 2 for x, u in pairs)
    row("Q, the least of the point fits, ratio", ours, least, f"{ours / least:.3f}")
    row("the ratio with the weights of least Q on our components", f"{at_best / least:.3f}")


def stlouis(data):
    real_air(data, "pmf_stlouis")


def baltimore(data):
    real_air(data, "pmf_baltimore")


def synthetic(data):
    X, U = with_uncertainty(data, "pmf_synthetic", "*data.csv", "*uncertainty.csv")
    nmf = fitted(X, uncertainty=U, n_components=10, likelihood="student")
    cosines = matched(table(data, "pmf_synthetic", "synthetic_profiles.csv").T, nmf.components_)[0]
    row("components, mean cosine, least", nmf.n_components_, f"{cosines.mean():.3f}", cosines.min())


def outliers(data, seeds=range(100, 104)):
    """Columns over four decades, noise of a tenth, and 1 % of the cells 2 to 10 times too large."""
    for seed in seeds:
        rng, count = np.random.default_rng(seed), 3 + seed % 3
        truth = rng.gamma(0.7, size=(count, 20)) * np.logspace(-2, 2, 20)
        mean = rng.exponential(size=(150, count)) @ truth
        U = 0.1 * mean + 0.02 * mean.mean(axis=0)
        X = rng.normal(mean, U) * np.where(rng.random(mean.shape) < 0.01, rng.uniform(2, 10, mean.shape), 1)
        nmf = fitted(X, uncertainty=U, n_components=8, likelihood="student")
        true, ours = matched(truth / mean.mean(axis=0), nmf.components_ / mean.mean(axis=0))[1]
        (low, high), truth = nmf.components_interval(0.9), truth / truth.sum(axis=1, keepdims=True)
        inside = (low[ours] <= truth[true]) & (truth[true] <= high[ours])
        row("true, found, % covered", count, nmf.n_components_, 100 * inside.mean())


if __name__ == "__main__":
    run_parts(__doc__, stlouis, baltimore, synthetic, outliers)
