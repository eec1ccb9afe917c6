import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

import bgsnmf
from bgsnmf.bayes.reading.inference_data import arviz

X = np.random.default_rng(0).gamma(2, 0.5, (4, 11))
PRIORS = bgsnmf.Priors((1, 1), (1, 1), (6, 6), (3, 1), (6, 2), (4, 3), (5, 2))
SETTINGS = {"common": 2, "individual": 1, "segment_frames": 6, "priors": PRIORS}


def run(kernel, **options):
    mcmc = MCMC(kernel, progress_bar=False, **options)
    mcmc.run(jax.random.key(0), X, **SETTINGS)
    return mcmc


def identified(draws):
    common = np.einsum("cdjf,cdjm->cdfm", draws["common_bases"][:, :, :, 0], draws["common_weights"][:, :, 0])
    individual = np.einsum(
        "cdjf,cdjm->cdfm", draws["individual_bases"][:, :, 0], draws["individual_weights"][:, :, 0]
    )
    hyper = [np.log(draws[site]).reshape(*common.shape[:2], -1).mean(axis=2) for site in sorted(draws)]
    return np.stack(
        [common.mean(axis=(2, 3)), individual.mean(axis=(2, 3)), common[..., 0, 0], *hyper], axis=2
    )


@pytest.mark.slow
def test_posterior_means_agree_with_nuts_and_arviz_reads_them():
    gibbs = run(
        bgsnmf.BGSGibbs(),
        num_warmup=200,
        num_samples=4000,
        thinning=2,
        num_chains=3,
        chain_method="vectorized",
    )
    nuts = run(NUTS(bgsnmf.model), num_warmup=300, num_samples=1500)
    ours, theirs = (identified(mcmc.get_samples(group_by_chain=True)) for mcmc in (gibbs, nuts))
    error = np.sqrt(sum(each.var(axis=(0, 1)) / effective_sample_size(each) for each in (ours, theirs)))
    assert np.abs((ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / error).max() < 4
    assert (error < 0.1 * theirs.std(axis=(0, 1))).all()
    assert all(np.ptp(value, axis=0).min() > 0 for value in gibbs.get_samples().values())

    data = arviz().from_numpyro(gibbs)
    assert data.posterior["common_shape"].shape == (3, 2000, 2)
    last = {site: value[-1] for site, value in gibbs.get_samples().items()}
    expected = log_density(bgsnmf.model, (X,), SETTINGS, last)[0]
    assert -float(gibbs.get_extra_fields()["potential_energy"][-1]) == pytest.approx(
        float(expected), rel=1e-4
    )


@pytest.mark.slow
def test_sequential_chains_with_a_traced_problem_and_given_start():
    problem = bgsnmf.Problem.of(X, common=2, individual=0, weights="laplace")
    mcmc = MCMC(
        bgsnmf.BGSGibbs(),
        num_warmup=0,
        num_samples=5,
        num_chains=2,
        chain_method="sequential",
        jit_model_args=True,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), problem, init_params={"common_bases": np.ones((2, 2, 1, 4))})
    draws = mcmc.get_samples(group_by_chain=True)
    assert draws["common_bases"].shape == (2, 5, 2, 1, 4) and "individual_bases" not in draws
    assert not np.allclose(*draws["common_bases"])


def test_a_start_of_the_wrong_shape_is_refused():
    with pytest.raises(bgsnmf.InputError, match="common_bases of shape"):
        bgsnmf.BGSGibbs().init(jax.random.key(0), 0, {"common_bases": np.ones(3)}, (X,), {})
