"""The default model's point fit under the KL divergence, and the Gaussian problem built around it."""

from dataclasses import replace
from typing import NamedTuple

import jax
from jax import Array

from bgsnmf.arrays import AnyArray, matmul
from bgsnmf.bayes import start
from bgsnmf.bayes.likelihoods.shaped import Shape
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import State
from bgsnmf.compiling import tuned_jit
from bgsnmf.song.priors import Grid, drum_shape, frame_mean

ITERATIONS = 20  # before the prices are set, and again after
FIRST_WEIGHT = 0.34
OFF_ONSET_COST = 0.006  # per unit of a hit, times its weight's relative prior rate
PRIOR_COUNTS = 1.5  # the pull of a basis towards its prior mean, as mass in each entry
# A drum covers much of the spectrum. A basis that explains less than this mean share of the bands
# is more likely the attack of a note, and its price rises towards the surcharge.
DRUM_SHARE, SHARE_SLOPE, SURCHARGE = 0.03, 2.18, 0.4
VARIANCE_FLOOR = 0.02  # for data of mean one
# The sampler follows the costs further than forty updates do, so it gets milder ones.
SAMPLED_COST_SHARE, SAMPLED_PRICE = 0.5, 0.003


class Kit(NamedTuple):
    """Common bases known beforehand: from the block before, or from a drums-only clip."""

    bases: AnyArray
    trust: float  # their share in the prior mean
    counts: float  # replaces PRIOR_COUNTS


class PointFit(NamedTuple):
    factors: State
    price: Array
    common: Array
    individual: Array


@tuned_jit
def weighted_problem(problem: Problem, grid: Grid, kit: Kit) -> Problem:
    """The problem whose weighted KL divergence `point_fit` lowers."""
    shape = drum_shape(problem, grid)
    usual = shape.basis_scale
    known = (
        kit.bases
        * usual.sum(axis=(1, 2), keepdims=True)
        / (kit.bases.sum(axis=(1, 2), keepdims=True) + 1e-20)
    )
    return replace(problem, shape=replace(shape, basis_scale=usual + kit.trust * (known - usual)))


def _prices(problem: Problem, shape: Shape, factors: State) -> Array:
    rates = frame_mean(factors["common_weights"].mT, problem.valid)
    level = matmul(frame_mean(problem.data, problem.valid), shape.bumps) / (shape.bumps.sum(axis=0) + 1e-9)
    share = (factors["common_bases"].sum(axis=1) * rates[:, None] / (level + 1e-3)).mean(axis=1)
    return shape.common_price + SURCHARGE / (1 + ((share + 1e-3) / DRUM_SHARE) ** SHARE_SLOPE)


def _first_factors(key: Array, problem: Problem, shape: Shape) -> State:
    spectra = problem.data.mean(axis=1, keepdims=True) + 1e-3
    centres: dict[str, Array | float] = {
        "common_bases": shape.basis_scale,
        "common_weights": FIRST_WEIGHT / shape.weight_rate[:, None],
        "individual_bases": spectra / problem.settings.individual,
        "individual_weights": 1.0,
    }
    return start.jittered(key, problem, centres)


@tuned_jit
def point_fit(key: Array, problem: Problem, counts: float) -> PointFit:
    """Multiplicative updates from a random start, with the costs and the prior on the common bases."""
    shape = problem.shape
    assert shape is not None
    valid = problem.valid[..., None]
    importance = shape.precision * valid
    weighted_data = importance * problem.data
    on_bumps = matmul(importance, shape.bumps).reshape(valid.size, -1)
    common_cost = (shape.common_cost * valid).reshape(on_bumps.shape)
    on_knots = matmul(shape.knots.T, importance + shape.individual_cost * valid)

    def charge(factors: State, price: Array) -> Array:
        """The terms of the objective that are linear in each factor."""
        A, S = factors["common_bases"], factors["common_weights"]
        hits = S * (1 + OFF_ONSET_COST * shape.weight_rate[:, None])
        total = (matmul(factors["individual_weights"], on_knots) * factors["individual_bases"]).sum()
        for rows, per_bump in ((hits, on_bumps), (S * price[:, None], common_cost)):
            total += (matmul(shape.delayed(rows, problem.valid), per_bump).reshape(A.shape) * A).sum()
        return total

    def step(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        factors, price = carry
        price = jax.lax.cond(index == ITERATIONS, lambda: _prices(problem, shape, factors), lambda: price)
        for sites in (start.WEIGHTS, start.BASES):
            pull = start.kl_pull(problem, weighted_data, factors, sites)
            push = start.gradient(lambda state: charge(state, price), factors, sites)
            if sites is start.BASES:
                A = factors["common_bases"]
                pull["common_bases"] += counts / A
                size = (A / shape.basis_scale).mean(axis=(1, 2), keepdims=True)
                push["common_bases"] += counts / (shape.basis_scale * size)
            factors = start.multiply(factors, pull, push)
        return factors, price

    first = _first_factors(key, problem, shape), shape.common_price
    factors, price = jax.lax.fori_loop(0, 2 * ITERATIONS, step, first)
    return PointFit(factors, price, *problem.parts(factors).values())


@tuned_jit
def gaussian_problem(problem: Problem, fit: PointFit) -> Problem:
    """The problem that is sampled: noise whose variance is proportional to the fitted level.

    At the fit, this likelihood has the gradient of the KL divergence, so the posterior lies around
    it, and every conditional is still a cut normal.
    """
    shape = problem.shape
    assert shape is not None
    precision = shape.precision / (fit.common + fit.individual + VARIANCE_FLOOR)
    cost, price = SAMPLED_COST_SHARE * shape.individual_cost, fit.price + SAMPLED_PRICE
    return problem.shaped(replace(shape, precision=precision, individual_cost=cost, common_price=price))
