import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, special, stats
from sklearn.metrics import adjusted_rand_score

from bgsnmf import BayesianNMF, InputError
from bgsnmf.bayes.kernels.ascents import nearest_gamma
from bgsnmf.bayes.model.stored_cells import SparseRows
from bgsnmf.bayes.reading.components import cosines
from bgsnmf.bayes.running import variational_fit
from bgsnmf.bayes.running.component_moves import allowed_components
from bgsnmf.bayes.running.variational_fit import VariationalFit, first_state
from bgsnmf.tables.fitting import choices
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.fitting.variational import ascent_for
from bgsnmf.tables.inputs.companions import read_cohort

TRUE = np.random.default_rng(0).dirichlet(np.full(150, 0.3), 4)
WEIGHTS = np.random.default_rng(1).dirichlet(np.full(4, 0.5), 300) * 200
GROUPS = np.array(["a", "b"] * 150)
MEAN = (WEIGHTS * np.where(GROUPS[:, None] == "b", 1, [1, 1, 1, 0])) @ TRUE
COUNTS = scipy.sparse.csr_array(np.random.default_rng(2).poisson(MEAN))


@pytest.fixture(scope="module")
def nmf():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choices, "MOST_SAMPLED_WORK", 1000)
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


@pytest.mark.parametrize("pull", [-300, -4, 0, 3, 150])
@pytest.mark.parametrize("power", [0.1, 1, 6])
def test_the_nearest_gamma_is_scipys(pull, power):
    def loss(logs):
        mean, shape = np.exp(logs)
        log_mean = special.digamma(shape) + np.log(mean / shape)
        expected = (power - 1) * log_mean + pull * mean - 9 * mean**2 * (1 + 1 / shape) / 2
        return -expected - stats.gamma(shape, scale=mean / shape).entropy()

    found = np.log(np.array(nearest_gamma(*np.float32([pull, 9, power])), float))
    assert loss(found) < optimize.minimize(loss, found + 0.3, method="Nelder-Mead").fun + 1e-3


@pytest.mark.parametrize("likelihood", ["poisson", pytest.param("gaussian", marks=pytest.mark.slow)])
def test_the_bound_never_falls(likelihood):
    """Neither in an update of a factor, nor in a round with its momentum and its hyperparameters."""
    settings = Settings(5, 1, likelihood, method="variational")
    ascent, levels = ascent_for(choices.make_plan(settings, read_cohort(COUNTS, GROUPS), TRUE[:1]))
    allowed = allowed_components(2, 6, 1)
    fit = VariationalFit(ascent, allowed, COUNTS.nnz, 100, lambda: None)
    trace = [fit.one_round(first_state(ascent, levels, allowed, np.random.default_rng(0)), False)]
    for _ in range(8):
        trace.append(fit.raised(trace[-1]))
    rises = np.diff([each.bound for each in trace])
    assert rises.min() >= 0 and rises[:3].min() > 1

    @jax.jit
    def bounds(state):
        states = state, (half := ascent.with_new_weights(state)), ascent.with_new_bases(half)
        return jnp.stack([sum(terms.sum() for terms in ascent.bound(each)) for each in states])

    assert all(np.diff(bounds(each.state)).min() > -0.05 for each in trace)


@pytest.mark.slow
def test_a_round_is_the_same_without_the_components_that_are_off(monkeypatch):
    settings = Settings(5, 1, "poisson", method="variational")
    ascent, levels = ascent_for(choices.make_plan(settings, read_cohort(COUNTS, GROUPS), TRUE[:1]))
    allowed = allowed_components(2, 6, 1)
    fit = VariationalFit(ascent, allowed, COUNTS.nnz, 100, lambda: None)
    state = first_state(ascent, levels, allowed, np.random.default_rng(0))
    state = fit._state_of(fit._mixture(state)._replace(on=np.isin(np.arange(8), [2, 5, 7])), state)
    whole = fit.one_round(state)
    monkeypatch.setattr(variational_fit, "PLACES", 5)
    assert fit._places_in_use(state).tolist() == [0, 1, 2, 5, 7]
    narrow = fit.one_round(state)
    assert narrow.bound == pytest.approx(whole.bound, rel=1e-5)
    for factor in ("weights", "bases"):
        ours, theirs = (getattr(each.state, factor).mean[:, [0, 2, 5, 7]] for each in (narrow, whole))
        np.testing.assert_allclose(ours, theirs, rtol=1e-2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["poisson", "gaussian"])
def test_the_shape_of_the_weights_is_learnt(likelihood, rng):
    weights = rng.gamma([0.6, 8], size=(300, 2)) * [1000, 200]
    X = rng.poisson(weights @ TRUE[:2]) if likelihood == "poisson" else rng.normal(weights @ TRUE[:2], 2)
    nmf = BayesianNMF(2, method="variational", likelihood=likelihood, chains=1).fit(X)
    common = nmf._fit.posterior.common
    even, sparse = common.prior.shape[common.kept, 0]
    assert sparse < 2 and even > 4


@pytest.mark.slow
def test_samples_of_a_few_counts_are_not_made_alike(rng):
    topics, labels = rng.dirichlet(np.full(150, 0.1), 3), rng.integers(3, size=3000)
    titles = scipy.sparse.csr_array(rng.multinomial(4, 0.7 * topics[labels] + 0.3 * topics.mean(axis=0)))
    nmf = BayesianNMF(6, method="variational", chains=1).fit(titles)
    assert adjusted_rand_score(labels, nmf.transform(titles).argmax(axis=1)) > 0.25
