"""Warm-up steps that lead a chain to the mode with the fewest bases. No kept draw is touched."""

import jax
import jax.numpy as jnp
import numpy as np

from bgsnmf.bayes.problem import Problem
from bgsnmf.bayes.segments import State

ANNEALED_SHARE = 0.7  # of the warm-up
FIRST_CEILING = 0.5  # a noise precision, for data of mean one
CONFINED_SHARE = 0.8  # a common basis with this much of its mass in one segment is not shared
SPARE_SHARE = 0.1  # an individual basis this much smaller than it can make room


def ceilings(state: State, warmup: int) -> list[float]:
    """A rising cap on the noise precision, one for each of the first sweeps.

    While the noise is held high, the priors switch off every basis that the data does not demand,
    and the others return as it falls. At the true noise, duplicates would take far longer to merge.
    """
    last = float(np.median(state["noise_precision"]))
    return np.geomspace(min(FIRST_CEILING, last), last, int(ANNEALED_SHARE * warmup)).tolist()


def hand_over(problem: Problem, state: State) -> State:
    """Swap each common basis that serves one segment with a spare basis of that segment.

    The model allows both, as each segment has its own λ, but only the second reads as intended.
    """
    z = {site: np.array(value) for site, value in state.items()}
    valid = np.asarray(problem.valid)[:, None]
    shared = (z["common_weights"] * valid).sum(axis=2) * z["common_bases"].sum(axis=(1, 2))
    own = (z["individual_weights"] * valid).sum(axis=2) * z["individual_bases"].sum(axis=2)
    for j, mass in enumerate(shared.T):
        segment = mass.argmax()
        k = own[segment].argmin()
        if mass[segment] > CONFINED_SHARE * mass.sum() and own[segment, k] < SPARE_SHARE * mass[segment]:
            own[segment, k] = mass[segment]
            for site in (site for site in z if site.startswith("common_")):
                name = site.removeprefix("common_")
                at = {"bases": (j, 0), "shape": (j,), "rate": (j,)}.get(name, (segment, j))
                z[f"individual_{name}"][segment, k] = z[site][at]
            z["common_weights"][segment, j] *= 1e-3
            z["common_sparsity"][segment, j] *= 1e3
    return jax.device_put(z, state["noise_precision"].sharding)


def adjust(problem: Problem, state: State, caps: list[float], sweep: int) -> State:
    """The state that a warm-up sweep starts from."""
    if sweep < len(caps):
        return state | {"noise_precision": jnp.minimum(state["noise_precision"], caps[sweep])}
    if caps and sweep == len(caps) and len(problem.subspaces) == 2 and len(problem.data) > 1:
        return hand_over(problem, state)
    return state
