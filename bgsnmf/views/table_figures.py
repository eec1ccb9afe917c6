"""The plots of a table's fit, for its report and as files."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.support import checks
from bgsnmf.support.text import plot_label
from bgsnmf.tables.inputs.files.cell_numbers import is_number
from bgsnmf.tables.results import check_plot, effects, plots
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tasks.factor.outputs import LEVEL, TableResult
from bgsnmf.tasks.releases import Record
from bgsnmf.views import media
from bgsnmf.views.table_answers import side_by_side

FORMATS = "svg", "pdf", "png"
NAMES = "components", "weights", "amounts", "residuals", "check", "answers"
MANY_FEATURES = 300  # of more that have names, only the leading ones are drawn
MOST_PANELS = 40
RESIDUAL_CELLS = 20_000
WIDTH, PANEL_HEIGHT = 8.0, 1.9  # inches


class Plot(NamedTuple):
    draw: Callable[..., Any]  # on the axes `ax`
    size: tuple[float, float]


def learnt_matches(record: Record, fitted: FittedTable) -> list[dict[str, Any]]:
    """A known component needs no match."""
    known = set(map(str, fitted.known))
    return [row for row in record["matches"] or () if row["component"] not in known]


def titles(record: Record, fitted: FittedTable) -> list[str]:
    """The name of each common and each individual component, with its nearest match."""
    nearest = {
        row["component"]: f" ({row['nearest']}, cosine {row['cosine']:.2f})"
        for row in learnt_matches(record, fitted)
    }
    return [name + nearest.get(name, "") for name in fitted.names + fitted.individual_names]


def usual_profile(fitted: FittedTable) -> np.ndarray:
    """That of the table as a whole."""
    common = fitted.posterior.common
    usual = common.shares.mean(axis=(0, 1))[common.kept] @ fitted.mean_profiles(common) + 1e-12
    return usual / usual.sum()


def by_prominence(component: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return np.argsort(-component * np.log((component + 1e-12) / usual) - 1e-9 * component)


def _drawn_features(labels: list | None, mean: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """All of a spectrum or of a few features, and else the leading ones."""
    is_spectrum = not labels or all(is_number(str(each)) for each in labels[:50])
    if is_spectrum or len(mean) <= MANY_FEATURES:
        return np.arange(len(mean))
    return by_prominence(mean, usual)[: plots.MOST_TICKS]


def component_plots(fitted: FittedTable) -> list[Plot]:
    """Of the first so many components, the individual ones too."""
    labels = fitted.table.features
    usual = usual_profile(fitted)
    found = []
    lows, highs = fitted.all_profile_intervals(LEVEL, bagged=bool(fitted.resamples))
    for k, mean in enumerate(fitted.all_mean_profiles()[:MOST_PANELS]):
        at = _drawn_features(labels, mean, usual)
        figures = {"mean": mean[at], "low": lows[k, at], "high": highs[k, at]}
        draw = partial(
            plots.draw_component, features=labels and [labels[n] for n in at], colour=f"C{k}", **figures
        )
        found.append(Plot(draw, (WIDTH, PANEL_HEIGHT)))
    return found


def _emptied(ax: Any) -> Any:
    """Its figure, without it."""
    figure = ax.figure
    ax.remove()
    return figure


def _panels(ax: Any, count: int, **options: Any) -> np.ndarray:
    """So many axes, one above the other, in the place of one."""
    return _emptied(ax).subplots(count, squeeze=False, **options)[:, 0]


def _all_components(fitted: FittedTable, names: list[str]) -> Plot:
    each = component_plots(fitted)

    def draw(ax: Any) -> None:
        for panel, plot, name in zip(_panels(ax, len(each)), each, names, strict=False):
            plot.draw(ax=panel)
            panel.set_title(plot_label(name), loc="left", fontsize="medium")
        panel.set_xlabel(plots.feature_label(LEVEL, bool(fitted.resamples)))

    return Plot(draw, (WIDTH, 0.3 + PANEL_HEIGHT * len(each)))


def _draw_residuals(fitted: FittedTable, ax: Any) -> None:
    """Of some cells, in standard deviations of the noise."""
    rows, columns, block = fitted.block(RESIDUAL_CELLS)
    mean = np.mean([fitted.mean(draw, rows, columns) for draw in fitted.spread(20)], axis=0)
    precision = fitted.precision_for(block, fitted.group[rows], None, columns)
    variance = fitted.cells_at().variance(mean, precision)
    seen = ~np.isnan(block.values)
    residuals = ((block.values / fitted.units[columns] - mean) / np.sqrt(variance))[seen]
    fit = (mean * fitted.units[columns])[seen]
    fit = np.maximum(fit, 1e-6 * fit.max(initial=1e-30))
    ax.scatter(fit, residuals, s=4, alpha=0.35, linewidths=0, rasterized=True)
    ax.axhspan(-2, 2, color="grey", alpha=0.15, linewidth=0)
    ax.set_yscale("symlog", linthresh=4, linscale=2)
    reach = max(np.abs(residuals).max(initial=0), 4)
    ticks = [tick for tick in (-100, -10, -4, -2, 0, 2, 4, 10, 100) if abs(tick) <= reach]
    ax.set(xscale="log", xlabel="fitted value", ylabel="residual, in standard deviations")
    ax.set(yticks=ticks, yticklabels=ticks)


def table_plots(record: Record, result: TableResult) -> dict[str, Plot]:
    """By their NAMES, and "effects", which only a fit with covariates can draw."""
    fitted, names = result.fitted, titles(record, result.fitted)
    count = min(len(fitted.names), MOST_PANELS)

    def draw_amounts(ax: Any) -> None:
        plots.draw_amounts(_panels(ax, count, sharex=True), fitted, result.weights, names, LEVEL)

    def draw_effects(ax: Any) -> None:
        found = effects.effects_table(fitted, LEVEL, effects.AMOUNT)
        effects.draw_effects(_emptied(ax), found, LEVEL, effects.AMOUNT)

    return {
        "effects": Plot(draw_effects, effects.figure_size(fitted)),
        "check": Plot(lambda ax: check_plot.draw_check(_emptied(ax), fitted), check_plot.SIZE),
        "components": _all_components(fitted, names),
        "weights": Plot(partial(plots.weights, fitted, result.weights, names=names), (WIDTH, 3.4)),
        "amounts": Plot(draw_amounts, plots.size_of_panels(count)),
        "residuals": Plot(partial(_draw_residuals, fitted), (WIDTH, 3.0)),
        "answers": Plot(*side_by_side(fitted, names, WIDTH)),
    }


@dataclass(frozen=True)
class FigureFiles:
    """Writes each plot into a result's folder."""

    format: str

    def __post_init__(self) -> None:
        checks.choice("--figures", self.format, FORMATS)

    def files(self, has_effects: bool) -> list[str]:
        return [f"figures/{name}.{self.format}" for name in (*NAMES, *["effects"] * has_effects)]

    def write(self, folder: Path, record: Record, result: TableResult) -> None:
        (folder / "figures").mkdir()
        found = table_plots(record, result)
        for file in self.files(bool(result.fitted.covariates)):
            media.save(*found[Path(file).stem], folder / file, format=self.format)
