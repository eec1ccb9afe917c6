"""The song model's point fit under a weighted KL divergence, and the Gaussian problem built around it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.model.likelihoods.base import KL_FLOOR
from bgsnmf.bayes.model.likelihoods.shaped import Shape, ShapedGaussian
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State, is_shared
from bgsnmf.song.drums.priors import cues, song_shape
from bgsnmf.song.grid import Grid, frame_mean
from bgsnmf.song.observation import Observation
from bgsnmf.song.parameters import Parameters
from bgsnmf.support.arrays import matmul

ITERATIONS = 20
EXAMPLE_COST = 5.0  # times the usual cost of all but the drums, in a clip that holds nothing else


class PointFit(NamedTuple):
    factors: State
    parts: State
    shape: Shape  # with the prices and rates that the fit arrived at
    cues: State


def _note_rates(p: Parameters, grid: Grid, bases: Array, weights: Array) -> Array:
    """Few notes sound at once, and a note lasts: a weight's rate falls with its share of its moment."""
    held = weights * bases.sum(axis=2)
    lasting = jnp.pad(held, ((0, 0), (0, 0), (1, 1)), "edge")
    before, after = jnp.exp(p["note.support"])
    held += before * lasting[..., :-2] + after * lasting[..., 2:]
    share = held / (held.sum(axis=1, keepdims=True) + 1e-3)
    habit = held.sum(axis=(0, 2))[:, None] / (held.sum() + 1e-3)  # a bass line returns to its notes
    logs = matmul(grid.at_pitches, p["note.price"])[:, None] - p["note.habit"] * jnp.log(10 * habit + 0.1)
    return jnp.exp(logs - p["note.crowding"] * jnp.log(2 * share + jnp.exp(p["note.least_share"])))


def _prices(p: Parameters, problem: Problem, grid: Grid, shape: Shape, factors: State, ripe: Array) -> State:
    """A drum covers much of the spectrum. One that covers little is a note's attack, and its price rises."""
    rates = frame_mean(factors["common_weights"].mT, problem.valid)
    level = grid.bump_means(frame_mean(problem.data, problem.valid))
    covered = factors["common_bases"].sum(axis=1) * rates[:, None] / (level + 1e-3)
    weights = jax.nn.softmax(matmul(p["kit.coverage"], grid.at_bumps.T))
    narrow = p["kit.least_coverage"] - jnp.log((covered * weights).sum(axis=1) + 1e-3)
    surcharge = ripe * jnp.exp(p["kit.surcharge"]) * jax.nn.sigmoid(p["kit.surcharge_slope"] * narrow)
    off_onset = jnp.exp(p["kit.off_onset_price"])[:, None] * shape.weight_rate["common"]
    return {
        "common": (jnp.exp(p["kit.price"]) + surcharge)[:, None] + off_onset,
        "individual": jnp.ones(()),
        "note": _note_rates(p, grid, factors["note_bases"], factors["note_weights"]) ** ripe,
    }


def _jittered(key: Array, problem: Problem, centres: dict[str, Array | float]) -> State:
    """Each factor at its centre, times noise from 0.5 to 1.5."""
    shapes = problem.site_shapes()
    seeds = variates.seeds_from(key, len(centres))
    return {
        site: centres[site] * (0.5 + variates.uniform(seeds[k], shapes[site]))
        for k, site in enumerate(centres)
    }


def _first_factors(p: Parameters, key: Array, problem: Problem, shape: Shape) -> State:
    spectra = (
        matmul(problem.valid[:, None], problem.data) / (problem.valid.sum(axis=1)[:, None, None] + 1e-3)
        + 1e-3
    )
    notes = shape.basis_scale["note"]
    centres: dict[str, Array | float] = {
        "common_weights": jnp.exp(p["start.drums"])[:, None] / shape.weight_rate["common"],
        "individual_bases": spectra / problem.settings.individual,
        "individual_weights": 1.0,
    }
    levels = matmul(notes[:, 0], matmul(shape.knots["note"].T, problem.data).mT) * jnp.exp(p["start.notes"])
    exact = {"common_bases": shape.basis_scale["common"], "note_bases": notes, "note_weights": levels + 1e-6}
    return _jittered(key, replace(problem, likelihood=ShapedGaussian(shape, None)), centres) | exact


def _charge(shape: Shape, valid: Array) -> Callable[[State, State], Array]:
    """The terms of the objective that are linear in each factor, as a function of factors and prices.

    The weights of the bins are projected on the knots or bumps once, so it makes no pass over the data.
    """

    def projected(space: str, bins: Array) -> Array:
        bins *= valid[..., None]
        return matmul(shape.knots[space].T, bins) if space in shape.knots else matmul(bins, shape.bumps)

    both = {
        space: [projected(space, bins) for bins in (shape.precision, cost)]
        for space, cost in shape.cost.items()
    }

    def charge(factors: State, prices: State) -> Array:
        total = jnp.zeros(())
        for space, tables in both.items():
            A, S = factors[f"{space}_bases"], factors[f"{space}_weights"]
            for weights, table in zip((S, S * prices[space]), tables, strict=True):
                rows = weights if space in shape.knots else shape.frame_weights(space, weights, valid)
                total += (matmul(rows, table) * (A.reshape(-1, A.shape[2]) if is_shared(space) else A)).sum()
        return total

    return charge


def _pull(problem: Problem, shape: Shape, weighted: Array, factors: State, sites: tuple[str, ...]) -> State:
    """The negative part of the divergence's gradient."""

    def model(some: State) -> Array:
        z, count = factors | some, len(problem.valid)
        A = [shape.slices(space, z[f"{space}_bases"]) for space in problem.subspaces]
        S = [shape.frame_weights(space, z[f"{space}_weights"], problem.valid) for space in problem.subspaces]
        slices = jnp.concatenate([jnp.broadcast_to(a, (count, *a.shape[1:])) for a in A], axis=1)
        return matmul(jnp.concatenate(S, axis=1).mT, slices)

    fitted, back = jax.vjp(model, {site: factors[site] for site in sites})
    return back(weighted / (fitted + KL_FLOOR))[0]


def _multiplied(factors: State, pull: State, push: State) -> State:
    """A multiplicative update to the power 1.5, which is stable for KL and saves a third of the steps."""
    ratios = {site: pull[site] / (push[site] + 1e-6) for site in pull}
    return factors | {site: factors[site] * ratio * jnp.sqrt(ratio) + 1e-9 for site, ratio in ratios.items()}


def point_fit(
    p: Parameters,
    key: Array,
    observed: Observation,
    grid: Grid,
    example: Array | None = None,
    alone: bool = False,
) -> PointFit:
    """Multiplicative updates from a random start.

    `example` holds the common bases of a clip of these drums `alone`, which then serve as prior means.
    """
    problem = observed.problem
    seen = cues(observed.problem, observed.cues)
    shape = song_shape(p, problem, grid, seen)
    kit = shape.basis_scale["common"]
    length = problem.valid.sum() / 256
    counts = {
        "common": length * jnp.exp(matmul(p["kit.counts"], grid.at_bumps.T))[:, None] * jnp.ones_like(kit),
        "note": length * jnp.exp(p["note.counts"]) * jax.lax.stop_gradient(shape.basis_scale["note"]),
    }
    if alone:
        shape = replace(
            shape, cost={s: x * (1 if s == "common" else EXAMPLE_COST) for s, x in shape.cost.items()}
        )
    if example is not None:
        known = example * kit.sum(axis=(1, 2), keepdims=True) / example.sum(axis=(1, 2), keepdims=True)
        kit += jax.nn.sigmoid(p["example.trust"])[:, None, None] * (known - kit)
        shape = replace(shape, basis_scale=shape.basis_scale | {"common": kit})
        counts["common"] *= jnp.exp(p["example.counts"])[:, None, None]

    charge = _charge(shape, problem.valid)
    weighted = shape.precision * problem.valid[..., None] * problem.data

    def step(factors: State, ripe: Array) -> tuple[State, None]:
        prices = _prices(p, problem, grid, shape, factors, ripe)
        for kind in ("weights", "bases"):
            sites = tuple(f"{space}_{kind}" for space in problem.subspaces)
            pull = _pull(problem, shape, weighted, factors, sites)
            push = jax.grad(charge)(factors, prices)
            for space, mass in counts.items() if kind == "bases" else ():
                # A gamma prior around the prior mean, at the basis's own size.
                site, usual = f"{space}_bases", shape.basis_scale[space]
                size = jnp.average(factors[site] / usual, (1, 2), mass, keepdims=True)
                pull[site] += mass / factors[site]
                push[site] += mass / (usual * size)
            factors = _multiplied(factors, {site: x + 1e-9 for site, x in pull.items()}, push)
        return factors, None

    # The prices set in over the first half, as they mean little before the factors do.
    ripeness = jnp.minimum(jnp.arange(ITERATIONS) / (ITERATIONS / 2), 1)
    factors = jax.lax.scan(step, _first_factors(p, key, problem, shape), ripeness)[0]
    price = _prices(p, problem, grid, shape, factors, jnp.ones(()))
    shape = replace(shape, price=price, weight_rate=shape.weight_rate | {"note": price["note"]})
    parts = {
        s: shape.part(s, factors[f"{s}_bases"], factors[f"{s}_weights"], problem.valid)
        for s in problem.subspaces
    }
    kick = shape.part("common", factors["common_bases"][:1], factors["common_weights"][:, :1], problem.valid)
    return PointFit(factors, parts, shape, seen | {"kick": kick / (parts["common"] + 1e-6)})
