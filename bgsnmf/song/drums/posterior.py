"""The problem that is sampled for a song, around its point fit, and where its chains start."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgsnmf.bayes.kernels import variates
from bgsnmf.bayes.kernels.base import Kernel
from bgsnmf.bayes.kernels.held_bases import HeldBasesGibbs
from bgsnmf.bayes.kernels.shaped_gibbs import ShapedGibbs
from bgsnmf.bayes.model.likelihoods.shaped import ShapedGaussian
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.running.start import state_around
from bgsnmf.song.drums.point_fit import PointFit
from bgsnmf.support.compiling import tuned_jit

# For each choice of `sample`: the subspaces whose bases are held, and the same in words.
HELD = {"weights": ("common", "individual", "note"), "common": ("individual", "note"), "all": ()}
HELD_WORDS = {"weights": "all bases", "common": "all bases but the drums'", "all": ""}
VARIANCE_FLOOR = 0.02  # for data of mean one
SCATTER = 1.0  # of the logarithm of every sampled entry, at a chain's start


@partial(tuned_jit, static_argnames="sample")
def sampled_problem(
    problem: Problem, fit: PointFit, features: Array, sample: str
) -> tuple[Problem, Kernel, State]:
    """Gaussian noise whose variance is proportional to the fitted level, its kernel, and the fit as a state.

    At the fit, this likelihood has the gradient of the KL divergence, so the posterior lies around
    it, and every conditional is still a cut normal.
    """
    shape = replace(fit.shape, precision=fit.shape.precision / (sum(fit.parts.values()) + VARIANCE_FLOOR))
    problem = replace(problem, likelihood=ShapedGaussian(shape, shape.grams(problem.valid)))
    state = state_around(problem, fit.factors)
    problem = replace(problem, held={space: state[f"{space}_bases"] for space in HELD[sample]})
    if sample == "weights":
        return problem, HeldBasesGibbs.around(problem, state, features), state
    return problem, ShapedGibbs.holding(problem, state), state


@tuned_jit
def scattered(key: Array, problem: Problem, state: State) -> State:
    """A start far from the fit, and from every other start."""
    endings = "_weights", "_bases", "_precision", "_sparsity"
    values, unravel = ravel_pytree({site: x for site, x in state.items() if site.endswith(endings)})
    noise = variates.normal(variates.seeds_from(key, 1)[0], values.shape)
    return problem.with_held(state | unravel(values * jnp.exp(SCATTER * noise)))
