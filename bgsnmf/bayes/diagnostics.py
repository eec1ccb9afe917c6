"""R-hat and ESS on what is identified, and what they mean in plain words."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bgsnmf.bayes import inference_data

IDENTIFIED = ("total_log_likelihood", "source_energy", "segment_energy", "noise_level")
R_HAT_LIMIT = 1.05
ESS_LIMIT = 100
FEWEST_DRAWS = 8


@dataclass(frozen=True)
class Diagnostics:
    """The verdict on convergence, with the worst R-hat and bulk ESS of each identified quantity."""

    converged: bool
    verdict: str
    r_hat: dict[str, float] = field(default_factory=dict)
    ess: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.verdict


def _worst(table: Any, pick: Any) -> dict[str, float]:
    """Per variable. ArviZ gives NaN for a constant, such as the energy of silence."""
    known = {name: table[name].values[~np.isnan(table[name].values)] for name in IDENTIFIED}
    return {name: float(pick(values)) for name, values in known.items() if values.size}


def diagnose(container: Any) -> Diagnostics:
    """Judge chains that all sample one model."""
    draws = inference_data.dataset_of(container)[list(IDENTIFIED)]
    if not all(np.isfinite(draws[name].values).all() for name in IDENTIFIED):
        return Diagnostics(False, "Failed: some draws are not finite. Do not use this result.")
    if not draws["source_energy"].values.any():
        return Diagnostics(False, "The input is all zeros, so there was nothing to fit.")
    if draws.sizes["draw"] < FEWEST_DRAWS:
        return Diagnostics(False, f"Convergence was not checked: that needs at least {FEWEST_DRAWS} draws.")
    with np.errstate(all="ignore"):
        ess = _worst(inference_data.arviz().ess(draws), np.min)
        if draws.sizes["chain"] == 1:
            return Diagnostics(
                False, "Convergence was not checked: R-hat needs at least two chains.", {}, ess
            )
        r_hat = _worst(inference_data.arviz().rhat(draws), np.max)
    name, fewest = max(r_hat, key=lambda name: r_hat[name]), min(ess.values())
    figures = f"R-hat up to {r_hat[name]:.2f}, for {name}; effective draws down to {fewest:.0f}"
    if r_hat[name] > R_HAT_LIMIT:
        energy = draws["source_energy"].mean("draw").values
        energy = energy[:, (energy > 0).all(axis=0)]
        spread = np.ptp(10 * np.log10(energy), axis=0).max(initial=0)
        verdict = (
            f"Not converged: the chains disagree ({figures}). They differ by up to {spread:.2f} dB in a "
            "source's total energy. The result averages them, and its uncertainty is probably too small."
        )
        return Diagnostics(False, verdict, r_hat, ess)
    if fewest < ESS_LIMIT:
        return Diagnostics(False, f"The chains agree, but need more draws ({figures}).", r_hat, ess)
    return Diagnostics(True, f"Converged: the chains agree ({figures}).", r_hat, ess)
