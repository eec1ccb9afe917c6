"""The effects of covariates on the common components, in the user's units.

A weight's prior is scaled by its sample's size, so the model's own effects are on shares. An amount is a
share times a size, so the effect on it adds the effect on the sizes.
"""

from typing import Any

import numpy as np

from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.support.text import plot_label
from bgsnmf.tables.inputs.covariates import Covariates, within_groups
from bgsnmf.tables.results.fitted_table import FittedTable

MEASURES = AMOUNT, SHARE = "amount", "share"
MOST_PANELS, PANELS_IN_A_ROW = 12, 3


def _on_sizes(fitted: FittedTable, standardised: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
    """(chain, draw, covariate): exact draws from a linear regression of the log sizes, under a flat prior."""
    group, rng = fitted.group[is_fitted], np.random.default_rng(0)
    log_sizes = np.log(fitted.size_rule.sizes(fitted.table.values)[is_fitted])
    centred = within_groups(log_sizes[:, None], group)[:, 0]
    covariance = np.linalg.inv(standardised.T @ standardised)
    best = covariance @ standardised.T @ centred
    freedom = len(group) - len(np.unique(group)) - len(best)
    variances = ((centred - standardised @ best) ** 2).sum() / rng.chisquare(freedom, (*fitted.size, 1))
    return best + np.sqrt(variances) * rng.multivariate_normal(0 * best, covariance, fitted.size)


def effect_draws(fitted: FittedTable, on: str) -> np.ndarray:
    """(chain, draw, component, covariate), for the common components that stayed on."""
    checks.choice("on", on, MEASURES)
    common, is_fitted = fitted.posterior.common, fitted.is_fitted
    if fitted.covariates is None or common.effects is None:
        raise InputError("the fit has no effects, as it had no covariates; call fit(X, covariates=frame)")
    covariates = Covariates(fitted.covariates.values[is_fitted], fitted.covariates.names)
    draws, group = common.effects[:, :, common.kept], fitted.group[is_fitted]
    if on == AMOUNT:
        draws = draws + _on_sizes(fitted, covariates.standardised(group), is_fitted)[:, :, None]
    return draws / covariates.spreads(group)


def effects_table(fitted: FittedTable, level: float, on: str) -> Any:
    import pandas

    draws = effect_draws(fitted, on)
    assert fitted.covariates
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
    figures = {
        "estimate": draws.mean(axis=(0, 1)),
        "low": low,
        "high": high,
        "probability": (draws > 0).mean(axis=(0, 1)),
    }
    labels = pandas.MultiIndex.from_product([fitted.names, fitted.covariates.names])
    frame = pandas.DataFrame({name: x.ravel() for name, x in figures.items()}, labels)
    return frame.rename_axis(["component", "covariate"]).reset_index()


def figure_size(fitted: FittedTable) -> tuple[float, float]:
    panels = min(len(fitted.covariates.names) if fitted.covariates else 1, MOST_PANELS)
    return 8, -(-panels // PANELS_IN_A_ROW) * (1.1 + 0.25 * len(fitted.names))


def draw_effects(figure: Any, effects: Any, level: float, on: str) -> np.ndarray:
    """An axes for each of the first covariates, which have their own units. It draws `effects_table`."""
    panels = list(effects.groupby("covariate", sort=False))[:MOST_PANELS]
    columns = min(len(panels), PANELS_IN_A_ROW)
    axes = figure.subplots(-(-len(panels) // columns), columns, sharey=True, squeeze=False).ravel()
    for ax, (name, rows) in zip(axes, panels, strict=False):
        places = np.arange(len(rows))
        colours = np.where((rows["low"] > 0) | (rows["high"] < 0), "C3", "grey")
        ax.axvline(0, color="black", linewidth=0.6)
        ax.hlines(places, rows["low"], rows["high"], colours)
        ax.scatter(rows["estimate"], places, 16, colours)
        ax.set_yticks(places, [plot_label(each, 32) for each in rows["component"]])
        ax.set_title(plot_label(name, 32), fontsize="medium")
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.locator_params("x", nbins=5)
    for ax in axes[len(panels) :]:
        ax.remove()
    label = f"log of the factor on the {on}, for one unit (means and {level:.0%} intervals)"
    figure.supxlabel(label, fontsize="medium")
    return axes[: len(panels)]
