"""The samplers' speed: sweeps against their matrix products, and effective draws against NUTS.

DATA holds both audio/ and matrices/. Each runs one chain, and only the time after its warm-up counts.
"""

import time

import jax
import numpy as np
import soundfile
from cases import RATE, load, mixture, row, run_parts, seconds
from numpyro.infer import MCMC, NUTS, init_to_value
from tables import read

import bgsnmf
from bgsnmf.bayes import chains, piloted, summaries, tuned_chain
from bgsnmf.bayes.model.settings import Schedule
from bgsnmf.bayes.reading.components import Reader
from bgsnmf.bayes.reading.convergence import r_hat_and_ess
from bgsnmf.bayes.running.start import random_start
from bgsnmf.song import posterior
from bgsnmf.song.observation import observe
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.tables.layout import lay_out
from bgsnmf.tables.verdict import judged
from bgsnmf.tasks.separate.song_method import Effort

KEY = jax.random.key(0)


def one_sweep(data):
    audio = mixture(load(data / "audio" / "songs")["mdb_punk"])
    problem = bgsnmf.audio_problem(audio, RATE, method="bgs-lsm")
    X = np.ascontiguousarray(problem.data[:, :258].swapaxes(1, 2))
    problem = jax.device_put(bgsnmf.Problem.of(X, common=15, individual=10))  # as it is between sweeps
    key, step = jax.random.key(0), tuned_jit(sweep)
    state = random_start(key, problem)
    A, S = (np.random.default_rng(0).random(shape, np.float32) for shape in ((7, 25, 513), (7, 258, 25)))
    ours = seconds(lambda: jax.block_until_ready(step(key, problem, state)), 200)
    theirs = seconds(lambda: (A @ X, X @ S), 200)
    row(f"{X.shape}: sweep ms, products ms, ratio", 1e3 * ours, 1e3 * theirs, ours / theirs)


def _nuts(problem, state, warmup, draws):
    """Its states and their seconds. It starts where our chain has already settled."""
    mcmc = MCMC(
        NUTS(bgsnmf.model, init_strategy=init_to_value(values=state)),
        num_warmup=warmup,
        num_samples=draws,
        progress_bar=False,
    )
    mcmc.warmup(KEY, problem)
    step, last, states = (
        jax.jit(lambda each: mcmc.sampler.sample(each, (problem,), {})),
        mcmc.post_warmup_state,
        [],
    )
    jax.block_until_ready(step(last))
    start = time.perf_counter()
    for _ in range(draws):
        states.append(last := jax.block_until_ready(step(last)))
    taken, constrain = time.perf_counter() - start, jax.jit(mcmc.sampler.postprocess_fn((problem,), {}))
    print(f"  NUTS: {np.mean([each.num_steps for each in states]):.0f} steps a draw")
    return [state | constrain(each.z) for each in states], taken


def _compare(label, ours, theirs):
    """Each is (quantities, seconds)."""
    least = [
        min(r_hat_and_ess(np.asarray(x))[1].min(initial=np.inf) for x in found.values() if x.size)
        for found, _ in (ours, theirs)
    ]
    row(
        f"{label}: least ESS and seconds, ours and NUTS's; ratio",
        least[0],
        ours[1],
        least[1],
        theirs[1],
        least[0] / ours[1] / (least[1] / theirs[1]),
    )


def song(data):
    """The default's posterior for 3 s of a song."""
    audio = sum(soundfile.read(file)[0] for file in (data / "audio" / "multitracks" / "mdb_rock").iterdir())[
        RATE : int(3.94 * RATE)
    ]
    method = Shaped(RATE, Effort(1, 1), "weights")
    seen = observe(method.spectrogram(audio).spectra(), method.bands, 1)
    problem, state = posterior.sampled_problem(
        seen.problem, method.point_fit(seen, KEY), method.grid.sizes, "weights"
    )
    measure = summaries.Measure(problem.valid, method.grid.sizes)

    def run(draws):
        start = time.perf_counter()
        return chains.sample(
            KEY, problem, lambda key: state, Schedule(1, draws, 40), measure
        ).draws, time.perf_counter() - start

    run(1)
    (draws, taken), plain = run(2000), problem.shaped(problem.shape)
    states, their_time = _nuts(plain, state, 500, 300)
    describe = jax.jit(
        lambda z: summaries.identified(plain, z, measure) | {"total_log_likelihood": plain.log_likelihood(z)}
    )
    theirs = jax.tree.map(lambda *each: np.stack(each)[None], *map(describe, states))
    _compare("song", ({name: draws[name] for name in theirs}, taken), (theirs, their_time))


def _table(X, likelihood, components, sweeps, warmup, draws):
    values = X.to_numpy(float)
    problem = jax.device_put(
        lay_out(values, np.zeros(len(X), int), likelihood, "shared", components, 0, values[:0]).problem
    )
    reader = Reader(problem, X.shape[1])
    sampler = piloted.Sampler(problem, reader, piloted.Plan(1, 400, sweeps, sweeps), lambda *progress: None)
    (chain,), _ = sampler.warmed(KEY)
    start, records = time.perf_counter(), []
    for _ in range(sweeps // 4):
        records.append(reader.record(chain := tuned_chain.advanced(problem, chain, 4, 0.0)))
    ours = judged(reader.posterior([records])), time.perf_counter() - start
    states, taken = _nuts(problem, chain.state, warmup, draws)
    density = jax.jit(problem.log_likelihood)
    drawn = (
        chain._replace(state={site: z[site] for site in chain.state}, log_likelihood=density(z))
        for z in states
    )
    theirs = judged(
        reader.posterior([[reader.record(tuned_chain.advanced(problem, each, 0, 0.0)) for each in drawn]])
    )
    _compare("least over all that the verdict covers", ours, (theirs, taken))


def breast21(data):
    _table(read(data / "matrices", "breast21"), "negative-binomial", 10, 6000, 500, 600)


def gdsc(data):
    _table(read(data / "matrices", "gdsc"), "gaussian", 12, 2000, 150, 200)


def more_samples(data):
    """A sweep of 64 steps on the mutation counts, and the memory of its arguments and temporaries."""
    counts, found = read(data / "matrices", "pcawg").to_numpy(float), []
    for samples in (278, 2780):
        problem = jax.device_put(
            lay_out(counts[:samples], np.zeros(samples, int), "poisson", "shared", 12, 0, counts[:0]).problem
        )
        centre = {site: np.ones(shape, np.float32) for site, shape in problem.site_shapes().items()}
        chain = tuned_chain.started(KEY, problem, centre, 1.0, np.array([0, 50]), 64)
        memory = jax.jit(tuned_chain.advanced).lower(problem, chain, 20, 0.1).compile().memory_analysis()
        taken = seconds(lambda p=problem, c=chain: jax.block_until_ready(tuned_chain.advanced(p, c, 20, 0.1)))
        found.append((50 * taken, (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e6))
    row(
        "ms and MB of 278 samples, of 2,780, and the ratios",
        *found[0],
        *found[1],
        *np.divide(found[1], found[0]),
    )


if __name__ == "__main__":
    run_parts(__doc__, one_sweep, song, breast21, gdsc, more_samples)
