"""A picture of a fit's answers side by side: a column for each, and a row for each component of the best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from bgsnmf.bayes.reading.components import cosines
from bgsnmf.support.text import plot_label
from bgsnmf.tables.results import plots
from bgsnmf.tables.results.answers import each_answer
from bgsnmf.tables.results.fitted_table import FittedTable

MOST_ANSWERS, MOST_ROWS = 4, 24
ROW_HEIGHT = 0.75  # inches


class _Panel(NamedTuple):
    profile: np.ndarray
    title: str


def _column(best: np.ndarray, profiles: np.ndarray) -> dict[int, _Panel]:
    """By row. The components that are left over follow those of the best answer."""
    alike = cosines(best, profiles)
    rows, own = linear_sum_assignment(alike, maximize=True)
    column = {
        row: _Panel(profiles[k], f"cosine {alike[row, k]:.2f}") for row, k in zip(rows, own, strict=True)
    }
    left_over = np.delete(profiles, own, axis=0)
    return column | {row: _Panel(each, "not in answer 0") for row, each in enumerate(left_over, len(best))}


def side_by_side(fitted: FittedTable, names: list[str], width: float) -> tuple[Callable, tuple[float, float]]:
    """What draws the picture in place of an axes, and its size."""
    best, *others = (each.all_mean_profiles() for each in each_answer(fitted)[:MOST_ANSWERS])
    columns = [dict(enumerate(map(_Panel, best, names))), *(_column(best, each) for each in others)]
    rows = min(max(max(column) for column in columns) + 1, MOST_ROWS)

    def draw(ax: Any) -> None:
        figure = ax.figure
        ax.remove()
        axes = figure.subplots(rows, len(columns), squeeze=False, sharey="row")
        for (row, number), panel in np.ndenumerate(axes):
            if shown := columns[number].get(row):
                plots.draw_outline(panel, fitted.table.features, shown.profile, f"C{row}")
                panel.set_title(plot_label(shown.title), loc="left", fontsize="x-small", pad=2)
                panel.set_ylim(0, 1.05 * max(each[row].profile.max() for each in columns if row in each))
            else:
                panel.set_axis_off()
        for number, panel in enumerate(axes[0]):
            panel.annotate(
                f"answer {number}", (0.5, 1), (0, 14), "axes fraction", "offset points", ha="center"
            )

    return draw, (width, 0.5 + ROW_HEIGHT * rows)
