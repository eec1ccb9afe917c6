import jax
import numpy as np
import pytest
from scipy import stats

from bgsnmf.bayes.kernels import variates

SEEDS = variates.seeds_from(jax.random.key(0), 3)
positive_normal = jax.jit(variates.positive_normal)


@pytest.mark.parametrize("deviation", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize("cut", [-40, -8, -3, -0.5, 0, 1, 3, 5, 8, 9.99, 10.01, 15, 40])
def test_cut_normal_quantiles_in_float32(cut, deviation):
    u = np.float32([1e-6, 1e-4, *np.linspace(0.01, 0.99, 50)])
    drawn = positive_normal(u, np.float32(-cut / deviation), np.float32(deviation**-2))
    assert drawn.dtype == np.float32
    np.testing.assert_allclose(
        stats.truncnorm.sf(np.float64(drawn) / deviation + cut, cut, np.inf), u, rtol=1e-3
    )


def test_the_most_extreme_uniforms_give_finite_positive_draws():
    drawn = positive_normal(
        np.float32([[2**-24], [1 - 2**-24]]), np.linspace(-40, 40, 801, dtype=np.float32), 1.0
    )
    assert np.all((drawn > 0) & (drawn < 46))


def test_without_a_likelihood_the_draw_is_exponential():
    u = np.float32([0.1, 0.5, 0.9])
    for rate in (1e-6, 3.0, 1e25):
        np.testing.assert_allclose(
            positive_normal(u, np.float32(-rate), np.float32(0)), -np.log(u) / rate, rtol=1e-4
        )


@pytest.mark.parametrize("shape", [0.2, 1.0, 2.5, 130.0, 1e5])
def test_gamma(shape):
    drawn = jax.jit(variates.gamma)(SEEDS[0], np.full(100_000, shape, np.float32))
    assert stats.kstest(np.float64(drawn), stats.gamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.2, 0.7])
def test_the_auxiliary_under_one_is_gamma(shape):
    drawn = -np.asarray(
        variates.power_auxiliary(*(variates.uniform(SEEDS[1], (100_000,), k) for k in range(2)), shape)
    )
    assert np.isnan(drawn).mean() < 0.3
    assert stats.kstest(np.float64(drawn[~np.isnan(drawn)]), stats.gamma(1 - shape).cdf).pvalue > 1e-3


def test_uniforms_are_independent_along_a_page_across_pages_and_across_seeds():
    first = np.asarray(variates.uniform(SEEDS[0], (500_000,)))
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    others = (
        np.roll(first, 1),
        np.roll(first, 512),
        variates.uniform(SEEDS[0], first.shape, 1),
        variates.uniform(SEEDS[1], first.shape),
    )
    for other in others:
        assert stats.chisquare(np.histogram2d(first, other, 32)[0].ravel()).pvalue > 1e-3
