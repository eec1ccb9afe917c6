"""The estimator's plots. Matplotlib is imported on first use."""

from typing import Any

import numpy as np

from bgsnmf.bayes.components import Components
from bgsnmf.support.text import plot_label
from bgsnmf.tables.fitted import Fitted, shortest_interval

MOST_BARS, MOST_TICKS = 128, 32


def components(found: Components, names: list[str], features: list | None, level: float) -> Any:
    import matplotlib.pyplot as plt

    draws = found.profiles[:, :, found.kept]
    means, (low, high), x = (
        draws.mean(axis=(0, 1)),
        shortest_interval(draws, level),
        np.arange(draws.shape[3]),
    )
    axes = plt.subplots(
        len(means), figsize=(8, 1 + 1.1 * len(means)), sharex=True, squeeze=False, layout="constrained"
    )[1][:, 0]
    for k, ax in enumerate(axes):
        if len(x) <= MOST_BARS:
            ax.bar(x, means[k], color=f"C{k}", alpha=0.7)
            ax.vlines(x, low[k], high[k], color="black", linewidth=0.8)
        else:
            ax.fill_between(x, low[k], high[k], color=f"C{k}", alpha=0.3, linewidth=0)
            ax.plot(x, means[k], color=f"C{k}", linewidth=1)
        share = found.shares[:, :, found.kept[k]].mean()
        ax.set_title(f"{plot_label(names[k])}: {share:.0%} of a sample", loc="left", fontsize="medium")
        ax.set(ylim=(0, None), xlim=(-1, len(x)))
    if features:
        ticks = x[:: -(-len(x) // MOST_TICKS)]
        axes[-1].set_xticks(
            ticks, [plot_label(str(features[k]), 16) for k in ticks], rotation=90, fontsize="small"
        )
    axes[-1].set_xlabel(f"feature (means and {level:.0%} intervals)")
    return axes


def weights(fitted: Fitted, ax: Any) -> Any:
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots(figsize=(8, 3.2), layout="constrained")[1]
    common, individual = fitted.posterior.common, fitted.posterior.individual
    shared, starts, start = common.weights.mean(axis=(0, 1))[common.kept], [], 0.0
    for group, own in enumerate(individual):
        rows = np.vstack(
            [shared[:, fitted.group == group], own.weights.mean(axis=(0, 1))[own.kept].sum(axis=0)]
        )
        rows /= rows.sum(axis=0)
        rows = rows[:, np.lexsort((-rows.max(axis=0), rows.argmax(axis=0)))]
        colours = [
            *plt.colormaps["tab20"](np.arange(len(shared)) * 2 % 20 + np.arange(len(shared)) // 10 % 2),
            "#333",
        ]
        x = start + np.arange(rows.shape[1] + 1)
        bands = ax.stackplot(x, np.hstack([rows, rows[:, -1:]]), step="post", colors=colours, linewidth=0)
        starts.append(x.mean())
        start = x[-1] + 0.01 * len(fitted.group)
    names = [*map(plot_label, fitted.names), *["the group's own"] * any(len(own.kept) for own in individual)]
    ax.legend(
        bands[: len(names)],
        names,
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        ncols=1 + len(names) // 15,
    )
    labels = [plot_label(str(label), 20) for label in fitted.groups or ["all samples"]]
    ax.set_xticks(starts, labels, rotation=90 * (sum(map(len, labels)) > 60))
    ax.set(xlim=(0, x[-1]), ylim=(0, 1), ylabel="share of the sample")
    return ax
