import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from bgsnmf.bayes.kernels.variational import Factor
from bgsnmf.support.gamma_function import digamma_gap, log_gamma

X = np.geomspace(1e-3, 1e7, 200, dtype=np.float32).astype(float)


def test_they_agree_with_scipy():
    np.testing.assert_allclose(log_gamma(jnp.asarray(X)), special.gammaln(X), rtol=2e-6, atol=3e-6)
    np.testing.assert_allclose(digamma_gap(jnp.asarray(X)), np.log(X) - special.digamma(X), rtol=1e-5)


def test_the_entropy_of_a_gamma_holds_for_any_shape():
    found = Factor.gamma(jnp.asarray(X), jnp.asarray(2.0)).entropy
    np.testing.assert_allclose(found, stats.gamma(X, scale=0.5).entropy(), rtol=1e-5, atol=1e-5)
