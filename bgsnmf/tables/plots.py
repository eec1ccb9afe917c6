"""The estimator's plots. Matplotlib is imported on first use."""

from typing import Any

import numpy as np

from bgsnmf.bayes.reading.components import Components
from bgsnmf.support.text import plot_label
from bgsnmf.tables.files.mutation_types import SUBSTITUTIONS, substitution_types
from bgsnmf.tables.fitted import FactoredTable, shortest_interval
from bgsnmf.tables.solving import sample_weights, solutions

MOST_BARS, MOST_TICKS, MOST_COLUMNS = 128, 32, 1_500
SUBSTITUTION_COLOURS = (
    "#03bcee",
    "#010101",
    "#e32926",
    "#cac9c9",
    "#a1ce63",
    "#ebc6c4",
)  # as COSMIC draws them
SURE = 0.9  # a component that is called with a lower presence is doubtful


def _mutation_bars(ax: Any, types: list[str], mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Sorted by substitution, and then by the bases around it."""
    order = sorted(range(len(types)), key=lambda k: (types[k][2:5], types[k]))
    kinds, x = np.array([SUBSTITUTIONS.index(types[k][2:5]) for k in order]), np.arange(len(order))
    ax.bar(x, mean[order], color=np.array(SUBSTITUTION_COLOURS)[kinds])
    ax.vlines(x, low[order], high[order], color="#666", linewidth=0.8)
    ax.set_xticks(
        x, [types[k][::2][:2] + types[k][-1] for k in order], rotation=90, fontsize=5, family="monospace"
    )
    for kind in np.unique(kinds) if ax.get_subplotspec().is_first_row() else ():
        place = x[kinds == kind].mean(), 0.97
        ax.text(
            *place,
            SUBSTITUTIONS[kind],
            transform=ax.get_xaxis_transform(),
            ha="center",
            va="top",
            fontsize="small",
        )


def draw_component(
    ax: Any, features: list | None, mean: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str
) -> None:
    x = np.arange(len(mean))
    ax.set(xlim=(-1, len(x)), ylim=(0, 1.15 * max(high.max(), mean.max())))
    if types := substitution_types(features):
        _mutation_bars(ax, types, mean, low, high)
        return
    if len(x) <= MOST_BARS:
        ax.bar(x, mean, color=colour, alpha=0.7)
        ax.vlines(x, low, high, color="black", linewidth=0.8)
    else:
        ax.fill_between(x, low, high, color=colour, alpha=0.3, linewidth=0)
        ax.plot(x, mean, color=colour, linewidth=1)
    if features:
        ticks = x[:: -(-len(x) // MOST_TICKS)]
        ax.set_xticks(ticks, [plot_label(str(features[k]), 16) for k in ticks], rotation=90, fontsize="small")


def components(fitted: FactoredTable, found: Components, names: list[str], level: float) -> Any:
    import matplotlib.pyplot as plt

    means, (low, high) = fitted.mean_profiles(found), shortest_interval(fitted.profiles(found), level)
    size = 8, 1 + 1.1 * len(means)
    axes = plt.subplots(len(means), figsize=size, sharex=True, squeeze=False, layout="constrained")[1][:, 0]
    for k, ax in enumerate(axes):
        draw_component(ax, fitted.table.features, means[k], low[k], high[k], f"C{k}")
        share = found.shares[:, :, found.kept[k]].mean()
        ax.set_title(f"{plot_label(names[k])}: {share:.0%} of a sample", loc="left", fontsize="medium")
    axes[-1].set_xlabel(f"feature (means and {level:.0%} intervals)")
    return axes


def _common_weights(fitted: FactoredTable) -> tuple[np.ndarray, np.ndarray]:
    """(component, sample): the weights, and which of them are doubtful."""
    common = fitted.posterior.common
    if fitted.presence == "table":
        weights = common.weights.mean(axis=(0, 1))[common.kept]
        return weights, np.zeros(weights.shape, bool)
    found = sample_weights(fitted, list(solutions(fitted, fitted.table, fitted.group)))
    weights, presence = (each.T[: len(common.kept)] for each in (found.weights, found.presence))
    return weights / fitted.units.mean(), (weights > 0) & (presence < SURE)


def weights(fitted: FactoredTable, ax: Any) -> Any:
    """Of a large table, evenly spaced samples of the sorted ones are drawn."""
    import matplotlib
    from matplotlib.patches import Patch

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, 3.2), layout="constrained")[1]
    (shared, doubtful), individual, step = (
        _common_weights(fitted),
        fitted.posterior.individual,
        -(-len(fitted.group) // MOST_COLUMNS),
    )
    places, palette = (
        np.arange(len(shared)),
        np.vstack([matplotlib.colormaps[name](np.arange(20)) for name in ("tab20", "tab20b")]),
    )
    colours = [*palette[places * 2 % 20 + places // 10 % 2 + places // 20 % 2 * 20], "#333"]
    centres, start = [], 0.0
    for group, own in enumerate(individual):
        rows = np.vstack(
            [shared[:, fitted.group == group], own.weights.mean(axis=(0, 1))[own.kept].sum(axis=0)]
        )
        rows /= rows.sum(axis=0) + 1e-30
        order = np.lexsort((-rows.max(axis=0), rows.argmax(axis=0)))[::step]
        x, columns = start + np.arange(len(order) + 1), np.append(order, order[-1])
        ax.stackplot(x, rows[:, columns], step="post", colors=colours, linewidth=0)
        tops, marks = (
            np.cumsum(rows[:, order], axis=0),
            np.nonzero(doubtful[:, fitted.group == group][:, order]),
        )
        heights = rows[:, order][marks]
        ax.bar(
            x[marks[1]],
            heights,
            1,
            tops[marks] - heights,
            align="edge",
            fill=False,
            hatch="//////",
            linewidth=0,
        )
        centres.append(x.mean())
        start = x[-1] + 0.01 * len(fitted.group) / step
    legend = [
        Patch(color=colour, label=plot_label(name))
        for colour, name in zip(colours, fitted.names, strict=False)
    ]
    legend += [Patch(color=colours[-1], label="the group's own")] * any(len(own.kept) for own in individual)
    legend += [Patch(fill=False, hatch="//////", label=f"presence under {SURE}")] * bool(doubtful.any())
    ax.legend(
        handles=legend,
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        ncols=1 + len(legend) // 15,
    )
    labels = [plot_label(str(label), 20) for label in fitted.groups or ["all samples"]]
    if not fitted.groups and fitted.table.samples and len(order) <= MOST_TICKS:
        centres, labels = list(x[:-1] + 0.5), [plot_label(str(fitted.table.samples[k]), 16) for k in order]
    ax.set_xticks(centres, labels, rotation=90 * (sum(map(len, labels)) > 60))
    ax.set(xlim=(0, x[-1]), ylim=(0, 1), ylabel="share of the sample")
    return ax
