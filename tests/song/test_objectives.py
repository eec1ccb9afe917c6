"""The updates of the song model and of the kit never worsen their objective, at fixed prices.

In use the prices rise from step to step, so that no one objective holds for a whole fit.
"""

import jax
import numpy as np
import pytest
from scipy.special import kl_div

from bgsnmf.song import grid, parameters
from bgsnmf.song.drums import point_fit, priors
from bgsnmf.song.kit import model
from bgsnmf.song.observation import observe


@pytest.mark.slow
def test_the_songs_updates(rng):
    p, bands = parameters.current(), grid.analysis(1378)[1]
    seen = observe([rng.gamma(0.7, size=(100, 65)) + 0j], bands, 1)
    problem, cues = seen.problem, priors.cues(seen.problem, seen.cues)
    shape = priors.song_shape(p, problem, grid.Grid.of(bands), cues)
    weights, charge = shape.precision * problem.valid[..., None], point_fit._charge(shape, problem.valid)

    @jax.jit
    def step(factors):
        for kind in ("weights", "bases"):
            sites = tuple(f"{space}_{kind}" for space in problem.subspaces)
            pull = point_fit._pull(problem, shape, weights * problem.data, factors, sites)
            factors = point_fit._multiplied(factors, pull, jax.grad(charge)(factors, shape.price))
        mean = problem.shaped(shape).fitted(factors) + point_fit.KL_FLOOR
        return factors, charge(factors, shape.price) - (weights * problem.data * jax.numpy.log(mean)).sum()

    factors, trace = point_fit._first_factors(p, jax.random.key(0), problem, shape), []
    for _ in range(point_fit.ITERATIONS):
        factors, objective = step(factors)
        trace.append(objective)
    assert np.diff(trace).max() < 0


@pytest.mark.slow
def test_the_kits_updates(rng, monkeypatch):
    """Without the prices, the templates' prior and the weights of the bands, the objective is plain KL.

    The steps have the power one here. The fitted power is larger, and overshoots without the prices.
    """
    p = parameters.load(model.FILE)
    p |= {name: np.full_like(p[name], -12) for name in ("price", "sparsity", "strength", "floor")}
    p |= {name: 0 * p[name] for name in ("band_weights", "evenness", "lag_strength", "step")}
    data = np.float32(rng.gamma(0.5, size=(64, 1)) * rng.gamma(2, size=(64, len(model.CENTRES))))
    heard, trace = model.Heard(data, np.ones(64, np.float32), np.ones(data.shape[1], np.float32)), []
    for iterations in (1, 2, 3, 10):
        monkeypatch.setattr(model, "ITERATIONS", iterations)
        parts = jax.jit(lambda p, heard: model.fit_kit(p, heard).parts)(p, heard)
        trace.append(kl_div(data, np.sum(np.asarray(parts), axis=0) + 1e-5).sum())
    assert np.diff(trace).max() < 0
