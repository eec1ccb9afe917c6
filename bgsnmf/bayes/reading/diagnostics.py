"""R-hat and ESS on what is identified, and what they mean in plain words."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bgsnmf.bayes.reading.convergence import r_hat_and_ess

IDENTIFIED = ("total_log_likelihood", "source_energy", "segment_energy", "noise_level")
R_HAT_LIMIT = 1.05
ESS_LIMIT = 100  # in the bulk and in the tails
MOST_DIVERGENT = 0.01  # of the draws
FEWEST_DRAWS = 8


@dataclass(frozen=True)
class Diagnostics:
    """The verdict on convergence, with the worst R-hat, bulk ESS and tail ESS of each identified quantity."""

    converged: bool
    verdict: str
    r_hat: dict[str, float] = field(default_factory=dict)
    ess: dict[str, float] = field(default_factory=dict)
    tail_ess: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.verdict


def judge(
    draws: Mapping[str, np.ndarray], if_apart: str = "", if_few: str = "", divergent: float = 0.0
) -> Diagnostics:
    """The verdict on quantities (chain, draw, ...), with a sentence more for each way to fail.

    `divergent` is the share of the draws whose Hamiltonian trajectory diverged.
    """
    chains, count = next(iter(draws.values())).shape[:2]
    if not all(np.isfinite(values).all() for values in draws.values()):
        return Diagnostics(False, "Failed: some draws are not finite. Do not use this result.")
    if count < FEWEST_DRAWS:
        return Diagnostics(False, f"Convergence was not checked: that needs at least {FEWEST_DRAWS} draws.")
    found = {name: r_hat_and_ess(values) for name, values in draws.items() if values.size}
    found = {name: each for name, each in found.items() if each.size}
    r_hat = {name: float(each[0].max()) for name, each in found.items()}
    ess, tail_ess = (
        {name: float(np.nan_to_num(each[k]).min()) for name, each in found.items()} for k in (1, 2)
    )
    if chains == 1:
        return Diagnostics(
            False, "Convergence was not checked: R-hat needs at least two chains.", {}, ess, tail_ess
        )
    if not r_hat or any(all(np.array_equal(x[k], x[k - 1]) for x in draws.values()) for k in range(chains)):
        return Diagnostics(False, "Failed: the chains are copies of each other, so they prove nothing.")
    name, fewest = max(r_hat, key=lambda name: r_hat[name]), min(*ess.values(), *tail_ess.values())
    figures = f"R-hat up to {min(r_hat[name], 99):.2f}, for {name}; effective draws down to {fewest:.0f}"
    if r_hat[name] > R_HAT_LIMIT:
        verdict = f"Not converged: the chains disagree ({figures}). {if_apart}"
    elif divergent > MOST_DIVERGENT:
        verdict = (
            f"Not converged: {divergent:.0%} of the trajectories diverged, so the chains may miss a part of "
            f"the posterior ({figures}). Try a longer warm-up."
        )
    elif fewest < ESS_LIMIT:
        verdict = f"The chains agree, but need more draws ({figures}). {if_few}"
    else:
        verdict = f"Converged: the chains agree ({figures})."
    return Diagnostics(verdict.startswith("Converged"), verdict.strip(), r_hat, ess, tail_ess)


def diagnose(draws: Mapping[str, np.ndarray]) -> Diagnostics:
    """Judge chains that all sample one model, by the IDENTIFIED quantities."""
    if not draws["source_energy"].any():
        return Diagnostics(False, "The input is all zeros, so there was nothing to fit.")
    energy = draws["source_energy"].mean(axis=1)
    spread = np.ptp(10 * np.log10(energy[:, (energy > 0).all(axis=0)]), axis=0).max(initial=0)
    return judge(
        {name: draws[name] for name in IDENTIFIED},
        f"They differ by up to {spread:.2f} dB in a source's total energy. The result averages them, and "
        "its uncertainty is probably too small.",
    )
