"""R-hat and ESS on what is identified, the status that follows from them, and its words."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from bgsnmf.bayes.reading.convergence import r_hat_and_ess

MOST_OTHER_R_HAT = 1.15  # of each of the hundreds of hyperparameters, some of which pass 1.05 by chance
IDENTIFIED = ("total_log_likelihood", "source_energy", "segment_energy", "noise_level")
R_HAT_LIMIT = 1.05
ESS_LIMIT = 100  # in the bulk and in the tails
MOST_DIVERGENT = 0.01  # of the draws
FEWEST_DRAWS = 8


class Status(StrEnum):
    """How a fit ended. Each is equal to its text."""

    CONVERGED = "converged"
    SEVERAL_ANSWERS = "several answers"
    NEEDS_MORE_DRAWS = "needs more draws"
    NOT_CONVERGED = "not converged"
    FAILED = "failed"
    NOT_CHECKED = "not checked"
    NO_POSTERIOR = "no posterior"

    __repr__ = str.__repr__


OPENINGS = {
    Status.CONVERGED: "Converged",
    Status.SEVERAL_ANSWERS: "Not converged",
    Status.NEEDS_MORE_DRAWS: "The chains agree, but need more draws",
    Status.NOT_CONVERGED: "Not converged",
    Status.FAILED: "Failed",
    Status.NOT_CHECKED: "Convergence was not checked",
    Status.NO_POSTERIOR: "There is no posterior",
}


@dataclass(frozen=True)
class Diagnostics:
    """How a fit ended, as data and in words.

    Attributes
    ----------
    status : str
        "converged", "several answers", "needs more draws", "not converged", "failed", "not checked" or
        "no posterior".
    notes : tuple of str
        Sentences. The first gives the status and its reason, and the others add advice and conditions.
    r_hat, ess, tail_ess : dict
        The worst R-hat, bulk ESS and tail ESS of each quantity that was watched.
    converged : bool
        Whether the status is "converged".
    verdict : str
        The notes as one text.
    """

    status: Status
    notes: tuple[str, ...]
    r_hat: dict[str, float] = field(default_factory=dict)
    ess: dict[str, float] = field(default_factory=dict)
    tail_ess: dict[str, float] = field(default_factory=dict)
    converged: bool = field(init=False)
    verdict: str = field(init=False)

    def __post_init__(self) -> None:
        vars(self).update(converged=self.status == Status.CONVERGED, verdict=" ".join(self.notes))

    def __str__(self) -> str:
        return self.verdict

    @classmethod
    def of(cls, status: Status, reason: str, **figures: Any) -> "Diagnostics":
        """With the first note alone. The reason is a clause without a full stop."""
        return cls(status, (f"{OPENINGS[status]}: {reason}.",), **figures)

    def overruled(self, status: Status, reason: str) -> "Diagnostics":
        """The same figures under another status."""
        return self.of(status, reason, r_hat=self.r_hat, ess=self.ess, tail_ess=self.tail_ess)

    def noting(self, *notes: str) -> "Diagnostics":
        """With more notes. Empty ones are left out."""
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    @property
    def disagree(self) -> bool:
        """Whether any R-hat is over the limit."""
        return max(self.r_hat.values(), default=1) > R_HAT_LIMIT

    @property
    def least_ess(self) -> float:
        """In the bulk or in the tails, of chains that were compared."""
        return min(*self.ess.values(), *self.tail_ess.values())

    @property
    def figures(self) -> str:
        """The worst ones of chains that were compared, in words."""
        name, r_hat = max(self.r_hat.items(), key=lambda item: item[1])
        return f"R-hat up to {min(r_hat, 99):.2f}, for {name}; effective draws down to {self.least_ess:.0f}"


def _are_copies(draws: Mapping[str, np.ndarray]) -> bool:
    chains = len(next(iter(draws.values())))
    return any(all(np.array_equal(x[k], x[k - 1]) for x in draws.values()) for k in range(chains))


def _worst_figures(draws: Mapping[str, np.ndarray]) -> dict[str, dict[str, float]]:
    """Quantities that never vary are left out."""
    worst: dict[str, dict[str, float]] = {"r_hat": {}, "ess": {}, "tail_ess": {}}
    for name, values in draws.items():
        if values.size and (found := r_hat_and_ess(values)).size:
            r_hat, ess, tail_ess = found
            worst["r_hat"][name] = float(r_hat.max())
            worst["ess"][name] = float(np.nan_to_num(ess).min())
            worst["tail_ess"][name] = float(np.nan_to_num(tail_ess).min())
    return worst


def judge(draws: Mapping[str, np.ndarray], divergent: float = 0.0) -> Diagnostics:
    """The status of quantities (chain, draw, ...).

    `divergent` is the share of the draws whose Hamiltonian trajectory diverged.
    """
    chains, count = next(iter(draws.values())).shape[:2]
    if not all(np.isfinite(values).all() for values in draws.values()):
        return Diagnostics.of(Status.FAILED, "some draws are not finite").noting("Do not use this result.")
    if count < FEWEST_DRAWS:
        return Diagnostics.of(Status.NOT_CHECKED, f"that needs at least {FEWEST_DRAWS} draws")
    worst = _worst_figures(draws)
    if chains == 1:
        return Diagnostics.of(Status.NOT_CHECKED, "R-hat needs at least two chains", **worst | {"r_hat": {}})
    if not worst["r_hat"] or _are_copies(draws):
        return Diagnostics.of(Status.FAILED, "the chains are copies of each other, so they prove nothing")
    measured = Diagnostics(Status.NOT_CHECKED, (), **worst)
    figures = measured.figures
    if measured.disagree:
        return Diagnostics.of(Status.NOT_CONVERGED, f"the chains disagree ({figures})", **worst)
    if divergent > MOST_DIVERGENT:
        reason = (
            f"{divergent:.0%} of the trajectories diverged, so the chains may miss a part of the posterior"
        )
        return Diagnostics.of(Status.NOT_CONVERGED, f"{reason} ({figures})", **worst)
    if measured.least_ess < ESS_LIMIT:
        return Diagnostics.of(Status.NEEDS_MORE_DRAWS, figures, **worst)
    return Diagnostics.of(Status.CONVERGED, f"the chains agree ({figures})", **worst)


def diagnose(draws: Mapping[str, np.ndarray]) -> Diagnostics:
    """Judge chains that all sample one model, by the IDENTIFIED quantities."""
    if not draws["source_energy"].any():
        return Diagnostics.of(Status.NO_POSTERIOR, "the input is all zeros, so there was nothing to fit")
    found = judge({name: draws[name] for name in IDENTIFIED})
    if not found.disagree:
        return found
    energy = draws["source_energy"].mean(axis=1)
    spread = np.ptp(10 * np.log10(energy[:, (energy > 0).all(axis=0)]), axis=0).max(initial=0)
    return found.noting(
        f"They differ by up to {spread:.2f} dB in a source's total energy.",
        "The result averages them, and its uncertainty is probably too small.",
    )


def slow_sites(draws: dict[str, np.ndarray]) -> list[str]:
    """Those of the hyperparameters whose chains plainly disagree on any entry."""
    sites = (site for site in draws if site.endswith(("_shape", "_rate", "_sparsity", "_precision")))
    return [site for site in sites if (r_hat_and_ess(draws[site])[0] > MOST_OTHER_R_HAT).any()]
