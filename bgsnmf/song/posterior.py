"""The problem that is sampled for a song, around its point fit, and where its chains start."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgsnmf.bayes import variates
from bgsnmf.bayes.likelihoods.shaped import Shaped
from bgsnmf.bayes.likelihoods.weight_space import WeightSpace
from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import State
from bgsnmf.bayes.start import with_hyperparameters
from bgsnmf.song.point_fit import PointFit
from bgsnmf.support.compiling import tuned_jit

# For each choice of `sample`: the subspaces whose bases are held, and the same in words.
HELD = {"weights": ("common", "individual", "note"), "common": ("individual", "note"), "all": ()}
HELD_WORDS = {"weights": "all bases", "common": "all bases but the drums'", "all": ""}
VARIANCE_FLOOR = 0.02  # for data of mean one
SCATTER = 1.0  # of the logarithm of every sampled entry, at a chain's start


@partial(tuned_jit, static_argnames="sample")
def sampled_problem(problem: Problem, fit: PointFit, features: Array, sample: str) -> tuple[Problem, State]:
    """Gaussian noise whose variance is proportional to the fitted level, and the fit as a state of it.

    At the fit, this likelihood has the gradient of the KL divergence, so the posterior lies around
    it, and every conditional is still a cut normal.
    """
    shape = replace(fit.shape, precision=fit.shape.precision / (sum(fit.parts.values()) + VARIANCE_FLOOR))
    shaped = Shaped(shape, shape.grams(problem.valid))
    state = with_hyperparameters(replace(problem, likelihood=shaped), fit.factors)
    problem = replace(problem, held={space: state[f"{space}_bases"] for space in HELD[sample]})
    if sample == "weights":
        return replace(problem, likelihood=WeightSpace.around(shaped, problem, state, features)), state
    return replace(problem, likelihood=shaped.holding(problem, state)), state


@tuned_jit
def scattered(key: Array, problem: Problem, state: State) -> State:
    """A start far from the fit, and from every other start."""
    endings = "_weights", "_bases", "_precision", "_sparsity"
    values, unravel = ravel_pytree({site: x for site, x in state.items() if site.endswith(endings)})
    noise = variates.normal(variates.seeds_from(key, 1)[0], values.shape)
    return problem.with_held(state | unravel(values * jnp.exp(SCATTER * noise)))
