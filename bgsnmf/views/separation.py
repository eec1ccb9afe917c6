"""The result of a job, which shows itself in a notebook."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bgsnmf.support.errors import warn
from bgsnmf.support.storage import whole_file
from bgsnmf.tasks import remix
from bgsnmf.tasks.kit.midi import USUAL_TEMPO, midi_file
from bgsnmf.views import pages
from bgsnmf.views.plotted import Plotted


class Separation(Plotted):
    """Stems that are shaped like the input and add up to it, with what the job found out.

    Each plot draws on `ax`, or on a new figure, and returns the axes.
    """

    def remix(self, changes: Mapping[str, Any] | None = None) -> np.ndarray:
        """The stems added up again, shaped like the input. Each change is "off", or a number of dB.

        It is never clipped or scaled. A warning says if the changes took it over full scale.

        >>> result.remix({"vocals": "off", "drums": -6})
        """
        gains = remix.Remix.of({} if changes is None else changes).gains(list(self.stems))
        mixed = remix.mixed(gains, self.stems.values())
        if (peak := float(np.abs(mixed).max())) > 1.0001 * max(1, np.abs(sum(self.stems.values())).max()):
            warn([f"{remix.over_full_scale(peak)}, so it clips unless it is saved as floats or turned down"])
        return mixed

    def write_midi(self, path: str | os.PathLike[str], tempo: float = USUAL_TEMPO) -> None:
        """Write the hits of `kit` as General MIDI. At any tempo, every note keeps its time in seconds."""
        content = midi_file(
            self._found("hits", "kit"), len(next(iter(self.stems.values()))) / self.rate, tempo
        )
        with whole_file(Path(path)) as partial:
            partial.write_bytes(content)

    def __repr__(self) -> str:
        seconds = len(next(iter(self.stems.values()))) / self.rate
        return f"<Separation of {seconds:.1f} s into {', '.join(self.stems)}. {self.diagnostics}>"

    def _repr_html_(self) -> str:
        return pages.short_view(self)
