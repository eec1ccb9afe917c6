"""The plots behind `Separation`'s methods. Matplotlib is imported on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bgsnmf.song.grid import WINDOW_MS
from bgsnmf.song.kit.model import PIECES
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.support.text import plot_label
from bgsnmf.tasks.findings import Map, Subspace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (5.4, 2.7)  # inches
RANGE_DB = 70
COLUMNS = 1200  # more than a screen shows
PLOT_WINDOW_MS = 64
LOWEST_HZ = 30
SPAN_SECONDS = 30  # of audio analysed at once
MOST_BARS = 24


def _axes(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set_title(plot_label(title), loc="left", fontsize="medium")
    ax.set(xlabel=x, ylabel=y)
    return ax


def _hertz(ax: Axes, side: str, top: float) -> None:
    ticks = [hz for hz in (100, 300, 1000, 3000, 10_000, 30_000) if hz <= top]
    ax.set(**{f"{side}scale": "log"})
    ax.set(**{f"{side}ticks": ticks, f"{side}ticklabels": [f"{hz:,}" for hz in ticks]})
    ax.set(**{f"{side}lim": (LOWEST_HZ, top)})
    ax.minorticks_off()


def _image(
    ax: Axes, values: np.ndarray, rows: np.ndarray, times: np.ndarray, label: str, **style: Any
) -> None:
    mesh = ax.pcolormesh(times, rows, values, shading="nearest", rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.02)


def _pooled(values: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means over runs of columns, so that a long recording draws as fast as a short one."""
    starts = np.arange(0, len(times), -(-len(times) // COLUMNS))
    return np.add.reduceat(values, starts, axis=1) / np.diff(starts, append=len(times)), times[starts]


def _decibels(power: np.ndarray, reference: float) -> np.ndarray:
    return 10 * np.log10(np.maximum(power / (reference or 1), 1e-12))


def power(audio: np.ndarray, rate: int) -> Map:
    """The spectrogram, with no more rows and columns than a plot shows."""
    stft = STFT.of(rate, PLOT_WINDOW_MS, overlap=4 if len(audio) < SPAN_SECONDS * rate else 2)
    bands = Bands.of(stft, 0.015)
    step = SPAN_SECONDS * rate // stft.hop
    parts = []
    for start in range(0, len(audio), step * stft.hop):
        part = Spectrogram(audio.reshape(len(audio), -1)[start : start + step * stft.hop], stft, bands)
        parts.append(part.power[:step].astype(float) * part.peak**2)
    frames = np.concatenate(parts).T
    values, times = _pooled(frames, stft.hop_seconds * np.arange(frames.shape[1]))
    return Map(values, bands.frequencies, times)


def spectrogram(found: Map, mixture: Map, rate: int, title: str, ax: Axes | None) -> Axes:
    ax = _axes(ax, title, "time (s)", "frequency (Hz)")
    values, hz, times = found
    loudest = mixture.values.max()
    _image(ax, _decibels(values, loudest), hz, times, "level (dB)", cmap="magma", vmin=-RANGE_DB, vmax=0)
    _hertz(ax, "y", rate / 2)
    return ax


def error_bound(found: Map, mixture: Map, rate: int, level: float, ax: Axes | None) -> Axes:
    ax = _axes(ax, f"{level:.0%} bound on the drums' error", "time (s)", "frequency (Hz)")
    bands = Bands.of(STFT.of(rate, WINDOW_MS), 0.015)
    parts = np.array_split(found.values.T, -(-len(found.times) // COLUMNS))  # the whole is large in float64
    banded = np.concatenate([bands.pool(np.square(part, dtype=float)) for part in parts])
    values, times = _pooled(banded.T, found.times)
    loudest = mixture.values.max() / (STFT.of(rate, PLOT_WINDOW_MS).size / 2) ** 2
    _image(
        ax,
        _decibels(values, loudest),
        bands.frequencies,
        times,
        "level (dB)",
        cmap="viridis",
        vmin=-RANGE_DB,
        vmax=0,
    )
    _hertz(ax, "y", rate / 2)
    return ax


def uncertainty(found: Map, ax: Axes | None) -> Axes:
    ax = _axes(ax, "uncertainty of the mask", "time (s)", "frequency (Hz)")
    values, times = _pooled(found.values, found.times)
    top = max(float(np.quantile(values, 0.995)), 1e-3)
    _image(ax, values, found.frequencies, times, "standard deviation", cmap="viridis", vmin=0, vmax=top)
    _hertz(ax, "y", found.frequencies[-1])
    return ax


def bases(found: Subspace, name: str, index: int, ax: Axes | None) -> Axes:
    where = "segment" if found.bases.ndim == 3 else "block"
    ax = _axes(ax, f"{name} bases, {where} {index}", "frequency (Hz)", "level (dB)")
    spectra = found.bases[index] if found.bases.ndim == 3 else found.bases[index].sum(axis=1)
    levels = _decibels(spectra.astype(float) ** 2, float(spectra.max()) ** 2)
    if len(levels) > 4:  # more lines than this hide each other
        ax.set_ylabel("basis")
        mesh = ax.pcolormesh(
            found.frequencies,
            np.arange(len(levels)) + 1,
            levels,
            cmap="magma",
            vmin=-50,
            vmax=0,
            rasterized=True,
        )
        ax.figure.colorbar(mesh, ax=ax, label="level (dB)", pad=0.02)
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    else:
        ax.plot(found.frequencies, levels.T, label=[f"basis {k + 1}" for k in range(len(levels))])
        ax.set_ylim(-RANGE_DB, 3)
        ax.legend(frameon=False)
    _hertz(ax, "x", found.frequencies[-1])
    return ax


def weights(found: Subspace, name: str, ax: Axes | None, examples: list[str] | None = None) -> Axes:
    ax = _axes(ax, f"{name} weights", "time (s)", "basis")
    squares, times = _pooled(found.weights.astype(float) ** 2, found.times)
    rows = np.arange(len(squares)) + 1
    _image(ax, _decibels(squares, squares.max()), rows, times, "level (dB)", cmap="magma", vmin=-40, vmax=0)
    ax.set_yticks(rows[:: -(-len(rows) // 8)])
    if examples:
        starts = [k for k, label in enumerate(examples) if k == 0 or label != examples[k - 1]]
        step = -(-len(starts) // 12)
        middles = (np.array(starts) + [*starts[1:], len(rows)] + 1) / 2
        ax.set_yticks(
            middles[::step], [plot_label(examples[k], 20) for k in starts[::step]], fontsize="small"
        )
        ax.hlines(np.array(starts[1:]) + 0.5, times[0], times[-1], "white", linewidths=0.4)
        ax.set_ylabel("atoms, by example")
    return ax


def relevance(found: dict[str, np.ndarray], ax: Axes | None) -> Axes:
    ax = _axes(ax, "relevance of each basis", "bases, the most relevant first", "share of the fit (%)")
    first = 1
    for name, shares in found.items():
        ranked = -100 * np.sort(-shares, axis=-1).mean(axis=(0, 1))
        ax.bar(first + np.arange(len(ranked)), ranked, label=name)
        first += len(ranked)
    ax.set_xticks([])
    ax.legend(frameon=False)
    return ax


def usage(found: dict[str, dict[str, float]], ax: Axes | None) -> Axes:
    most = max(1, MOST_BARS // 2 // len(found))
    cut = any(len(shares) > most for shares in found.values())
    ax = _axes(
        ax,
        f"each source's {most} most used examples" if cut else "use of each example",
        "share of its source (%)",
        "",
    )
    labels: list[str] = []
    bars = []
    for shares in found.values():
        top = sorted(shares, key=lambda label: -shares[label])[:most]
        bars.append(ax.barh(len(labels) + np.arange(len(top)), [100 * shares[label] for label in top]))
        labels += [plot_label(label, 24) for label in top]
    ax.set_yticks(range(len(labels)), labels, fontsize="small")
    ax.invert_yaxis()
    ax.legend(
        bars, [plot_label(name, 16) for name in found], frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    return ax


def activity(
    found: dict[str, list[tuple[float, float]]], ax: Axes | None, title: str = "when each source plays"
) -> Axes:
    ax = _axes(ax, title, "time (s)", "")
    for row, turns in enumerate(found.values()):
        ax.broken_barh([(start, stop - start) for start, stop in turns], (row - 0.3, 0.6), color=f"C{row}")
    ax.set_yticks(range(len(found)), [plot_label(name, 20) for name in found])
    ax.set_ylim(len(found) - 0.5, -0.5)
    ax.set_xlim(left=0)
    return ax


def hits(found: Any, seconds: float, ax: Axes | None) -> Axes:
    ax = _axes(ax, "hits", "time (s)", "")
    found = found[found["time"] <= seconds]
    for row, piece in enumerate(PIECES):
        if len(own := found[found["piece"] == piece]):
            sizes = (4 + own["velocity"] / 3) * min(1, 15 / seconds + 0.1)
            ax.scatter(
                own["time"],
                np.full(len(own), row),
                sizes,
                f"C{row}",
                alpha=own["probability"].to_numpy(),
                linewidths=0,
            )
    ax.set(xlim=(0, seconds), ylim=(-0.5, len(PIECES) - 0.5), yticks=range(len(PIECES)), yticklabels=PIECES)
    ax.grid(alpha=0.3)
    return ax
