"""The verdict on a table's chains. It covers every entry of every component that is reported."""

from dataclasses import replace

import numpy as np

from bgsnmf.bayes.reading.components import Posterior
from bgsnmf.bayes.reading.convergence import r_hat_and_ess
from bgsnmf.bayes.reading.diagnostics import ESS_LIMIT, R_HAT_LIMIT, Diagnostics, judge
from bgsnmf.support.arraylike import listed
from bgsnmf.tables.fitted import FactoredTable

DOUBTFUL = 0.05, 0.95  # between these probabilities, a component's presence in a sample is watched
WATCHED_SHARE = 0.01  # of a sample, from which the spare components are judged
NOTABLE_SHARE = 0.05  # and from which the verdict mentions them
NEAR_R_HAT = 1.1


def _spare_share(posterior: Posterior) -> np.ndarray:
    """What the components that are not reported explain of a sample, in each draw."""
    common, *own = (
        np.delete(each.shares, each.kept, axis=2).sum(axis=2)
        for each in (posterior.common, *posterior.individual)
    )
    return common + np.mean(own, axis=0)


def _overall(posterior: Posterior) -> dict[str, np.ndarray]:
    """A few quantities that fail early. Components cannot leave the verdict by not being reported."""
    sets, spare = (posterior.common, *posterior.individual), _spare_share(posterior)
    return {
        "total_log_likelihood": posterior.log_likelihood,
        "noise_level": posterior.noise_precision**-0.5,
        "shares": np.concatenate([each.shares[:, :, each.kept] for each in sets], axis=2),
    } | ({"spare_share": spare} if spare.mean(axis=1).max() > WATCHED_SHARE else {})


def _in_detail(posterior: Posterior) -> dict[str, np.ndarray]:
    common, individual = posterior.common, posterior.individual
    quantities = {
        "components": common.profiles[:, :, common.kept],
        "individual_components": np.concatenate(
            [each.profiles[:, :, each.kept] for each in individual], axis=2
        ),
    }
    if not common.weights.all():  # they have spikes at zero
        weights = np.concatenate(
            [each.weights.reshape(*each.on.shape[:2], -1) for each in (common, *individual)], axis=2
        )
        presence = (weights > 0).mean(axis=(0, 1))
        quantities["presence"] = weights[..., (presence > DOUBTFUL[0]) & (presence < DOUBTFUL[1])] > 0
        quantities["weights"] = weights[..., presence >= DOUBTFUL[1]]
    return quantities


def _unsettled_samples(fitted: FactoredTable) -> str:
    """A sentence on the samples whose own draws miss the limits.

    Given the components, the samples are apart.
    """
    weights, failed = fitted.posterior.common.weights, set[int]()
    presence, varies = (
        (weights > 0).mean(axis=(0, 1)),
        np.ptp(weights[:, : weights.shape[1] // 2], axis=(0, 1)) > 0,
    )
    doubtful = (presence > DOUBTFUL[0]) & (presence < DOUBTFUL[1])
    for watched, values in (
        (doubtful, weights[..., doubtful] > 0),
        (sure := varies & (presence >= DOUBTFUL[1]), weights[..., sure]),
    ):
        r_hat, *sizes = r_hat_and_ess(values)
        if len(r_hat) == watched.sum():
            failed |= set(
                np.nonzero(watched)[1][(r_hat > R_HAT_LIMIT) | (np.min(sizes, axis=0) < ESS_LIMIT)].tolist()
            )
    names = listed(fitted.table.samples[row] if fitted.table.samples else row for row in sorted(failed))
    return (
        f"The weights miss the limits in {len(failed):,} of the {weights.shape[3]:,} samples: {names}."
        * bool(failed)
    )


def _kept_alike(posterior: Posterior) -> bool:
    """False if a component is nearly always on in one chain, and nearly never in another."""
    return all(
        (np.ptp(each.on.mean(axis=1), axis=0) < 0.9).all()
        for each in (posterior.common, *posterior.individual)
    )


def has_converged(posterior: Posterior) -> bool:
    return (
        _kept_alike(posterior)
        and judge(_overall(posterior), divergent=posterior.statistics["diverging"].mean()).converged
        and judge(_overall(posterior) | _in_detail(posterior)).converged
    )


def nearly_agree(posterior: Posterior) -> bool:
    """Whether more sweeps are likely to meet the limits. This decides how long chains run, and no verdict."""
    r_hat = judge(_overall(posterior) | _in_detail(posterior)).r_hat
    return _kept_alike(posterior) and max(r_hat.values(), default=np.inf) <= NEAR_R_HAT


def shared_components(fitted: FactoredTable, starts: int) -> str:
    """A sentence on the components that all starts found."""
    shared = [
        name for name, each in zip(fitted.names, fitted.posterior.common.stability, strict=True) if each == 1
    ]
    if not shared:
        return f"No component was found by all {starts} starts; see stability_."
    if len(shared) == len(fitted.names):
        return f"All {starts} starts share the common components that are reported, and differ in others."
    names = ", ".join(shared[:12]) + ", ..." * (len(shared) > 12)
    count = f"{len(shared)} of the {len(fitted.names)} components"
    return f"All {starts} starts share {count} ({names}); see stability_."


def sampling_verdict(fitted: FactoredTable, sweeps: int, restarts: int) -> Diagnostics:
    posterior, longer = fitted.posterior, f"draws={2 * sweeps}"
    sets = posterior.common, *posterior.individual
    learnt = any(each.on.shape[2] > held for each, held in zip(sets, [len(fitted.known), 0], strict=False))
    differ = learnt and (not _kept_alike(posterior) or any((each.stability < 1).any() for each in sets))
    advice = (
        "Ask for fewer components, or give known ones." if differ else f"Try {longer}, or fewer components."
    )
    found = judge(
        _overall(posterior) | _in_detail(posterior),
        f"The means and intervals are not to be trusted, though `impute` may still do well. {advice}"
        if learnt
        else f"Try {longer}.",
        f"Try {longer}.",
        posterior.statistics["diverging"].mean(),
    )
    sentences, common = [found.verdict], posterior.common
    if found.converged and not _kept_alike(posterior):
        sentences = [f"Not converged: the chains keep different components. {advice}"]
    elif found.converged and (common.on[:, :, common.kept].mean(axis=(0, 1)) < 0.5).any():
        sentences = [f"Not converged: the draws do not agree on what the components are. {advice}"]
    converged = sentences[0].startswith("Converged")
    if found.r_hat and not converged and fitted.presence == "sample":
        sentences.append(_unsettled_samples(fitted))
    if found.r_hat and differ and not converged:
        means, spread = posterior.log_likelihood.mean(axis=1), posterior.log_likelihood.std(axis=1).mean()
        fit = (
            "about as well"
            if np.ptp(means) < 4 * spread
            else f"within {np.ptp(means):,.0f} in log likelihood"
        )
        sentences.append(f"Independent starts gave different answers that fit {fit}.")
        sentences.append(shared_components(fitted, len(means)))
    if (spare := _spare_share(posterior).mean()) > NOTABLE_SHARE:
        sentences.append(
            f"Components that are too weak or too unsteady to report carry {spare:.0%} of a sample."
        )
    if restarts:
        sentences.append(
            f"Of {fitted.size[0] + restarts} starts, the {fitted.size[0]} that fit best were kept."
        )
    return replace(found, converged=converged, verdict=" ".join(filter(None, sentences)))
