"""The peer of sampler.py: a smooth Bayesian NMF as a NumPyro user would write it, under NUTS.

As a script, it fits ten components to a file of counts with samples in its columns.
"""

import sys
import time

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_value


def plain_nmf(X, rank, counts):
    (samples, features), seen = X.shape, ~np.isnan(X)
    components = numpyro.sample("components", distributions.Exponential(1.0).expand([rank, features]))
    weights = numpyro.sample(
        "weights", distributions.Exponential(rank / np.nanmean(X)).expand([samples, rank])
    )
    spread, mean = numpyro.sample("spread", distributions.HalfNormal(1.0)), weights @ components
    cells = (
        distributions.NegativeBinomial2(mean, spread**-2) if counts else distributions.Normal(mean, spread)
    )
    numpyro.sample("X", cells.mask(seen), obs=np.nan_to_num(X))


def nuts_draws(X, rank, counts, chains, warmup, draws, start=None):
    """The draws of the components, and the seconds after the warm-up."""
    nuts = NUTS(plain_nmf, init_strategy=init_to_value(values=start or {}))
    mcmc = MCMC(nuts, num_warmup=warmup, num_samples=draws, num_chains=chains, progress_bar=False)
    mcmc.warmup(jax.random.key(0), X, rank, counts)
    jax.block_until_ready(mcmc.post_warmup_state)
    began = time.perf_counter()
    mcmc.run(jax.random.key(1), X, rank, counts)
    return np.asarray(mcmc.get_samples(True)["components"]), time.perf_counter() - began


if __name__ == "__main__":
    numpyro.set_host_device_count(4)  # so that its chains run side by side, as ours do
    nuts_draws(pd.read_csv(sys.argv[1], index_col=0).T.to_numpy(float), 10, True, 4, 500, 500)
