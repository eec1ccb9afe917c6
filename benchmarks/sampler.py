"""The samplers' speed against NUTS.

DATA holds both audio/ and matrices/.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import soundfile
from cases import RATE, measured, median_of_three, row, run_parts, timed
from numpyro.infer import MCMC, NUTS, init_to_value
from plain_nmf import nuts_draws
from tables import read

import bgsnmf
from bgsnmf.bayes.kernels.shaped_gibbs import ShapedGibbs
from bgsnmf.bayes.reading.convergence import r_hat_and_ess
from bgsnmf.bayes.reading.diagnostics import IDENTIFIED
from bgsnmf.bayes.running.driver import Driver
from bgsnmf.bayes.running.monitors import SourceMonitor
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.bayes.running.table_chain import evenly
from bgsnmf.song.drums import posterior
from bgsnmf.song.observation import observe
from bgsnmf.tables.fitting.chains import TableChains
from bgsnmf.tables.fitting.choices import make_plan
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.fitting.supervision import Supervision
from bgsnmf.tables.inputs.companions import read_cohort
from bgsnmf.tasks.separate.song_method import Effort, SongMethod

KEY = jax.random.key(0)
FIT = """
import sys, warnings, pandas, bgsnmf
warnings.simplefilter("ignore")
draws = int(sys.argv[3]) if sys.argv[3:] else "auto"
nmf = bgsnmf.BayesianNMF(10, random_state=int(sys.argv[2]), draws=draws)
nmf.fit(pandas.read_csv(sys.argv[1], index_col=0).T)
print(nmf.n_components_, nmf.n_sweeps_, nmf.diagnostics_.notes[0], file=sys.stderr)
"""


def compare(ours, theirs):
    """Each is a list of quantities (chain, draw, ...), and the seconds that their draws took."""
    least = [min(r_hat_and_ess(np.asarray(x))[1].min() for x in found) for found, _ in (ours, theirs)]
    ratio = least[0] / ours[1] / (least[1] / theirs[1])
    row("least ESS and seconds, ours and NUTS's; ratio", least[0], ours[1], least[1], theirs[1], ratio)
    return ratio


def song(data):
    """One chain each on the default's posterior for 3 s of a song. NUTS starts at the point fit, as we do."""
    stems = (data / "audio" / "multitracks" / "mdb_rock").iterdir()
    audio = sum(soundfile.read(file)[0] for file in stems)[RATE : int(3.94 * RATE)]
    method = SongMethod(RATE, Effort(1, 1), "weights")
    seen = observe(method.spectrogram(audio).spectra(), method.bands, 1)
    fit = method.point_fit(seen, KEY)
    problem, kernel, state = posterior.sampled_problem(seen.problem, fit, method.grid.sizes, "weights")
    monitor = SourceMonitor(problem.valid, method.grid.sizes)
    driver = Driver(problem, kernel, monitor, Schedule(1, 2000, 40))
    draws, taken = timed(driver.sample, driver.warmed(KEY, lambda key: state))

    nuts = NUTS(bgsnmf.model, init_strategy=init_to_value(values=state))
    mcmc = MCMC(nuts, num_warmup=500, num_samples=300, progress_bar=False)
    mcmc.warmup(KEY, problem)
    step = jax.jit(lambda last, _: (nuts.sample(last, (problem,), {}),) * 2)
    run = jax.jit(lambda first: jax.lax.scan(step, first, length=300)[1].z)
    run = run.lower(mcmc.post_warmup_state).compile()
    free, their_time = timed(lambda: jax.block_until_ready(run(mcmc.post_warmup_state)))

    def record(z):
        z = state | nuts.postprocess_fn((problem,), {})(z)
        return monitor.record(problem, ShapedGibbs(), z, {"log_likelihood": problem.log_likelihood(z)})

    theirs = jax.lax.map(record, free)
    compare(
        ([draws.records[name] for name in IDENTIFIED], taken),
        ([theirs[name][None] for name in IDENTIFIED], their_time),
    )


def against_nuts(X, seed):
    """One chain each, after its warm-up. NUTS gets our number of components, and starts at our last draw."""
    plan = make_plan(Settings(12, seed=seed), read_cohort(X))
    chains = TableChains(plan, Supervision(plan.settings))
    chains.add(chains.warm_up.independent, 1)
    chains.warm()
    _, taken = timed(chains.sample, "", 3000, 3000)
    common = chains.reader.posterior(evenly([chains[0].draws])).common
    profiles, weights = common.profiles[:, :, common.kept], common.weights[0, -1, common.kept]
    start = {"components": profiles[0, -1] * X.shape[1], "weights": weights.T / X.shape[1]}
    theirs, their_time = nuts_draws(X.to_numpy() / plan.units, len(common.kept), False, 1, 150, 1000, start)
    return compare(([profiles], taken), ([theirs / theirs.sum(axis=-1, keepdims=True)], their_time))


def gdsc(data):
    row("the median ratio", np.median([against_nuts(read(data, "gdsc"), seed) for seed in range(3)]))


def breast21(data):
    """In later processes: ours until it stops by itself, and NUTS for 4 × 1,000 sweeps.

    Ours is run with three seeds, as the sweeps that it needs vary several times over.
    """
    file = data / "matrices" / "breast21" / "X.csv.gz"
    measured(sys.executable, "-c", FIT, file, 0, 50)  # fills the cache
    ours = [measured(sys.executable, "-c", FIT, file, seed)[0] for seed in range(3)]
    theirs = median_of_three(
        lambda: measured(sys.executable, Path(__file__).with_name("plain_nmf.py"), file)
    )[0]
    row("seconds for each seed, NUTS's, the median's ratio", *ours, theirs, f"{np.median(ours) / theirs:.3f}")


if __name__ == "__main__":
    run_parts(__doc__, song, gdsc, breast21)
