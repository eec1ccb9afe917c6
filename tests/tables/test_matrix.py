import numpy as np
import pytest

import bgsnmf
from bgsnmf.bayes.reading import inference_data
from bgsnmf.bayes.reading.diagnostics import IDENTIFIED, diagnose

rng = np.random.default_rng(0)
COMMON = rng.gamma(0.7, size=(40, 3)) @ rng.exponential(size=(3, 190))
INDIVIDUAL = np.hstack([rng.gamma(0.7, size=(40, 1)) @ rng.exponential(size=(1, 50)) for _ in range(4)])[
    :, :190
]
X = np.maximum(COMMON + INDIVIDUAL + rng.normal(0, 0.15, COMMON.shape), 0)
SETTINGS = {"common": 7, "individual": 3, "segment_frames": 50, "chains": 2}
del rng  # a test takes its own


@pytest.fixture(scope="module")
def fitted():
    return bgsnmf.fit(X, **SETTINGS, draws=200, warmup=1000, keep_factors=50)


def test_spare_bases_switch_off(fitted):
    assert (fitted.relevance["common"] > 0.02).sum(axis=1).tolist() == [3, 3]
    assert ((fitted.relevance["individual"] > 0.02).sum(axis=2) == 1).all()


def test_the_two_parts_and_the_noise_are_found(fitted):
    assert np.linalg.norm(fitted.common - COMMON) < 0.06 * np.linalg.norm(COMMON)
    assert np.linalg.norm(fitted.individual - INDIVIDUAL) < 0.2 * np.linalg.norm(INDIVIDUAL)
    assert float(fitted.posterior.posterior["noise_level"].mean()) == pytest.approx(0.15, rel=0.15)
    product = fitted.common_bases[0] @ np.hstack(fitted.common_weights[0])[:, :190]
    assert np.linalg.norm(product - COMMON) < 0.08 * np.linalg.norm(COMMON)
    assert fitted.uncertainty.shape == X.shape and 0 < fitted.uncertainty.mean() < 0.2


def test_the_posterior_has_named_dimensions_and_survives_a_file(fitted, tmp_path):
    inference_data.save(fitted.posterior, tmp_path / "posterior.nc")
    opened = inference_data.arviz().from_netcdf(tmp_path / "posterior.nc")
    assert opened.posterior["source_energy"].dims == ("chain", "draw", "source")
    assert opened.posterior.attrs["format_version"] == 1
    assert opened["factors"]["draw"].values.tolist() == [0, 50, 100, 150]
    np.testing.assert_array_equal(
        opened.posterior["common_shape"], fitted.posterior.posterior["common_shape"]
    )


def test_the_level_does_not_matter_and_the_seed_does():
    loud, quiet, other = (
        bgsnmf.fit(X * scale, **SETTINGS, draws=5, warmup=5, seed=seed)
        for scale, seed in ((1, 0), (2.0**-80, 0), (1, 1))
    )
    np.testing.assert_array_equal(loud.common, quiet.common * 2.0**80)
    assert not np.allclose(loud.common, other.common)


def test_chains_are_not_copies(fitted):
    draws = fitted.posterior.posterior["total_log_likelihood"].values
    assert abs(np.corrcoef(np.diff(draws))[0, 1]) < 0.3


def test_zeros_give_zeros():
    result = bgsnmf.fit(0 * X, **SETTINGS, draws=10, warmup=10)
    assert not result.common.any() and "all zeros" in result.diagnostics.verdict


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (None, {}, "missing"),
        (np.zeros((0, 3)), {}, "empty"),
        (-X, {}, "negative"),
        (X * np.nan, {}, "NaN"),
        (X[0], {}, "dimensions"),
        (X, {"common": 0, "individual": 0}, "both be 0"),
        (X, {"chains": 0}, "chains"),
        (X, {"weights": "normal"}, "lsm, laplace"),
        (X, {"draws": 10**6, "keep_factors": 1}, "over the limit"),
    ],
)
def test_bad_input(matrix, options, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        bgsnmf.fit(matrix, **options)


@pytest.mark.parametrize(
    ("chains", "draws", "apart", "status", "words"),
    [
        (4, 500, 0, "converged", "Converged"),
        (4, 500, 2, "not converged", "disagree"),
        (4, 20, 0, "needs more draws", "need more draws"),
        (1, 500, 0, "not checked", "two chains"),
        (4, 3, 0, "not checked", "draws"),
        (4, 500, np.nan, "failed", "not finite"),
    ],
)
def test_the_verdict(chains, draws, apart, status, words):
    values = (
        20
        + np.random.default_rng(0).normal(size=(chains, draws, 1))
        + apart * np.arange(chains)[:, None, None]
    )
    found = diagnose(dict.fromkeys(IDENTIFIED, values))
    assert found.status == status and found.converged == (status == "converged")
    assert words in found.notes[0] and found.verdict == " ".join(found.notes)
