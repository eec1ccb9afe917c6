"""Does the model suit the data?

A posterior predictive check, and the samples that a catalogue does not explain.
"""

import numpy as np

from bgsnmf.tables.fitted import FactoredTable
from bgsnmf.tables.table import Table

CELLS, DRAWS = 200_000, 20
PLAINLY = 2.0  # times the statistic of the replicated tables. Every draw must also lie on that side.
OUTLIER = 4  # standard deviations
UNEXPLAINED = 0.1  # of a sample's square norm, beyond twice what the noise of counts leaves
LEAST_PRECISION = 15  # of a negative binomial. More dispersion than this is taken for a lack of fit.


def _statistics(cells: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> dict[str, float]:
    """Each is larger where the cells are less like the noise. Missing cells are NaN."""
    squares, seen = (cells - mean) ** 2 / variance, ~np.isnan(cells)
    flat, means = squares[seen], mean[seen]
    spread = flat.mean() + 1e-12
    by_feature = np.nansum(squares, axis=0)[seen.any(axis=0)] / seen.sum(axis=0)[seen.any(axis=0)]
    high, low = (flat[half].mean() + 1e-12 for half in (means >= np.median(means), means <= np.median(means)))
    return {
        "spread": spread,
        "level": high / low,
        "features": (by_feature**2).mean() / (by_feature.mean() ** 2 + 1e-24),
        "tails": (flat**2).mean() / spread**2,
        "zeros": (cells[seen] == 0).mean() + 0.02,
    }


def _findings(fitted: FactoredTable) -> dict[str, tuple[str, str]]:
    """For each statistic that applies: what it shows, and what to try."""
    more = "more components"
    if fitted.cells.counts:
        wider = "likelihood='negative-binomial'" + " with method='sampling'" * (
            fitted.method == "variational"
        )
        remedy = f"{wider}, or {more}" if fitted.likelihood == "poisson" else f"noise='feature', or {more}"
        return {
            "spread": ("the counts vary more than it allows", remedy),
            "zeros": (
                "there are more zeros than it allows",
                "NaN for the zeros that are really missing values",
            ),
            "tails": ("some cells lie far outside its noise", remedy),
        }
    robust = "likelihood='student'" if fitted.likelihood == "gaussian" else more
    stated = fitted.table.uncertainty is not None
    return {
        "tails": ("some cells lie far outside its noise", robust),
        "features": ("some features are noisier than others", "noise='feature'"),
        "level": (
            "large values are noisier than small ones",
            "larger uncertainties for them" if stated else "uncertainty=",
        ),
    }


def predictive_check(fitted: FactoredTable) -> str:
    """A sentence, if the table plainly differs from tables that are simulated from the posterior."""
    (rows, columns, block), cells, rng = fitted.block(CELLS), fitted.cells, np.random.default_rng(0)
    values, pairs = block.values / fitted.units[columns], []
    if np.isnan(values).all() or not np.isfinite(fitted.posterior.log_likelihood).all():
        return ""
    for draw in fitted.spread(DRAWS):
        mean = fitted.mean(draw, rows, columns).astype(float)
        precision = fitted.precision_for(block, fitted.group[rows], draw, columns)
        variance = cells.variance(mean, precision) + 0.5 * cells.counts  # rare counts would else rule alone
        replicated = cells.variates(rng, mean, precision) + 0 * values
        # Student noise is chosen for its outliers, so they do not count against it.
        reach = OUTLIER * variance**0.5 if fitted.likelihood == "student" else np.inf
        tables = (np.clip(each, mean - reach, mean + reach) for each in (values, replicated))
        pairs.append([_statistics(each, mean, variance) for each in tables])
    failed = []
    for name, finding in _findings(fitted).items():
        ratios = np.array([real[name] / (replicated[name] + 1e-30) for real, replicated in pairs])
        if ratios.min() > 1 and np.median(ratios) > (1.5 if name == "spread" else PLAINLY):
            failed.append(finding)
    if not failed:
        return ""
    causes, remedies = (", and ".join(dict.fromkeys(each)) for each in zip(*failed, strict=True))
    return f"The {fitted.likelihood} likelihood does not suit this table: {causes}. Try {remedies}."


def unexplained_samples(fitted: FactoredTable, table: Table, fit: np.ndarray) -> str:
    """A sentence that names the samples whose fit is poor, beyond what the noise of counts would explain."""
    seen, values = ~np.isnan(table.values), np.nan_to_num(table.values)
    fit, squares = fit * seen, (values**2).sum(axis=1) + 1e-300
    cosines = (values * fit).sum(axis=1) / np.sqrt(squares * (fit**2).sum(axis=1) + 1e-300)
    precision = max(fitted.posterior.noise_precision.mean(), LEAST_PRECISION)
    from_noise = (
        fitted.cells.variance(fit, precision).sum(axis=1) / squares if fitted.cells.counts else 0 * squares
    )
    poor = [
        row
        for row in np.argsort(cosines)
        if values[row].any() and 1 - cosines[row] ** 2 > UNEXPLAINED + 2 * from_noise[row]
    ]
    if not poor:
        return ""
    names = ", ".join(
        f"{table.samples[row] if table.samples else int(row)!r} ({cosines[row]:.2f})" for row in poor[:10]
    )
    return (
        f"The components do not explain {len(poor):,} of the samples. With the cosine of their fit, "
        "they are: "
        f"{names}{f', and {len(poor) - 10:,} more' * (len(poor) > 10)}."
    )
