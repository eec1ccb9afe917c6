"""The result of a job, which shows itself in a notebook."""

from bgsnmf.views import pages
from bgsnmf.views.plotted import Plotted


class Separation(Plotted):
    """Stems that are shaped like the input and add up to it, with what the job found out.

    Each plot draws on `ax`, or on a new figure, and returns the axes.
    """

    def __repr__(self) -> str:
        seconds = len(next(iter(self.stems.values()))) / self.rate
        return f"<Separation of {seconds:.1f} s into {', '.join(self.stems)}. {self.diagnostics}>"

    def _repr_html_(self) -> str:
        return pages.short_view(self)
