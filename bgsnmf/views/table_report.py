"""The report of a table's fit: one page that works offline."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.bayes.reading.components import Components
from bgsnmf.tables.results import plots
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tasks.factor.outputs import LEVEL, TableResult
from bgsnmf.tasks.releases import Record
from bgsnmf.views import media
from bgsnmf.views.pages import templates

LEADING = 8  # features that are named for each component
MANY_FEATURES = 300  # of more that have names, only the leading ones are drawn
MOST_PICTURES = 40
RESIDUAL_CELLS = 20_000
WIDE = 8.0, 1.9  # inches


class Shown(NamedTuple):
    name: str
    share: float
    stability: float
    leading: list[str]
    picture: str | None


def _by_prominence(component: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return np.argsort(-component * np.log((component + 1e-12) / usual) - 1e-9 * component)


def leading_features(component: np.ndarray, usual: np.ndarray) -> list[int]:
    """Those that are large, and larger than in the table as a whole. If none is larger, the largest."""
    first = _by_prominence(component, usual)[:LEADING]
    return [n for n in first if component[n] > usual[n]] or list(first)


def _drawn_features(labels: list | None, mean: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """All of a spectrum or of a few features, and else the leading ones."""
    is_spectrum = not labels or all(
        str(each).lstrip("-").replace(".", "", 1).isdigit() for each in labels[:50]
    )
    if is_spectrum or len(mean) <= MANY_FEATURES:
        return np.arange(len(mean))
    return _by_prominence(mean, usual)[: plots.MOST_TICKS]


def _shown(fitted: FittedTable, found: Components, names: list[str], usual: np.ndarray) -> list[Shown]:
    means = fitted.mean_profiles(found)
    low, high = fitted.profile_interval(found, LEVEL)
    labels, shown = fitted.table.features, []
    for k, (name, mean) in enumerate(zip(names, means, strict=True)):
        at = _drawn_features(labels, mean, usual)
        features = labels and [labels[n] for n in at]
        draw = partial(
            plots.draw_component,
            features=features,
            mean=mean[at],
            low=low[k, at],
            high=high[k, at],
            colour=f"C{k}",
        )
        picture = media.picture(draw, WIDE).uri if k < MOST_PICTURES else None
        leading = [str(labels[n] if labels else n) for n in leading_features(mean, usual)]
        share = found.shares[:, :, found.kept[k]].mean()
        shown.append(Shown(name, share, found.stability[k], leading, picture))
    return shown


def _residuals(fitted: FittedTable) -> tuple[np.ndarray, np.ndarray]:
    """The fit of some cells, and their residuals in standard deviations of the noise."""
    rows, columns, block = fitted.block(RESIDUAL_CELLS)
    mean = np.mean([fitted.mean(draw, rows, columns) for draw in fitted.spread(20)], axis=0)
    variance = fitted.cells.variance(mean, fitted.precision_for(block, fitted.group[rows], None, columns))
    seen = ~np.isnan(block.values)
    residuals = (block.values / fitted.units[columns] - mean) / np.sqrt(variance)
    return (mean * fitted.units[columns])[seen], residuals[seen]


def _draw_residuals(fit: np.ndarray, residuals: np.ndarray, ax: Any) -> None:
    ax.scatter(
        np.maximum(fit, 1e-6 * fit.max(initial=1e-30)),
        residuals,
        s=4,
        alpha=0.35,
        linewidths=0,
        rasterized=True,
    )
    ax.axhspan(-2, 2, color="grey", alpha=0.15, linewidth=0)
    ax.set_yscale("symlog", linthresh=4, linscale=2)
    ticks = [
        tick
        for tick in (-100, -10, -4, -2, 0, 2, 4, 10, 100)
        if abs(tick) <= max(np.abs(residuals).max(initial=0), 4)
    ]
    ax.set(
        xscale="log",
        xlabel="fitted value",
        ylabel="residual, in standard deviations",
        yticks=ticks,
        yticklabels=ticks,
    )


def table_values(record: Record, result: TableResult) -> dict[str, Any]:
    """What the template `table_fit.html` shows."""
    fitted, names = result.fitted, iter(result.fitted.individual_names)
    common = fitted.posterior.common
    usual = common.shares.mean(axis=(0, 1))[common.kept] @ fitted.mean_profiles(common) + 1e-12
    components = _shown(fitted, common, fitted.names, usual / usual.sum())
    for own in fitted.posterior.individual:
        components += _shown(fitted, own, [next(names) for _ in own.kept], usual / usual.sum())
    return {
        "record": record,
        "components": components,
        "weights": media.picture(partial(plots.weights, fitted, result.weights), (8.0, 3.4)).uri,
        "residuals": media.picture(partial(_draw_residuals, *_residuals(fitted)), (8.0, 3.0)).uri,
    }


def table_page(values: dict[str, Any]) -> str:
    return (
        templates()
        .get_template("table_report.html")
        .render(title=Path(values["record"]["input"]["path"]).name, **values)
    )


def table_report(folder: Path, record: Record, result: TableResult) -> str:
    return table_page(table_values(record, result))
