"""A sample that holds nothing says nothing about the components. A fit leaves it out, and puts it back."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from bgsnmf.bayes.reading.components import Bagged, Components, LearntPrior, Posterior
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.support.arraylike import listed
from bgsnmf.tables.inputs.companions import Cohort
from bgsnmf.tables.results.fitted_table import FittedTable


def without_empty(cohort: Cohort) -> Cohort:
    """A group of only such samples goes too. A table of only such samples stays as it is."""
    table, kept = cohort.table, ~cohort.table.is_empty
    if kept.all() or not kept.any():
        return cohort
    table = replace(table.part(kept), samples=list(compress(table.row_labels, kept)), features=table.features)
    numbers, group = np.unique(cohort.group[kept], return_inverse=True)
    groups = cohort.groups and [cohort.groups[number] for number in numbers]
    covariates = cohort.covariates and cohort.covariates._replace(values=cohort.covariates.values[kept])
    return cohort._replace(table=table, group=group, groups=groups, covariates=covariates)


def _with_samples(found: Components, is_fitted: np.ndarray, totals: np.ndarray, group: Any) -> Components:
    """The other samples get draws from the prior that was learnt, for samples with these totals."""
    weights = np.zeros((*found.weights.shape[:3], len(is_fitted)), found.weights.dtype)
    weights[..., is_fitted] = found.weights
    rows, rng = np.flatnonzero(totals), np.random.default_rng(0)
    share, shape, prevalence = (x[:, group[rows]] for x in found.prior)
    size = (*weights.shape[:3], len(rows))
    amounts = rng.gamma(shape, totals[rows] * share / shape, size)
    weights[..., rows] = amounts * (rng.random(size) < prevalence)
    return found._replace(weights=weights)


def _no_components(like: Components, samples: int) -> Components:
    profiles, weights, shares, on = (x[:, :, :0] for x in like[:4])
    weights = np.zeros((*weights.shape[:3], samples), weights.dtype)
    prior = LearntPrior(*(x[:0] for x in like.prior))
    bagged = like.bagged and Bagged(*(x[:, :0] for x in like.bagged))
    return Components(profiles, weights, shares, on, like.kept[:0], like.stability[:0], prior, bagged)


def _notes(cohort: Cohort) -> list[str]:
    table = cohort.table
    kinds = {
        "hold only zeros, and so do their weights": table.is_empty & ~table.is_unmeasured,
        "have no values, so their weights are those of the prior": table.is_unmeasured,
    }
    return [
        f"{rows.sum():,} of the samples {words}: {listed(compress(table.row_labels, rows))}."
        for words, rows in kinds.items()
        if rows.any()
    ]


def _of_whole_cohort(posterior: Posterior, fitted: FittedTable, cohort: Cohort) -> Posterior:
    table, is_fitted = cohort.table, ~cohort.table.is_empty
    numbers = np.unique(cohort.group[is_fitted])
    every_group = np.arange(cohort.group.max() + 1)
    # A group that the fit did not have takes the prior and the noise of the next one.
    source = np.minimum(np.searchsorted(numbers, every_group), len(numbers) - 1)
    totals = table.is_unmeasured * fitted.size_rule.usual * table.shape[1]
    common = posterior.common._replace(prior=LearntPrior(*(x[:, source] for x in posterior.common.prior)))
    individual = []
    for number in every_group:
        own = posterior.individual[source[number]]
        members = cohort.group == number
        if number in numbers:
            individual.append(_with_samples(own, is_fitted[members], totals[members], 0 * cohort.group))
        else:
            individual.append(_no_components(own, members.sum()))
    noise = posterior.noise_precision
    return posterior._replace(
        common=_with_samples(common, is_fitted, totals, cohort.group),
        individual=individual,
        noise_precision=noise[:, :, source] if noise.shape[2] > 1 else noise,
    )


def with_empty(fitted: FittedTable, cohort: Cohort) -> FittedTable:
    """The fit of the other samples, as one of the whole cohort."""
    table = cohort.table
    if not table.is_empty.any():
        return fitted
    if table.is_empty.all():
        nothing = Diagnostics.of(Status.FAILED, "X holds only zeros, so it has no components")
        nothing = nothing.noting("Do not use this result.")
        return replace(fitted, diagnostics=nothing, conditional=None, other_answers=())
    others = (
        x._replace(posterior=_of_whole_cohort(x.posterior, fitted, cohort)) for x in fitted.other_answers
    )
    return replace(
        fitted,
        table=table if fitted.is_approximate else table.dense(),
        group=cohort.group,
        groups=cohort.groups,
        covariates=cohort.covariates,
        posterior=_of_whole_cohort(fitted.posterior, fitted, cohort),
        other_answers=tuple(others),
    ).noting(*_notes(cohort))
