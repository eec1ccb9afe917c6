"""Draws of the weights of any samples, for their intervals and their presence.

Each draw goes with one draw of the fit's components and noise, so the doubt about those is carried too. A
sample that the fit's own chains had needs no new draws.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bgsnmf.bayes.kernels.choice import table_kernel
from bgsnmf.bayes.kernels.new_samples import NewSamplesKernel
from bgsnmf.bayes.model.problem import Problem, table_problem
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.bayes.running.driver import WARMING_UP, Chain, Driver
from bgsnmf.bayes.running.monitors import StatisticsMonitor
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.tables.fitting.layout import held_bases, stated_precision
from bgsnmf.tables.fitting.new_samples.group_model import LEAST_SHARE, GroupModel
from bgsnmf.tables.fitting.new_samples.samples import UNKNOWN, Samples
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.sample_weights import miss_the_limits

SCHEDULE = Schedule(chains=4, draws=300, warmup=40)
# Steps of the kernel for each draw: at first, and for the samples that then miss the limits. With fewer, the
# weights lag behind the components, and their intervals are too wide.
STEPS = 4, 16
# The size of a batch depends on the fit alone, and so does its rounding.
BATCH_CELLS, MOST_SAMPLES = 2**12, 32
SCATTER = 0.5  # of the logarithm of each weight, at a chain's start


class Summary(NamedTuple):
    presence: np.ndarray  # (sample, component)
    low: np.ndarray
    high: np.ndarray
    misses: np.ndarray  # (sample,): whether new draws miss the limits


class _Chains:
    """The chains for a fixed number of samples of one group. They start near `first`, (sample, component)."""

    def __init__(
        self, fitted: FittedTable, model: GroupModel, samples: Samples, shares: np.ndarray, first: np.ndarray
    ) -> None:
        self.fitted, self.model, self.samples, self.shares = fitted, model, samples, shares
        self.features = fitted.table.shape[1]
        self.first = first / self.features  # the bases have mean one
        self.problem = self._problem()

    def _problem(self) -> Problem:
        """A problem for each sample, along a first axis."""
        fitted, table = self.fitted, self.samples.table
        settings = ModelSettings.for_tables(
            fitted.presence.name,
            common=len(self.model.on),
            priors=replace(fitted.priors, feature_shape=None),
        )
        noise = "feature" if fitted.posterior.noise_precision.shape[3] > 1 else "shared"
        cells = replace(fitted.cells, noise=noise, stated_precision=stated_precision(table, fitted.units))
        values = np.where(self.samples.used, table.values / fitted.units, np.nan)
        rows = np.arange(len(values))[:, None]
        problem = table_problem(values, self.samples.sizes(fitted), rows, cells, settings)
        if fitted.catalogue.temperature > 1:
            temperature = np.full(rows.shape, fitted.catalogue.temperature, np.float32)
            problem = replace(problem, likelihood=replace(problem.likelihood, temperature=temperature))
        return jax.tree.map(
            lambda x: x[:, None] if np.ndim(x) else np.full(len(rows), x, np.float32), problem
        )

    def _kernel(self, steps: int) -> NewSamplesKernel:
        chains, length = self.fitted.size
        places = np.linspace(0, length - 1, min(length, SCHEDULE.draws)).astype(int)
        bases = np.concatenate(
            [each.profiles[:, :, chosen][:, places] for each, chosen in self.model.sources], axis=2
        )
        noise, group = self.fitted.posterior.noise_precision[:, places], self.samples.group[0]
        noise = noise.mean(axis=2) if group == UNKNOWN or noise.shape[2] == 1 else noise[:, :, group]
        draws = {"common_bases": held_bases(bases)[..., None, :], "noise_precision": noise[:, :, None]}
        draws |= {site: x[:, places] for site, x in self.fitted.posterior.noise_form.items()}
        draws = {site: x.reshape(chains * len(places), *x.shape[2:]) for site, x in draws.items()}
        return NewSamplesKernel(
            table_kernel(self.problem.settings), draws, np.int32(len(places)), np.int32(steps)
        )

    def _start(self, chain: int, kernel: NewSamplesKernel) -> State:
        one_sample = jax.tree.map(lambda x: x[0], self.problem)
        shapes, prior = one_sample.site_shapes(), self.model.prior
        weights = self.first * np.random.default_rng(chain).lognormal(0, SCATTER, self.first.shape[1])
        least_share = self.fitted.priors.least_share if self.fitted.presence.has_spikes else 0
        least = least_share * self.problem.likelihood.sizes[:, 0]
        values: dict[str, Any] = {
            "common_sparsity": 1 / self.shares[:, None],
            "common_weight_shape": prior.shape,
            "common_prevalence": np.clip(prior.prevalence, 1e-20, 1 - 1e-6),
            "common_present": (weights > least)[:, None, :, None],
            "common_weights": np.where(weights > least, weights - least, 1)[:, None, :, None],
        }
        state: dict[str, Any] = {
            site: np.broadcast_to(values.get(site, 1), (len(weights), *shape))
            for site, shape in shapes.items()
        }
        state |= {site: x[0] for site, x in kernel.draws.items() if site in shapes}
        first_draw = np.int32(chain % self.fitted.size[0]) * kernel.chain_length
        return {site: x.astype(np.float32) for site, x in state.items()} | {"first_draw": first_draw}

    def draws(self, steps: int) -> np.ndarray:
        """(chain, draw, component, sample), in the model's units."""
        kernel = self._kernel(steps)
        driver = Driver(self.problem, kernel, StatisticsMonitor(), SCHEDULE)

        def warmed(number: int) -> Chain:
            chain = driver.begin(number, jax.random.key(number), self._start(number, kernel))
            driver.warm(chain, SCHEDULE.warmup, 0.1)
            return chain

        chains = driver.each(WARMING_UP, warmed, range(SCHEDULE.chains), SCHEDULE.warmup)
        return driver.sample(chains).records["weights"].swapaxes(2, 3) * self.features


def _stored_draws(fitted: FittedTable, model: GroupModel, rows: np.ndarray) -> np.ndarray:
    (common, listed), (own, kept) = model.sources
    places = fitted.place_in_group[rows]
    return np.concatenate(
        [common.weights[..., rows][:, :, listed], own.weights[..., places][:, :, kept]], axis=2
    )


def summarised(
    fitted: FittedTable,
    model: GroupModel,
    samples: Samples,
    shares: np.ndarray,
    first: np.ndarray,
    level: float,
    measure: Callable[[np.ndarray], np.ndarray],
) -> Summary:
    """For samples of one group, with the prior means `shares`. New chains start near `first`.

    The intervals are of what `measure` makes of the weights (..., component).
    """
    presence, low, high = np.empty((3, *shares.shape))
    summary = Summary(presence, low, high, np.zeros(len(shares), bool))

    def take(rows: np.ndarray, draws: np.ndarray) -> None:
        summary.presence[rows] = (draws > 0).mean(axis=(0, 1)).T
        quantiles = np.quantile(measure(draws.mT), [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
        summary.low[rows], summary.high[rows] = quantiles

    is_new = samples.fitted_row == UNKNOWN
    if not is_new.all():
        take(~is_new, _stored_draws(fitted, model, samples.fitted_row[~is_new]))
    size = int(np.clip(BATCH_CELLS // fitted.table.shape[1], 1, MOST_SAMPLES))
    waiting = np.flatnonzero(is_new)
    shares = np.maximum(shares, LEAST_SHARE)
    first = np.maximum(first, 1e-3 * shares * samples.sizes(fitted)[:, None] * fitted.table.shape[1])
    # More steps cannot mend what comes from the fit's own draws.
    for steps in STEPS if fitted.diagnostics.converged else STEPS[:1]:
        for rows in (waiting[start : start + size] for start in range(0, len(waiting), size)):
            filled = np.resize(rows, size)
            draws = _Chains(fitted, model, samples.part(filled), shares[filled], first[filled]).draws(steps)
            take(rows, draws[..., : len(rows)])
            summary.misses[rows] = miss_the_limits(draws[..., : len(rows)])
        waiting = np.flatnonzero(summary.misses)
    return summary
