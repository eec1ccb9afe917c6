"""The verdict on a table's chains. It covers every entry of every component that is reported."""

from dataclasses import replace

import numpy as np

from bgsnmf.bayes.reading.components import Posterior
from bgsnmf.bayes.reading.diagnostics import R_HAT_LIMIT, Diagnostics, Status, judge
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.sample_weights import miss_the_limits, unsettled_note, watched

WATCHED_SHARE = 0.01  # of a sample, from which the spare components are judged
NOTABLE_SHARE = 0.05  # and from which the verdict mentions them
MOST_NAMES = 12


def _spare_share(posterior: Posterior) -> np.ndarray:
    """What the components that are not reported explain of a sample, in each draw."""
    common, *own = (np.delete(each.shares, each.kept, axis=2).sum(axis=2) for each in posterior.sets)
    return common + np.mean(own, axis=0)


def _overall(posterior: Posterior) -> dict[str, np.ndarray]:
    """A few quantities that fail early. Components cannot leave the verdict by not being reported."""
    quantities = {
        "total_log_likelihood": posterior.log_likelihood,
        "noise_level": posterior.noise_precision**-0.5,
        "shares": np.concatenate([each.shares[:, :, each.kept] for each in posterior.sets], axis=2),
    }
    spare = _spare_share(posterior)
    if spare.mean(axis=1).max() > WATCHED_SHARE:
        quantities["spare_share"] = spare
    return quantities


def _everything(posterior: Posterior) -> dict[str, np.ndarray]:
    common, *own = (each.profiles[:, :, each.kept] for each in posterior.sets)
    quantities = _overall(posterior) | {
        "components": common,
        "individual_components": np.concatenate(own, axis=2),
    }
    if not posterior.common.weights.all():  # they have spikes at zero
        weights = [each.weights.reshape(*each.on.shape[:2], -1) for each in posterior.sets]
        quantities |= {name: draws for name, (_, draws) in watched(np.concatenate(weights, axis=2)).items()}
    return quantities


def _kept_alike(posterior: Posterior) -> bool:
    """False if a component is nearly always on in one chain, and nearly never in another."""
    return all((np.ptp(each.on.mean(axis=1), axis=0) < 0.9).all() for each in posterior.sets)


def _judged(posterior: Posterior) -> Diagnostics:
    found, common = judge(_everything(posterior), posterior.statistics["diverging"].mean()), posterior.common
    if found.converged and not _kept_alike(posterior):
        return found.overruled(Status.SEVERAL_ANSWERS, "the chains keep different components")
    if found.converged and (common.on[:, :, common.kept].mean(axis=(0, 1)) < 0.5).any():
        return found.overruled(Status.NOT_CONVERGED, "the draws do not agree on what the components are")
    return found


def has_converged(posterior: Posterior) -> bool:
    """The quick checks come first."""
    return (
        _kept_alike(posterior)
        and judge(_overall(posterior)).converged
        and judge(_everything(posterior), posterior.statistics["diverging"].mean()).converged
    )


def is_hopeless(posterior: Posterior, share: float) -> bool:
    """Whether chains that have made this share of their sweeps are too far apart to agree by the last one.

    Where chains mix, R-hat's excess over one falls in proportion to the sweeps. This decides how long chains
    run, and no verdict.
    """
    r_hat = max(judge(_everything(posterior)).r_hat.values(), default=np.inf)
    return (r_hat - 1) * share > R_HAT_LIMIT - 1


def shared_components(fitted: FittedTable, starts: int) -> str:
    """A sentence on the components that all starts found."""
    stability = fitted.posterior.common.stability
    shared = [name for name, share in zip(fitted.names, stability, strict=True) if share == 1]
    if not shared:
        return f"No component was found by all {starts} starts; see stability_."
    if len(shared) == len(fitted.names):
        return f"All {starts} starts share the common components that are reported, and differ in others."
    names = ", ".join(shared if len(shared) <= MOST_NAMES else [*shared[:MOST_NAMES], "..."])
    count = f"{len(shared)} of the {len(fitted.names)} components"
    return f"All {starts} starts share {count} ({names}); see stability_."


def _learns_components(fitted: FittedTable) -> bool:
    posterior = fitted.posterior
    return posterior.common.on.shape[2] > len(fitted.known) or posterior.individual[0].on.shape[2] > 0


def _starts_differ(fitted: FittedTable) -> bool:
    is_unstable = any((each.stability < 1).any() for each in fitted.posterior.sets)
    return _learns_components(fitted) and (is_unstable or not _kept_alike(fitted.posterior))


def _how_starts_differ(fitted: FittedTable) -> list[str]:
    log_likelihood = fitted.posterior.log_likelihood
    gap = np.ptp(log_likelihood.mean(axis=1))
    spread = log_likelihood.std(axis=1).mean()
    fit = "about as well" if gap < 4 * spread else f"within {gap:,.0f} in log likelihood"
    return [
        f"Independent starts gave different answers that fit {fit}.",
        shared_components(fitted, len(log_likelihood)),
        "Ask for fewer components, or give known ones.",
    ]


def _explained(fitted: FittedTable, found: Diagnostics, sweeps: int) -> Diagnostics:
    """Chains that were compared and did not pass, with what went wrong and what to try."""
    learns = _learns_components(fitted)
    if learns and found.disagree:
        found = found.noting(
            "The means and intervals are not to be trusted, though `impute` may still do well."
        )
    if _starts_differ(fitted) and found.status != Status.NEEDS_MORE_DRAWS:
        found = replace(found, status=Status.SEVERAL_ANSWERS).noting(*_how_starts_differ(fitted))
    elif learns and found.status != Status.NEEDS_MORE_DRAWS:
        found = found.noting(f"Try draws={2 * sweeps}, or fewer components.")
    else:
        found = found.noting(f"Try draws={2 * sweeps}.")
    if fitted.presence.has_spikes:
        found = found.noting(
            unsettled_note(miss_the_limits(fitted.posterior.common.weights), fitted.table.row_labels)
        )
    return found


def sampling_verdict(fitted: FittedTable, sweeps: int) -> Diagnostics:
    found = _judged(fitted.posterior)
    if found.r_hat and not found.converged:
        found = _explained(fitted, found, sweeps)
    if (spare := _spare_share(fitted.posterior).mean()) > NOTABLE_SHARE:
        found = found.noting(
            f"Components that are too weak or too unsteady to report carry {spare:.0%} of a sample."
        )
    return found
