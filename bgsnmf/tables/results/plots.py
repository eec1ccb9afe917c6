"""The estimator's plots. Matplotlib is imported on first use."""

from typing import Any

import numpy as np

from bgsnmf.bayes.reading.components import Components
from bgsnmf.support.text import plot_label
from bgsnmf.tables.inputs.files.mutation_types import SUBSTITUTIONS, substitution_types
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.sample_weights import SampleWeights

MOST_BARS, MOST_TICKS, MOST_COLUMNS = 128, 32, 1_500
# As COSMIC draws them.
SUBSTITUTION_COLOURS = "#03bcee", "#010101", "#e32926", "#cac9c9", "#a1ce63", "#ebc6c4"
HATCH = "//////"
SURE = 0.9  # a component that is called with a lower presence is doubtful


def _by_substitution(types: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The order by substitution and then by the bases around it, and each substitution's number in it."""
    order = sorted(range(len(types)), key=lambda k: (types[k][2:5], types[k]))
    return np.array(order), np.array([SUBSTITUTIONS.index(types[k][2:5]) for k in order])


def _mutation_bars(ax: Any, types: list[str], mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    order, kinds = _by_substitution(types)
    x = np.arange(len(order))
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


def size_of_panels(count: int) -> tuple[float, float]:
    return 8, 1 + 1.1 * count


def new_figure(size: tuple[float, float]) -> Any:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def new_panels(count: int) -> Any:
    """So many axes, one above the other."""
    return new_figure(size_of_panels(count)).subplots(count, sharex=True, squeeze=False)[:, 0]


def draw_outline(ax: Any, features: list | None, mean: np.ndarray, colour: str) -> None:
    """A small picture of a component, without labels or intervals."""
    order, colours = np.arange(len(mean)), [colour]
    if types := substitution_types(features):
        order, kinds = _by_substitution(types)
        colours = [SUBSTITUTION_COLOURS[kind] for kind in kinds]
    ax.vlines(
        np.arange(len(mean)), 0, mean[order], colors=colours, linewidth=np.clip(120 / len(mean), 0.5, 6)
    )
    ax.set(xticks=[], yticks=[], xlim=(-1, len(mean)))


def feature_label(level: float, bagged: bool) -> str:
    return f"feature (means and {level:.0%} {'bagged' if bagged else 'posterior'} intervals)"


def components(fitted: FittedTable, found: Components, names: list[str], level: float, bagged: bool) -> Any:
    means = fitted.mean_profiles(found)
    low, high = fitted.profile_interval(found, level, bagged)
    axes = new_panels(len(means))
    for k, ax in enumerate(axes):
        draw_component(ax, fitted.table.features, means[k], low[k], high[k], f"C{k}")
        share = found.shares[:, :, found.kept[k]].mean()
        ax.set_title(f"{plot_label(names[k])}: {share:.0%} of a sample", loc="left", fontsize="medium")
    axes[-1].set_xlabel(feature_label(level, bagged))
    return axes


def _colours(count: int) -> list[Any]:
    """One for each common component, and a last one for the groups' own."""
    import matplotlib

    places = np.arange(count)
    palette = np.vstack([matplotlib.colormaps[name](np.arange(20)) for name in ("tab20", "tab20b")])
    return [*palette[places * 2 % 20 + places // 10 % 2 + places // 20 % 2 * 20], "#333"]


def _stacked_shares(
    ax: Any, x: np.ndarray, shares: np.ndarray, doubtful: np.ndarray, colours: list[Any]
) -> None:
    """`shares` is (component, sample), and `x` holds the edges of the samples."""
    ax.stackplot(x, np.hstack([shares, shares[:, -1:]]), step="post", colors=colours, linewidth=0)
    marks = np.nonzero(doubtful)
    bottoms = (np.cumsum(shares, axis=0) - shares)[marks]
    ax.bar(x[marks[1]], shares[marks], 1, bottoms, align="edge", fill=False, hatch=HATCH, linewidth=0)


def _legend(ax: Any, fitted: FittedTable, names: list[str], colours: list[Any], has_doubt: bool) -> None:
    from matplotlib.patches import Patch

    handles = [
        Patch(color=colour, label=plot_label(name))
        for colour, name in zip(colours, names[: len(fitted.names)], strict=False)
    ]
    if fitted.individual_names:
        handles.append(Patch(color=colours[-1], label="the group's own"))
    if has_doubt:
        handles.append(Patch(fill=False, hatch=HATCH, label=f"presence under {SURE}"))
    columns = 1 + len(handles) // 15
    ax.legend(
        handles=handles,
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        ncols=columns,
    )


def weights(fitted: FittedTable, found: SampleWeights, ax: Any, names: list[str] | None = None) -> Any:
    """`found` is of the fitted samples. Of a large table, only every so many are drawn, once sorted."""
    if ax is None:
        ax = new_figure((8, 3.2)).subplots()
    count = len(fitted.names)
    common, colours = found.weights.T[:count], _colours(count)
    doubtful = (common > 0) & (found.presence.T[:count] < SURE) & fitted.presence.has_spikes
    step = -(-len(fitted.group) // MOST_COLUMNS)
    centres, start = [], 0.0
    for group, own in enumerate(fitted.posterior.individual):
        members = fitted.group == group
        shares = np.vstack([common[:, members], fitted.weights(own, own.kept).mean(axis=(0, 1)).sum(axis=0)])
        shares /= shares.sum(axis=0) + 1e-30
        order = np.lexsort((-shares.max(axis=0), shares.argmax(axis=0)))[::step]
        x = start + np.arange(len(order) + 1)
        _stacked_shares(ax, x, shares[:, order], doubtful[:, members][:, order], colours)
        centres.append(x.mean())
        start = x[-1] + 0.01 * len(fitted.group) / step
    _legend(ax, fitted, names or fitted.names, colours, bool(doubtful.any()))
    labels = [plot_label(str(label), 20) for label in fitted.groups or ["all samples"]]
    if not fitted.groups and fitted.table.samples and len(order) <= MOST_TICKS:
        centres = list(x[:-1] + 0.5)
        labels = [plot_label(str(fitted.table.samples[k]), 16) for k in order]
    ax.set_xticks(centres, labels, rotation=90 if sum(map(len, labels)) > 60 else 0)
    ax.set(xlim=(0, x[-1]), ylim=(0, 1), ylabel="share of the sample")
    return ax


def draw_amounts(axes: Any, fitted: FittedTable, found: SampleWeights, names: list[str], level: float) -> Any:
    """An axes for each component. The samples go group by group, and within a group the largest first."""
    order = np.lexsort((-found.weights.sum(axis=1), fitted.group))[:: -(-len(fitted.group) // MOST_COLUMNS)]
    x, group = np.arange(len(order)), fitted.group[order]
    for k, (ax, colour) in enumerate(zip(axes, _colours(len(fitted.names)), strict=False)):
        ax.vlines(x, found.low[order, k], found.high[order, k], color=colour, linewidth=1)
        ax.plot(x, found.weights[order, k], ".", color=colour, markersize=4 if len(x) < MOST_BARS else 2)
        ax.set_title(plot_label(names[k]), loc="left", fontsize="medium")
        ax.set(xlim=(-1, len(x)), ylim=(0, None))
        for edge in np.flatnonzero(np.diff(group)):
            ax.axvline(edge + 0.5, color="grey", linewidth=0.5)
    if fitted.groups:
        ticks = {x[group == number].mean(): fitted.groups[number] for number in np.unique(group)}
    else:
        ticks = {
            place: fitted.table.row_labels[row] for place, row in enumerate(order) if len(x) <= MOST_TICKS
        }
    labels = [plot_label(str(label), 16) for label in ticks.values()]
    axes[-1].set_xticks(list(ticks), labels, rotation=90 if sum(map(len, labels)) > 60 else 0)
    axes[-1].set_xlabel(f"samples, the largest first (weights and {level:.0%} posterior intervals)")
    return axes
