"""Which components are in samples that the fit did not see, under `presence="sample"`."""

import jax
import numpy as np

from bgsnmf.bayes.kernels.presence import NewSamplesKernel
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.model.settings import ModelSettings, Priors
from bgsnmf.bayes.reading.components import Reader
from bgsnmf.bayes.running.driver import Driver
from bgsnmf.bayes.running.monitors import ComponentMonitor
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.bayes.running.table_start import table_start
from bgsnmf.tables.fitted import FactoredTable
from bgsnmf.tables.layout import lay_out
from bgsnmf.tables.table import Table

SCHEDULE = Schedule(chains=2, draws=200, warmup=50)
BATCH = 512  # samples at once


def hyperparameters(
    priors: Priors, presence: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means of π and λ, given each component's mean presence and share in each sample of the fit."""
    (present, absent), (shape, rate), holding = (
        priors.prevalence,
        priors.laplace_sparsity,
        presence.sum(axis=1),
    )
    excess = np.maximum(shares.sum(axis=1) - priors.least_share * holding, 0)
    return (present + holding) / (present + absent + presence.shape[1]), (shape + holding) / (rate + excess)


def draws_for(
    fitted: FactoredTable,
    table: Table,
    profiles: np.ndarray,
    prevalence: np.ndarray,
    rate: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """(draw, component, sample), in the model's units. All but the weights stays at the fit's means."""
    model = ModelSettings(len(profiles), 0, "laplace", fitted.priors, presence="sample")
    noise_kind, group = "feature" if noise.size > 1 else "shared", np.zeros(table.shape[0], int)
    problem = lay_out(table, fitted.units, group, fitted.likelihood, noise_kind, model, profiles).problem
    held = {"common_prevalence": prevalence, "common_sparsity": rate, "noise_precision": noise}

    def start(key: jax.Array) -> State:
        state = table_start(key, problem)
        return state | {
            site: jax.device_put(x[None].astype(np.float32)) for site, x in held.items() if site in state
        }

    driver = Driver(problem, NewSamplesKernel(), ComponentMonitor(), SCHEDULE)
    chains = driver.warmed(jax.random.key(0), start, lambda _, chain, sweeps: driver.warm(chain, sweeps, 0.1))
    weights = Reader(problem, table.shape[1]).posterior(driver.sample(chains).records).common.weights
    return weights.reshape(-1, *weights.shape[2:])
