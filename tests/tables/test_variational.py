import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import stats

from bgsnmf import BayesianNMF, InputError
from bgsnmf.bayes.kernels.variational import cut_normal
from bgsnmf.bayes.model.stored_cells import SparseRows
from bgsnmf.bayes.reading.components import cosines
from bgsnmf.tables import settings

TRUE = np.random.default_rng(0).dirichlet(np.full(150, 0.3), 4)
WEIGHTS = np.random.default_rng(1).dirichlet(np.full(4, 0.5), 300) * 200
GROUPS = np.array(["a", "b"] * 150)
MEAN = (WEIGHTS * np.where(GROUPS[:, None] == "b", 1, [1, 1, 1, 0])) @ TRUE
COUNTS = scipy.sparse.csr_array(np.random.default_rng(2).poisson(MEAN))


@pytest.fixture(scope="module")
def nmf():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(settings, "MOST_SAMPLED_WORK", 1000)
        return BayesianNMF(5, n_individual=1, known=TRUE[:1]).fit(COUNTS, groups=GROUPS)


def test_it_is_the_same_estimator(nmf, tmp_path):
    assert (nmf.method_, nmf.n_components_, nmf.stability_.tolist()) == ("variational", 3, [1, 1, 1])
    assert (
        nmf.diagnostics_.converged
        and "take too long" in nmf.diagnostics_.verdict
        and "R-hat" not in nmf.diagnostics_.verdict
    )
    assert [len(each) for each in nmf.individual_components_.values()] == [0, 1]
    alike = cosines(TRUE, np.vstack([nmf.components_, nmf.individual_components_["b"]]))
    assert alike.max(axis=1).min() > 0.99 and alike[3].argmax() == 3
    order, table = alike[:3].argmax(axis=1), nmf.weights_table()
    low, high = (table[end].to_numpy().reshape(300, 3)[:, order] for end in ("low", "high"))
    assert np.mean((low <= WEIGHTS[:, :3]) & (WEIGHTS[:, :3] <= high)) > 0.7
    assert nmf.posterior_.posterior.attrs["method"] == "variational" and nmf.plot_weights()
    nmf.save(tmp_path / "fit.npz")
    again = BayesianNMF.load(tmp_path / "fit.npz")
    assert scipy.sparse.issparse(again._fit.table.values)
    np.testing.assert_array_equal(again.transform(COUNTS, GROUPS), nmf.transform(COUNTS, GROUPS))


@pytest.mark.slow
def test_sparse_and_dense_samples_get_the_same_score(nmf):
    assert nmf.score(COUNTS[:40]) == pytest.approx(nmf.score(COUNTS[:40].toarray()), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["poisson", "gaussian"])
def test_missing_cells_are_not_zeros(likelihood, rng):
    X, hidden = (
        rng.poisson(10 * MEAN) if likelihood == "poisson" else rng.normal(10 * MEAN, 2),
        rng.random(MEAN.shape) < 0.3,
    )
    gappy = np.where(hidden, np.nan, X)
    nmf = BayesianNMF(6, method="variational", likelihood=likelihood, chains=2).fit(gappy)
    assert nmf.n_components_ == 4 and np.abs(nmf.impute(gappy) - 10 * MEAN)[hidden].mean() < 0.8 * MEAN.mean()


@pytest.mark.parametrize("options", [{"likelihood": "student"}, {"presence": "sample"}, {"noise": "feature"}])
def test_what_it_cannot_do_is_named(options):
    with pytest.raises(InputError, match=rf"does not support {next(iter(options))}.*method='sampling'"):
        BayesianNMF(method="variational", **options).fit(COUNTS)


def test_products_over_the_stored_cells_are_the_dense_ones(rng):
    dense, own, other = (
        rng.poisson(0.4, (30, 50)) * (rng.random((30, 1)) > 0.2),
        rng.random((30, 3)),
        rng.random((50, 3)),
    )
    rows = SparseRows.of(scipy.sparse.csr_array(dense))
    found = rows.products(*map(jnp.asarray, (own, other)), lambda x, fit: x / fit)
    np.testing.assert_allclose(found, dense / (own @ other.T) @ other, rtol=1e-5)


@pytest.mark.parametrize("mode", [-30, -4.1, -3.9, -1, 0, 2, 7, 50])
def test_the_moments_of_a_cut_normal(mode):
    law, found = (
        stats.truncnorm(-mode, max(-mode, 0) + 12, mode / 3, 1 / 3),
        cut_normal(np.float32(3 * mode), np.float32(9)),
    )
    x = law.ppf((np.arange(20_000) + 0.5) / 20_000)
    np.testing.assert_allclose([found.mean, found.variance], law.stats(), rtol=5e-3)
    assert found.entropy == pytest.approx(-law.logpdf(x).mean(), abs=5e-3)
