"""Every conditional against the NumPyro model's own density, in float64."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from tiny_problems import GIBBS_KINDS, kernel_of, tiny

import bgsnmf
from bgsnmf.bayes.kernels import conditionals, noise
from bgsnmf.bayes.model import hierarchy


@pytest.fixture(
    scope="module",
    params=[pytest.param(kind, marks=[pytest.mark.slow] * (kind == "shaped-common")) for kind in GIBBS_KINDS],
)
def case(request):
    with jax.enable_x64():
        problem, rng = tiny(request.param), np.random.default_rng(1)
        state = {site: rng.uniform(0.6, 1.6, shape) for site, shape in problem.site_shapes().items()}
        state |= {site: value + 8 for site, value in state.items() if site.endswith("sparsity_shape")}
        state, free = problem.with_held(state), replace(problem, held={})
        density = jax.jit(lambda z: log_density(bgsnmf.model, (free,), {}, z)[0])
        yield problem, state, lambda **changes: float(density(state | changes))


@pytest.fixture(params=["common", "individual", "note"])
def space(request, case):
    if request.param not in case[0].subspaces:
        pytest.skip("the problem has no such subspace")
    return request.param


def moves(value):
    """The site with one coordinate moved, for a few coordinates, and with all moved."""
    rng = np.random.default_rng(2)
    for index in rng.choice(value.size, 4):
        yield value * (1 + 0.4 * (np.arange(value.size) == index).reshape(value.shape))
    yield value * rng.uniform(1, 1.5, value.shape)


def factor_density(factor, x):
    gram, linear, scale = (np.asarray(part) for part in factor.likelihood[:3])
    gram = np.broadcast_to(gram, (*gram.shape[:-1], x.shape[2])) * scale.reshape(
        (len(scale), 1, 1, 1, -1) if scale.ndim else ()
    )
    total = ((linear - factor.rate) * x).sum() + (
        0 if factor.shape is None else ((factor.shape - 1) * np.log(x)).sum()
    )
    for d in range(gram.shape[1]):
        n = x.shape[2] - d
        total -= np.einsum("bjn,bjkn,bkn->", x[..., :n], gram[:, d, ..., :n], x[..., d:]) * (1 if d else 0.5)
    return total


def gamma_density(law, x):
    return stats.gamma.logpdf(x, np.asarray(law.shape), scale=1 / np.asarray(law.rate)).sum()


def test_the_sweep_has_the_models_density(case):
    problem, state, density = case

    def own(z):
        likelihood = problem.log_likelihood(z)
        return likelihood + hierarchy.log_prior(problem, z)

    assert float(jax.jit(own)(state)) == pytest.approx(density(), abs=1e-8)


@pytest.mark.parametrize("kind", ["bases", "weights"])
def test_factors(case, space, kind):
    problem, state, density = case
    site = f"{space}_{kind}"
    if kind == "bases" and space in problem.held:
        pytest.skip("held")
    conditional = jax.jit(lambda z: kernel_of(problem).conditional(problem, z, site))
    factor = conditional(state)
    np.testing.assert_array_equal(
        kernel_of(problem).as_site(site, factor.value, state[site].shape), state[site]
    )
    for moved in moves(state[site]):
        laid_out = np.asarray(conditional(state | {site: moved}).value)
        change = factor_density(factor, laid_out) - factor_density(factor, np.asarray(factor.value))
        assert change == pytest.approx(density(**{site: moved}) - density(), abs=1e-7)


def test_noise_precision_and_sparsity(case):
    problem, state, density = case
    laws = jax.jit(
        lambda z: (
            {f"{space}_sparsity": conditionals.sparsity(problem, z, space) for space in problem.subspaces}
            | {"noise_precision": noise.precision_given(problem, kernel_of(problem).misfit(problem, z))}
        )
    )(state)
    for site, law in laws.items():
        for moved in moves(state[site]):
            change = gamma_density(law, moved) - gamma_density(law, state[site])
            assert change == pytest.approx(density(**{site: moved}) - density(), abs=1e-7)


def test_shapes_with_their_rates(case, space):
    problem, state, density = case
    pairs = {space: conditionals.basis_shape}
    if problem.settings.weights == "lsm":
        pairs[f"{space}_sparsity"] = conditionals.sparsity_shape
    for prefix, conditional in pairs.items():
        target, shape, rate = (
            conditional(problem, state, space),
            state[f"{prefix}_shape"],
            state[f"{prefix}_rate"],
        )

        def joint(alpha, beta, target=target):
            return float(target.log_density(alpha).sum()) + gamma_density(target.rate_given(alpha), beta)

        for alpha, beta in [(moved, rate) for moved in moves(shape)] + [
            (shape, moved) for moved in moves(rate)
        ]:
            expected = density(**{f"{prefix}_shape": alpha, f"{prefix}_rate": beta}) - density()
            assert joint(alpha, beta) - joint(shape, rate) == pytest.approx(expected, abs=1e-7)


def test_the_ridge_move(case, space):
    problem, state, density = case
    ridge, ones = conditionals.ridge(problem, state, space), np.ones_like(state[f"{space}_rate"])
    if space in problem.held:
        assert all(
            np.array_equal(x, state[site])
            for site, x in conditionals.rescaled(problem, state, space, 2 * ones).items()
        )
        return
    for c in moves(ones):
        moved = conditionals.rescaled(problem, state, space, jnp.asarray(c))
        jacobian = sum(np.log(moved[site] / state[site]).sum() for site in moved)
        change = (ridge.log_density(c) + np.log(c) - ridge.log_density(ones)).sum()
        assert float(change) == pytest.approx(density(**moved) - density() + jacobian, abs=1e-7)


def test_the_energies_are_those_of_the_parts(case):
    problem, state, _ = case
    common, *others = problem.parts(state).values()
    expected = np.stack([np.square(part) @ np.arange(4.0) for part in (common, sum(others))], axis=-1)
    np.testing.assert_allclose(kernel_of(problem).energies(problem, state, np.arange(4.0)), expected)
