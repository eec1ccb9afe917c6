"""`fit`, `nmf` and `model` on tables as people hold them."""

import anndata
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpyro.infer import MCMC, Predictive

import bgsnmf
from bgsnmf.bayes.reading.inference_data import arviz
from bgsnmf.support import checks

rng = np.random.default_rng(0)
TRUTH = rng.gamma(1, size=(12, 2)) @ rng.exponential(size=(2, 41))
HIDDEN = rng.random(TRUTH.shape) < 0.2
MASKED = np.ma.array(np.where(HIDDEN, 1e3, TRUTH + 0.01 * rng.random(TRUTH.shape)), mask=HIDDEN)
FRAME = pd.DataFrame(TRUTH.round(), list("abcdefghijkl"))
del rng  # a test takes its own


def test_masked_cells_are_not_fitted():
    point = bgsnmf.nmf(MASKED, 2, iterations=1000)
    sampled = bgsnmf.fit(MASKED, common=2, individual=0, chains=1, draws=100)
    for found in (point.atoms @ point.weights, sampled.common):
        assert np.abs(found - TRUTH)[HIDDEN].mean() < 0.05 * TRUTH.mean()
    with pytest.raises(bgsnmf.InputError, match="masked cells"):
        bgsnmf.sparse_code(MASKED, point.atoms)


def test_frames_are_matched_by_label():
    for given in ([FRAME, FRAME.iloc[::-1, ::-1]], {"x": FRAME, "y": FRAME[::-1]}):
        np.testing.assert_array_equal(checks.matrix("X", given, (3,)), [FRAME, FRAME])
    with pytest.raises(bgsnmf.InputError, match="only one has 'a', 'z'"):
        bgsnmf.fit([FRAME, FRAME.rename(index={"a": "z"})])


@pytest.mark.parametrize(
    "given", [scipy.sparse.csr_matrix(FRAME), FRAME.astype("Int64"), FRAME.to_dict("list")], ids=type
)
def test_other_containers(given):
    np.testing.assert_array_equal(checks.matrix("X", given), FRAME)


@pytest.mark.slow
def test_the_model_draws_data_and_has_one_observation_for_each_cell():
    key, sizes = jax.random.key(0), {"common": 1, "individual": 0}
    prior = Predictive(bgsnmf.model, num_samples=5)(key, None, data_shape=(12, 41), **sizes)["X"]
    assert prior.shape == (5, 12, 41) and np.ptp(prior, axis=0).min() > 0
    mcmc = MCMC(bgsnmf.BGSGibbs(), num_warmup=50, num_samples=50, progress_bar=False)
    mcmc.run(key, TRUTH, **sizes)
    again = Predictive(bgsnmf.model, mcmc.get_samples())(key, None, data_shape=(12, 41), **sizes)["X"]
    assert 0.8 < np.corrcoef(again.mean(axis=0).ravel(), TRUTH.ravel())[0, 1] < 0.9999
    assert arviz().loo(arviz().from_numpyro(mcmc, log_likelihood=True)).n_data_points == TRUTH.size
    mcmc = MCMC(bgsnmf.BGSGibbs(), num_warmup=50, num_samples=50, progress_bar=False)
    mcmc.run(key, MASKED, **sizes)
    draws = arviz().from_numpyro(mcmc, log_likelihood=True)
    np.testing.assert_allclose(draws.observed_data["X"], MASKED[~HIDDEN], rtol=1e-6)
    assert arviz().loo(draws).n_data_points == MASKED.count()


def test_a_sparse_matrix_that_is_still_on_the_disk(tmp_path):
    anndata.AnnData(scipy.sparse.csr_matrix(FRAME)).write_h5ad(tmp_path / "a.h5ad")
    np.testing.assert_array_equal(checks.matrix("X", anndata.read_h5ad(tmp_path / "a.h5ad", "r").X), FRAME)
