"""Stems and findings that can plot themselves."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from bgsnmf.song import parameters
from bgsnmf.song.drums import error_model
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError
from bgsnmf.tasks.findings import Findings, Map
from bgsnmf.tasks.stem_names import stems_called
from bgsnmf.tasks.summary import label
from bgsnmf.views import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plotted(Findings):
    """Each plot draws on `ax`, or on a new figure, and returns the axes."""

    stems: dict[str, np.ndarray]
    rate: int
    settings: dict[str, Any]

    @cached_property
    def _mixture(self) -> Map:
        """Its spectrogram, which sets the scale of all the others."""
        return plots.power(reduce(np.add, self.stems.values()), self.rate)

    @property
    def _seconds(self) -> float:
        return len(next(iter(self.stems.values()))) / self.rate

    def _found(self, name: str, job: str) -> Any:
        if getattr(self, name) is None:
            raise InputError(f"this result has no {name}: that comes from {job}")
        return getattr(self, name)

    def _subspace(self, name: str) -> tuple[Any, str]:
        """Where each source has a subspace, the default "common" stands for the first."""
        subspaces = self._found("subspaces", "separate, extract or blind")
        if name == "common" and name not in subspaces:
            name = next(iter(subspaces))
        return subspaces[checks.choice("the subspace", name, subspaces)], name

    def error_bound(self, level: float = 0.9) -> Map:
        """In this share of the bins, the STFT of (true drums − the rhythmic stem) is smaller than this.

        The units are those of `scipy.signal.ShortTimeFFT(..., scale_to="magnitude")` with a Hann
        window of 93 ms, as the root mean square over the channels.
        """
        if self.grade is None:
            raise InputError("this result has no error bound: that comes from separate with the method bgs")
        drums, *others = (stem.reshape(len(stem), -1) for stem in self.stems.values())
        values = error_model.error_bound(
            self.song_parameters or parameters.current(),
            drums,
            reduce(np.add, others),
            self.rate,
            checks.level(level),
        )
        stft = error_model.transform(self.rate)
        return Map(values.T, stft.frequencies, stft.hop_seconds * np.arange(len(values)))

    def plot_error_bound(self, level: float = 0.9, ax: "Axes | None" = None) -> "Axes":
        """`error_bound`, on the dB scale of `plot_stem`: where the stems are least to be trusted."""
        return plots.error_bound(self.error_bound(level), self._mixture, self.rate, level, ax)

    def plot_stem(self, name: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """The spectrogram of a stem, or of the mixture. All share the mixture's dB scale."""
        found = self._mixture
        if name is not None:
            called = stems_called(str(name), self.stems)
            name = checks.choice("the stem", called[0] if called else name, self.stems)
            found = plots.power(self.stems[name], self.rate)
        title = label(self.settings["job"], name) if name else "mixture"
        return plots.spectrogram(found, self._mixture, self.rate, title, ax)

    def plot_bases(self, subspace: str = "common", index: int = 0, ax: "Axes | None" = None) -> "Axes":
        """The "common" or "note" spectra of block `index`, a segment's "individual" ones, or a source's."""
        found, name = self._subspace(subspace)
        return plots.bases(found, name, checks.count("index", index, 0, len(found.bases) - 1), ax)

    def plot_weights(self, subspace: str = "common", ax: "Axes | None" = None) -> "Axes":
        """The weights over time: of the "common", "note" or "individual" bases, or of a source's atoms.

        For `extract`, the rows are grouped by example, so it shows which ones the penalty kept.
        """
        found, name = self._subspace(subspace)
        return plots.weights(found, name, ax, (self.atom_examples or {}).get(name))

    def plot_relevance(self, ax: "Axes | None" = None) -> "Axes":
        """The share of the fit that each basis carries."""
        return plots.relevance(self._found("relevance", "separate, when it samples"), ax)

    def plot_uncertainty(self, ax: "Axes | None" = None) -> "Axes":
        """The posterior standard deviation of the mask."""
        return plots.uncertainty(self._found("uncertainty", "separate, when it samples"), ax)

    def plot_usage(self, ax: "Axes | None" = None) -> "Axes":
        """How much each example was used."""
        return plots.usage(self._found("usage", "extract"), ax)

    def plot_activity(self, ax: "Axes | None" = None) -> "Axes":
        """When each source plays."""
        return plots.activity(self._found("activity", "blind or extract"), ax)

    def plot_marks(self, ax: "Axes | None" = None) -> "Axes":
        """The marked stretches of each source."""
        ax = plots.activity(self._found("marks", "extract with marks"), ax, "the marks")
        ax.set_xlim(0, max(ax.get_xlim()[1], self._seconds))
        return ax

    def plot_hits(self, ax: "Axes | None" = None) -> "Axes":
        """The hits as a grid, with a row for each piece of the kit."""
        return plots.hits(self._found("hits", "kit"), self._seconds, ax)
