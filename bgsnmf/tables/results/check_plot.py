"""A posterior predictive check that can be read: the table beside tables that are simulated from its fit."""

from typing import Any

import numpy as np

from bgsnmf.tables.results.fitted_table import FittedTable

SIZE = 9.0, 3.0  # inches
CELLS, DRAWS = 50_000, 40
SHARES = 1 / (1 + np.exp(-np.linspace(-6, 6, 60)))  # of the cells, at which their quantiles are compared


def _curves(cells: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
    """The cells' quantiles, and the sorted misfits of the samples and of the features. NaN is missing."""
    squares = np.ma.masked_invalid((cells - mean) ** 2 / variance)
    misfits = (np.sort(np.sqrt(squares.mean(axis=axis).compressed())) for axis in (1, 0))
    return [np.nanquantile(cells, SHARES), *misfits]


def _real_and_simulated(fitted: FittedTable) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each curve, (draw, point) of the table and of the simulations. Both meet the same draws."""
    rng = np.random.default_rng(0)
    block = fitted.block(CELLS)
    values, units = block.table.values, fitted.units[block.columns]
    real, simulated = [], []
    for draw in fitted.spread(DRAWS):
        model = fitted.cell_model(block, draw)
        moments = model.mean * units, model.residual_variance * units**2
        real.append(_curves(values, *moments))
        simulated.append(_curves(np.where(np.isnan(values), np.nan, model.simulated(rng) * units), *moments))
    return [(np.array([x[n] for x in real]), np.array([x[n] for x in simulated])) for n in range(3)]


def draw_check(figure: Any, fitted: FittedTable) -> np.ndarray:
    axes = figure.subplots(1, 3)
    for ax, (real, simulated) in zip(axes, _real_and_simulated(fitted), strict=True):
        places = SHARES if ax is axes[0] else np.arange(1, real.shape[1] + 1)
        band = np.quantile(simulated, [0.05, 0.95], axis=0)
        ax.fill_between(places, *band, color="C0", alpha=0.4, label="90 % of the simulations")
        ax.plot(places, np.median(real, axis=0), ".", color="black", markersize=3, label="the table")
    sizes = np.abs(axes[0].lines[0].get_ydata())
    linear_up_to = 10 ** np.floor(np.log10(np.median(sizes[sizes > 0]))) if sizes.any() else 1
    axes[0].set_yscale("symlog", linthresh=linear_up_to)
    axes[0].set(xscale="logit", xlabel="share of the cells that are smaller", ylabel="value of a cell")
    axes[0].set_xticks([0.01, 0.1, 0.5, 0.9, 0.99], ["1 %", "10 %", "50 %", "90 %", "99 %"])
    axes[0].minorticks_off()
    axes[0].legend(frameon=False, fontsize="small", loc="upper left")
    for ax, name in zip(axes[1:], ("samples", "features"), strict=True):
        ax.set(
            xlabel=f"{name}, the best fitted first", ylabel="misfit, in standard deviations", ylim=(0, None)
        )
    return axes
