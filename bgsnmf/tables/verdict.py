"""The verdict on a table's chains. It covers every entry of every component that stayed on."""

from dataclasses import replace

import numpy as np

from bgsnmf.bayes.components import Posterior
from bgsnmf.bayes.diagnostics import Diagnostics, judge
from bgsnmf.bayes.piloted import PILOTS, Run


def judged(posterior: Posterior) -> dict[str, np.ndarray]:
    common, individual = posterior.common, posterior.individual
    return {
        "total_log_likelihood": posterior.log_likelihood,
        "noise_level": posterior.noise_precision**-0.5,
        "shares": np.concatenate([each.shares[:, :, each.kept] for each in (common, *individual)], axis=2),
        "components": common.profiles[:, :, common.kept],
        "individual_components": np.concatenate(
            [each.profiles[:, :, each.kept] for each in individual], axis=2
        ),
    }


def _kept_alike(posterior: Posterior) -> bool:
    """False if a component is nearly always on in one chain, and nearly never in another."""
    return all(
        (np.ptp(each.on.mean(axis=1), axis=0) < 0.9).all()
        for each in (posterior.common, *posterior.individual)
    )


def has_converged(posterior: Posterior) -> bool:
    quantities = judged(posterior)
    few = {name: quantities[name] for name in ("total_log_likelihood", "shares")}  # these fail quickly
    return _kept_alike(posterior) and judge(few).converged and judge(quantities).converged


def verdict(run: Run) -> Diagnostics:
    longer = f"draws={2 * run.sweeps}"
    found = judge(
        judged(run.posterior),
        "The table does not pin these components down, so their means and intervals are not to be trusted, "
        f"though `impute` may still do well. Ask for fewer components, give known ones, or try {longer}.",
        f"Try {longer}.",
    )
    if found.r_hat and not _kept_alike(run.posterior):
        opening = "Not converged: the chains keep different components. Ask for fewer, or give known ones."
        found = replace(
            found, converged=False, verdict=f"{opening} R-hat is up to {max(found.r_hat.values()):.2f}."
        )
    if run.rivals:
        rivals = (
            f" All chains began around the best of {PILOTS} starts; {run.rivals} of the others fit about as "
            "well with other components, which the intervals may leave out. "
            "Compare a fit with another random_state."
        )
        found = replace(found, verdict=found.verdict + rivals)
    return found
