"""From the settings and a table to a plan: what each "auto" means for that table, and why."""

import math
from typing import Any

import numpy as np

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.likelihoods.gaussian import Gaussian
from bgsnmf.bayes.model.likelihoods.negative_binomial import NegativeBinomial
from bgsnmf.bayes.model.likelihoods.poisson import Poisson
from bgsnmf.bayes.model.likelihoods.proportional import Proportional
from bgsnmf.bayes.model.priors import Priors
from bgsnmf.bayes.model.settings import ModelSettings
from bgsnmf.bayes.model.weights_prior import BY_SAMPLE, BY_TABLE, PRESENCES
from bgsnmf.support.errors import InputError
from bgsnmf.tables.fitting.layout import units_of
from bgsnmf.tables.fitting.likelihood_choice import by_spread, why_not_counts, why_proportional
from bgsnmf.tables.fitting.plan import Method, Plan
from bgsnmf.tables.fitting.sampling import MAX_SAMPLED_CELLS, Sampling
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.fitting.variational import Variational, unsupported
from bgsnmf.tables.inputs.companions import Cohort, as_catalogue
from bgsnmf.tables.inputs.table import Table
from bgsnmf.tables.results.catalogue import Catalogue

METHODS: dict[str, Method] = {each.name: each for each in (Sampling(), Variational())}
# A leapfrog step costs 1 + components / 16 for each cell. Up to this cost, a table is sampled.
MOST_SAMPLED_WORK = 6e6
# Proportional noise takes several times as long as Gaussian. For a larger table, the verdict only advises it.
MOST_PROPORTIONAL_CELLS = 150_000


def _method(settings: Settings, table: Table, known: int, counts: bool) -> tuple[Method, str]:
    if settings.method in METHODS:
        return METHODS[settings.method], ""
    if asked := unsupported(settings, table, counts):
        return Sampling(), f"{asked} needs that"
    cells = math.prod(table.shape)
    work = cells * (1 + (known + settings.components + settings.individual) / 16)
    # A catalogue is fitted sample by sample, so the time only grows in proportion.
    is_quick = work <= MOST_SAMPLED_WORK or not settings.components
    if is_quick and cells <= MAX_SAMPLED_CELLS:
        return Sampling(), f"{table.size_in_words} are few enough"
    return Variational(), f"sampling {table.size_in_words} would take too long"


def _likelihood_of_counts(settings: Settings, table: Table, rank: int) -> tuple[type[Cellwise], str]:
    """For sampling. A catalogue alone is quick to fit and rarely exact, so its dispersion is sampled."""
    likelihood, why = by_spread(table.values, rank if settings.components else 0, settings.seed)
    if not likelihood.has_noise_level and not settings.shares_noise:
        return NegativeBinomial, "the table holds counts, and noise levels were asked for"
    return likelihood, why


def _check(settings: Settings, table: Table, has_groups: bool) -> None:
    if not has_groups and (settings.individual or settings.noise == "group"):
        raise InputError("n_individual and noise='group' need groups: call fit(X, groups=labels)")
    if not table.observed.any():
        raise InputError("every cell of X is missing")
    table.check_not_centred()


def make_plan(settings: Settings, cohort: Cohort, known: Any = None) -> Plan:
    """Check the table and what comes with it, and settle every "auto"."""
    settings.check_has_components(known is not None)
    table, group, labels = cohort.table, cohort.group, cohort.groups
    _check(settings, table, labels is not None)
    if cohort.covariates:
        cohort.covariates.check_can_be_told_apart(group)
    known = Table(np.empty((0, table.shape[1])), []) if known is None else as_catalogue("known", known, table)
    common = len(known.values) + settings.components

    likelihood, why = settings.asked_likelihood, ""
    if likelihood is None and (why := why_not_counts(table)):
        likelihood = Gaussian
    counts = likelihood is None or likelihood.counts
    if counts:
        table.check_counts(settings.likelihood)

    method, why_method = _method(settings, table, len(known.values), counts)
    method.check(settings, table, counts)
    table = table if method.is_approximate else table.dense()
    rank = common + settings.individual * len(labels or ())
    if likelihood is None and method.is_approximate:
        likelihood, why = Poisson, "the table holds counts"
    elif likelihood is None:
        likelihood, why = _likelihood_of_counts(settings, table, rank)
    # Uncertainties and levels for each feature already say how the noise differs.
    is_open = not settings.asked_likelihood and table.uncertainty is None and settings.noise != "feature"
    may_grow = likelihood is Gaussian and is_open and not method.is_approximate
    may_grow &= math.prod(table.shape) <= MOST_PROPORTIONAL_CELLS
    if may_grow and (growth := why_proportional(table.values, rank, settings.seed)):
        likelihood, why = Proportional, f"{why}, and {growth}"

    by_sample = likelihood.counts and len(known.values) and not method.is_approximate
    presence = PRESENCES.get(settings.presence, BY_SAMPLE if by_sample else BY_TABLE)
    model = ModelSettings.for_tables(
        presence.name,
        common=common,
        individual=settings.individual,
        priors=settings.priors or Priors.for_tables(),
    )
    units = units_of(table, likelihood, settings.noise)
    catalogue = Catalogue(known.values, cohort.opportunities)
    if not catalogue.as_seen.any(axis=1).all():
        name = known.row_labels[catalogue.as_seen.any(axis=1).argmin()]
        raise InputError(f"the opportunities are zero wherever the known component {name!r} has a value")
    return Plan(
        settings=settings,
        table=table,
        group=group,
        groups=labels,
        covariates=cohort.covariates,
        known=known.samples or [],
        catalogue=catalogue,
        likelihood=likelihood,
        why_likelihood=why,
        method=method,
        why_method=why_method,
        model=model,
        units=units,
    )
