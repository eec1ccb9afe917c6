"""Does the model suit the data?

A posterior predictive check, and the samples that a catalogue does not explain.
"""

import numpy as np

from bgsnmf.support.terms import Terms
from bgsnmf.tables.inputs.table import Table
from bgsnmf.tables.results.fitted_table import FittedTable

CELLS, DRAWS = 200_000, 20
PLAINLY = 2.0  # times the statistic of the replicated tables. Every draw must also lie on that side.
OUTLIER = 4  # standard deviations
UNEXPLAINED = 0.1  # of a sample's square norm, beyond twice what the noise of counts leaves
MOST_NAMES = 10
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


def _findings(fitted: FittedTable, terms: Terms) -> dict[str, tuple[str, str]]:
    """For each statistic that applies: what it shows, and what to try."""
    cells = fitted.cells
    by_feature = terms.setting("noise", "feature")
    by_sampling = f" with {terms.setting('method', 'sampling')}" if fitted.is_approximate else ""
    if cells.counts:
        wider = by_feature if cells.has_noise_level else terms.setting("likelihood", "negative-binomial")
        remedy = f"{wider}{by_sampling}, or more components"
        return {
            "spread": ("the counts vary more than it allows", remedy),
            "zeros": (
                "there are more zeros than it allows",
                "NaN for the zeros that are really missing values",
            ),
            "tails": ("some cells lie far outside its noise", remedy),
        }
    robust = "more components" if cells.expects_outliers else terms.setting("likelihood", "student")
    growing = terms.setting("likelihood", "proportional") + by_sampling
    if cells.grows_with_signal:
        robust = growing = by_feature
    if fitted.table.uncertainty is not None:
        growing = "larger uncertainties for them"
    return {
        "tails": ("some cells lie far outside its noise", robust),
        "features": ("some features are noisier than others", by_feature),
        "level": ("large values are noisier than small ones", growing),
    }


def predictive_check(fitted: FittedTable, terms: Terms) -> list[str]:
    """Two notes, if the table plainly differs from tables that are simulated from the posterior."""
    rng = np.random.default_rng(0)
    block = fitted.block(CELLS)
    values = block.table.values / fitted.units[block.columns]
    pairs = []
    if np.isnan(values).all() or not np.isfinite(fitted.posterior.log_likelihood).all():
        return []
    for draw in fitted.spread(DRAWS):
        model = fitted.cell_model(block, draw)
        mean = model.mean.astype(float)
        variance = model.residual_variance
        replicated = np.where(np.isnan(values), np.nan, model.simulated(rng))
        # Student noise is chosen for its outliers, so they do not count against it.
        reach = OUTLIER * variance**0.5 if fitted.cells.expects_outliers else np.inf
        tables = (np.clip(each, mean - reach, mean + reach) for each in (values, replicated))
        pairs.append([_statistics(each, mean, variance) for each in tables])
    failed = []
    for name, finding in _findings(fitted, terms).items():
        ratios = np.array([real[name] / (replicated[name] + 1e-30) for real, replicated in pairs])
        if ratios.min() > 1 and np.median(ratios) > (1.5 if name == "spread" else PLAINLY):
            failed.append(finding)
    if not failed:
        return []
    causes, remedies = (", and ".join(dict.fromkeys(each)) for each in zip(*failed, strict=True))
    return [f"The {fitted.cells.name} likelihood does not suit this table: {causes}.", f"Try {remedies}."]


def checks_samples(fitted: FittedTable) -> bool:
    """Only with known components can a sample hold something that the fit had no way to learn."""
    return bool(fitted.known) and not fitted.is_approximate


def unexplained_samples(fitted: FittedTable, table: Table, fit: np.ndarray) -> list[str]:
    """A note that names the samples whose fit is poor, beyond what the noise of counts would explain."""
    values = np.nan_to_num(table.values)
    fit = fit * ~np.isnan(table.values)
    squares = (values**2).sum(axis=1) + 1e-300
    cosines = (values * fit).sum(axis=1) / np.sqrt(squares * (fit**2).sum(axis=1) + 1e-300)
    allowed = np.full(len(values), UNEXPLAINED)
    if fitted.cells.counts:
        precision = max(fitted.posterior.noise_precision.mean(), LEAST_PRECISION)
        allowed += 2 * fitted.cells.variance(fit, precision).sum(axis=1) / squares
    is_poor = values.any(axis=1) & (1 - cosines**2 > allowed)
    poor = [row for row in np.argsort(cosines) if is_poor[row]]
    if not poor:
        return []
    labels = table.row_labels
    names = [f"{labels[row]!r} ({cosines[row]:.2f})" for row in poor[:MOST_NAMES]]
    if len(poor) > MOST_NAMES:
        names.append(f"and {len(poor) - MOST_NAMES:,} more")
    return [
        f"The components do not explain {len(poor):,} of the samples. "
        f"With the cosine of their fit, they are: {', '.join(names)}."
    ]
