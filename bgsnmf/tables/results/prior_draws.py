"""Draws from the prior of a table's model."""

from dataclasses import replace

import numpy as np

from bgsnmf.bayes.model import hierarchy
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.bayes.reading.components import Components
from bgsnmf.tables.results.catalogue import LEARNT
from bgsnmf.tables.results.fitted_table import FittedTable

DRAWS, MOST_BYTES = 200, 2**27
LEAST_PRECISION = 1e-3  # under this, NumPy's generators of counts overflow


def state_from_prior(rng: np.random.Generator, problem: Problem, features: int) -> tuple[State, float]:
    """Also the factor on the weights that gives the table's own mean.

    The prior spreads that mean over eighteen decades, and the data settles it at once.
    """
    state = hierarchy.draw_from_prior(rng, problem)
    if "noise_precision" in state:
        state["noise_precision"] = np.maximum(state["noise_precision"], LEAST_PRECISION)  # type: ignore[assignment]
    bases, weights = (np.asarray(x, float) for x in problem.likelihood.side_by_side(problem, state))
    total = (weights.sum(axis=2) * bases[..., :features].mean(axis=2)).sum()
    return state, float((problem.likelihood.sizes * problem.valid).sum() / total) if total else 0.0


def _problem_of_reported(fitted: FittedTable) -> Problem:
    """Of the common components that stayed on, the known ones first. It has one group, and no data."""
    common = fitted.posterior.common
    sizes = fitted.size_rule.sizes(fitted.table.values)[None]
    by_feature = fitted.posterior.noise_precision.shape[3] > 1
    cells = replace(fitted.cells, sizes=sizes, noise="feature" if by_feature else "shared")
    held = common.profiles[0, 0, common.kept[fitted.known_rows(common) != LEARNT], None] * len(fitted.units)
    return Problem(
        np.broadcast_to(np.float32(0), (1, *fitted.table.shape)),
        np.ones(sizes.shape),
        ModelSettings.for_tables(fitted.presence.name, common=len(common.kept), priors=fitted.priors),
        likelihood=cells,
        held={"common": held} if len(held) else {},
        covariates=fitted.covariates and fitted.covariates.standardised(0 * fitted.group)[None],
    )


def prior_of(fitted: FittedTable, rng: np.random.Generator) -> FittedTable:
    """The fit with one chain from the prior in the place of its posterior, so that both are read alike."""
    problem = _problem_of_reported(fitted)
    posterior = fitted.posterior
    features = len(fitted.units)
    common = posterior.common
    count = np.clip(MOST_BYTES // (4 * len(fitted.names) * sum(fitted.table.shape)), 2, DRAWS)
    states, factors = zip(*(state_from_prior(rng, problem, features) for _ in range(count)), strict=True)
    pairs = (problem.likelihood.side_by_side(problem, state) for state in states)
    bases, weights = (np.concatenate(each, dtype=float)[None] for each in zip(*pairs, strict=True))
    masses = (bases + 1e-37).sum(axis=3, keepdims=True)
    weights *= masses * np.reshape(factors, (-1, 1, 1))
    shares = (weights / (weights.sum(axis=2, keepdims=True) + 1e-300)).mean(axis=3)

    def drawn(site: str) -> np.ndarray:
        return np.array([[state.get(site, np.ones((1, 1))) for state in states]])

    def in_place(values: np.ndarray) -> np.ndarray:
        """Among the fit's own components."""
        whole = np.zeros((1, count, common.on.shape[2], *values.shape[3:]), np.float32)
        whole[:, :, common.kept[np.argsort(fitted.known_rows(common) == LEARNT, kind="stable")]] = values
        return whole

    arrays = map(in_place, ((bases + 1e-37) / masses, weights, shares, shares > 0))
    effects = in_place(drawn("common_effects")) if fitted.covariates else None
    prior = posterior._replace(
        common=Components._make([*arrays, common.kept, common.stability, common.prior, None, effects]),
        individual=[],
        noise_precision=drawn("noise_precision"),
        log_likelihood=np.zeros((1, count)),
        noise_form={site: drawn(site) for site in posterior.noise_form},
    )
    return replace(fitted, posterior=prior)
