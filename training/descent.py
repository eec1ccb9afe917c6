"""Adam on some of the parameters. It is seeded, and goes on from its last checkpoint."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.parallel import thread_map
from bgsnmf.support.storage import whole_file

CHECKPOINT_STEPS = 25
CLIP = 1.5  # a case's gradient is cut to this many times the usual length
DECAY = 0.01  # the pull towards the first values, per unit of the learning rate


class Stage(NamedTuple):
    name: str
    prefixes: tuple  # of the parameters that it fits
    loss: Callable  # of the parameters, a key and a case
    steps: int
    batch: int
    rate: float


def descend(stage, parameters, draw_case, checkpoint, seed, quiet=False):
    """`draw_case` takes a NumPy generator. Return all parameters, with the stage's own fitted."""
    first, unravel = ravel_pytree(
        {name: x for name, x in parameters.items() if name.startswith(stage.prefixes)}
    )
    schedule = optax.warmup_cosine_decay_schedule(0, stage.rate, stage.steps // 20 + 1, stage.steps + 1)
    optimiser = optax.adamw(schedule, b2=0.99, eps=1e-3, weight_decay=DECAY)
    gradient = tuned_jit(
        jax.value_and_grad(lambda x, rest, key, case: stage.loss(rest | unravel(first + x), key, case))
    )
    update = jax.jit(optimiser.update)
    state = 0, 0.0, 0 * first, optimiser.init(first)
    if checkpoint.exists():
        with np.load(checkpoint) as stored:
            state = jax.tree.unflatten(jax.tree.structure(state), list(stored.values()))
    (done, length, x, moments), losses, began = state, [], time.perf_counter()
    for step in range(int(done), stage.steps):
        rng, total = np.random.default_rng([seed, step]), 0 * np.asarray(x)
        cases = [(jax.random.key(rng.integers(2**31)), draw_case(rng)) for _ in range(stage.batch)]
        for value, slope in thread_map(
            lambda case, x=x: jax.device_get(gradient(x, parameters, *case)), cases
        ):
            if 0 < (norm := float(np.linalg.norm(slope))) < np.inf:
                length = length + 0.03 * (min(norm, 3 * length) - length) if length else norm
                total += np.asarray(slope) * min(1, CLIP * length / norm)
                losses.append(float(value))
        change, moments = update(total, moments, x)
        x = x + change
        if (step + 1) % CHECKPOINT_STEPS == 0 or step + 1 == stage.steps:
            with whole_file(checkpoint) as partial, partial.open("wb") as file:
                np.savez(file, *jax.tree.leaves((step + 1, length, x, moments)))
            if not quiet:
                print(
                    f"{checkpoint.stem} {step + 1}: "
                    f"{np.mean(losses[-400:]):.3f} after {time.perf_counter() - began:.0f} s",
                    flush=True,
                )
    return parameters | jax.device_get(unravel(first + x))
