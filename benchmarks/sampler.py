"""The sampler's speed: one sweep against its matrix products, and effective draws against NUTS."""

from functools import partial

import jax
import numpy as np
from cases import RATE, load, mixture, once, row, run_parts, seconds
from numpyro.infer import MCMC, NUTS, init_to_value

import bgsnmf
from bgsnmf.bayes import chains
from bgsnmf.bayes.inference_data import arviz
from bgsnmf.bayes.start import random_start
from bgsnmf.bayes.sweep import sweep
from bgsnmf.compiling import tuned_jit


def one_sweep(data):
    audio = mixture(load(data / "songs")["mdb_punk"])
    problem = bgsnmf.audio_problem(audio, RATE, method="bgs-lsm")
    X = np.ascontiguousarray(problem.data[:, :258].swapaxes(1, 2))
    problem = jax.device_put(bgsnmf.Problem.of(X, common=15, individual=10))  # as it is between sweeps
    key, step = jax.random.key(0), tuned_jit(sweep)
    state = random_start(key, problem)
    A, S = (np.random.default_rng(0).random(shape, np.float32) for shape in ((7, 25, 513), (7, 258, 25)))
    ours = seconds(lambda: jax.block_until_ready(step(key, problem, state)), 200)
    theirs = seconds(lambda: (A @ X, X @ S), 200)
    row(f"{X.shape}: sweep ms, products ms, ratio", 1e3 * ours, 1e3 * theirs, ours / theirs)


def against_nuts(data):
    """Both start from the same warmed-up Gibbs state, and only the time after warm-up counts."""
    audio = mixture(load(data / "songs")["mdb_punk"])[5 * RATE : int(7.94 * RATE)]
    problem, key = bgsnmf.audio_problem(audio, RATE), jax.random.key(0)
    measure = chains.Measure(problem.valid, np.ones(problem.data.shape[2], np.float32))
    describe = jax.jit(partial(jax.lax.map, partial(chains.identified, problem, measure=measure)))
    options = {"progress_bar": False}
    gibbs = MCMC(bgsnmf.BGSGibbs(), num_warmup=1000, num_samples=5000, thinning=5, **options)
    gibbs.warmup(key, problem)
    nuts = MCMC(
        NUTS(bgsnmf.model, init_strategy=init_to_value(values=gibbs.last_state.z)),
        num_warmup=40,
        num_samples=60,
        **options,
    )
    nuts.warmup(key, problem)
    rates = []
    row("", "seconds", "ESS: rhythmic energy", "harmonic energy", "noise level", "least ESS a second")
    for name, mcmc in (("Gibbs", gibbs), ("NUTS", nuts)):
        time = once(lambda mcmc=mcmc: (mcmc.run(key, problem), jax.block_until_ready(mcmc.get_samples())))
        found = describe(mcmc.get_samples())
        sizes = [
            float(arviz().ess(np.asarray(x)[None]))
            for x in (*found["source_energy"].T, found["noise_level"][:, 0])
        ]
        rates.append(np.array(sizes) / time)
        row(name, time, *sizes, rates[-1].min())
    row("ratio", "", *(rates[0] / rates[1]), rates[0].min() / rates[1].min())


if __name__ == "__main__":
    run_parts(__doc__, one_sweep, against_nuts)
