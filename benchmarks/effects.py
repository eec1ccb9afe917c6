"""Covariates, a model of one's own, and the whole posterior of a song.

DATA holds tables/, matrices/ and audio/. CPU time includes compiling.
"""

import tempfile
import time

import jax
import jax.numpy as jnp
import large_tables
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from cases import RATE, load, mixture, row, run_parts
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from numpyro.infer import MCMC, NUTS
from scipy.stats import mannwhitneyu
from tables import matched, peers, read

import bgsnmf
from bgsnmf.bayes.reading.convergence import r_hat_and_ess


def signatures(data, rng, count):
    cosmic = read(data, "breast21", "cosmic_v3.2").to_numpy()
    return cosmic[rng.choice(len(cosmic), count, replace=False)]


def cohorts(data):
    """Four signatures in 60 samples. Treatment doubles the first, and each year adds 3 % to the second."""
    true, results = np.array([[np.log(2), 0], [0, 0.03], [0, 0], [0, 0]]), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        truth = signatures(data, rng, 4)
        sheet = pd.DataFrame({"treated": np.arange(60) % 2 == 1, "age": rng.normal(60, 10, 60)})
        weights = rng.gamma(4, 250, (60, 4)) * np.exp((sheet.to_numpy(float) - [0, 60]) @ true.T)
        X = rng.poisson(weights @ truth)
        nmf = bgsnmf.BayesianNMF(6, resamples=0).fit(X, covariates=sheet)
        figures = np.full((2, 4, 2), np.nan)  # the effects of a component that is lost are not covered
        found, ours = matched(truth, nmf.components_)[1]
        figures[:, found] = nmf.effects()[["low", "high"]].to_numpy().T.reshape(2, -1, 2)[:, ours]
        covers, peer = (figures[0] <= true) & (true <= figures[1]), peers(4)[1]
        theirs = peer.fit_transform(X)[:, matched(truth, peer.components_)[1][1]]
        differs = mannwhitneyu(theirs[sheet["treated"]], theirs[~sheet["treated"]]).pvalue < 0.1
        of_ours = covers[true == 0].mean(), covers[true > 0].mean(), figures[0, 0, 0] > 0
        results.append((*of_ours, 1 - differs[1:].mean(), differs[0], nmf.diagnostics_.converged))
        row(seed, nmf.n_components_, *(100 * np.array(results[-1], float)))
    print("%: null, real effects covered, doubling found; rank test's null kept, doubling found; converged")
    row(*100 * np.mean(results, axis=0))


def interferon(data):
    X, about = large_tables.load(data, "kang_ifnb")
    genes = np.array((data / "tables" / "kang_ifnb" / "features.txt").read_text().split())
    nmf = bgsnmf.BayesianNMF(12).fit(X, covariates=pd.DataFrame({"condition": about["group"].to_numpy()}))
    usual = np.ravel(X.sum(axis=0)) / X.sum() + 1e-9
    leading = [" ".join(genes[np.argsort(-x * np.log(x / usual + 1e-9))[:5]]) for x in nmf.components_]
    print(
        nmf.diagnostics_,
        nmf.effects(on="share").assign(amount=nmf.effects()["estimate"], genes=leading).to_string(),
    )


def my_model(X, age, y):
    slope = numpyro.sample("slope", dist.Normal().expand([3]))
    factors = bgsnmf.model(X, common=3, likelihood="poisson", weight_scale=jnp.exp(slope[:, None] * age))
    b = numpyro.sample("b", dist.Normal().expand([3]))
    numpyro.sample("y", dist.Normal(b @ factors.weights / 1000, 1), obs=y)


def timed_runs(kernel, arguments):
    """A run, and its CPU seconds: first with an empty cache of compiled code, then as in a later process."""
    options = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        reset_cache()
        for _ in range(2):
            jax.clear_caches()
            mcmc = MCMC(kernel(my_model), num_warmup=400, num_samples=500, **options)
            start = time.process_time()
            mcmc.run(jax.random.key(0), *arguments)
            jax.block_until_ready(mcmc.get_samples())
            seconds.append(time.process_time() - start)
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    return mcmc, np.array(seconds)


def own_model(data):
    """80 samples and 4 × 900 sweeps. The slopes act on shares, so their differences are compared."""
    rng = np.random.default_rng(0)
    truth, age = signatures(data, rng, 3), rng.normal(size=80)
    slopes, b = np.array([0.5, 0, -0.3]), np.array([1.5, 0, -1])
    weights = rng.gamma(3, 400, (3, 80)) * np.exp(slopes[:, None] * age)
    arguments = rng.poisson(truth.T @ weights), age, rng.normal(b @ weights / 1000)
    row("true slopes, less their mean; true b", *slopes - slopes.mean(), *b)
    for kernel in (bgsnmf.BGSGibbs, NUTS):
        mcmc, seconds = timed_runs(kernel, arguments)
        draws = bgsnmf.to_arviz(mcmc, dims={"slope": ["component"], "b": ["component"]}).posterior
        order = matched(truth, draws["components"].mean(("chain", "draw")).values)[1][1]
        own = np.concatenate([draws[site].values[..., order] for site in ("slope", "b")], axis=2)
        r_hat, ess, _ = r_hat_and_ess(own)
        own[..., :3] -= own[..., :3].mean(axis=2, keepdims=True)
        row(kernel.__name__, "R-hat, ESS", r_hat.max(), ess.min())
        row("CPU seconds, and ESS a second: of the first run and a later one", *seconds, *ess.min() / seconds)
        row("means, and standard deviations", *own.mean(axis=(0, 1)), *own.std(axis=(0, 1)))


def whole_posterior(data):
    """The R-hat of every entry of every variable, on the songs that say "Converged"."""
    for name, truth in load(data / "audio" / "songs").items():
        result = bgsnmf.separate(mixture(truth), RATE)
        r_hats = {n: r_hat_and_ess(x.values)[0] for n, x in result.posterior.posterior.items()}
        every, worst = np.concatenate(list(r_hats.values())), max(r_hats, key=lambda n: r_hats[n].max())
        row(
            name,
            result.diagnostics.status,
            len(every),
            "% above 1.05; worst",
            100 * np.mean(every > 1.05),
            every.max(),
            worst,
        )


if __name__ == "__main__":
    run_parts(__doc__, cohorts, interferon, own_model, whole_posterior)
