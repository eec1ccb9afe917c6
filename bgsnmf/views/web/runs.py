"""Which run each browser tab waits for, and when a run is no longer wanted.

Events from a browser may arrive in any order, so each carries the time at which the browser sent it.
"""

from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock
from typing import Any

Inputs = dict[str, Any]  # the value of each control


@dataclass(eq=False)
class Run:
    sent: float
    inputs: Inputs
    is_stopped: bool = False  # by the button. What it has reached is still wanted.
    is_dropped: bool = False  # nobody waits for it


@dataclass
class Desk:
    """One kind of job in one browser tab."""

    run: Run | None = None
    latest: Run | None = None  # the newest event, with the inputs as they were then
    stopped_at: float = 0.0
    folder: Path | None = None  # of the last result, which a table may go on from
    view: str = ""  # of that result
    lock: Lock = field(default_factory=Lock)

    def _judge(self, event: Run) -> None:
        if self.latest is None or event.sent > self.latest.sent:
            self.latest = event
        if self.run and self.latest.inputs != self.run.inputs:
            self.run.is_dropped = True

    def begin(self, sent: float, inputs: Inputs) -> Run:
        with self.lock:
            run = Run(sent, inputs, is_stopped=self.stopped_at > sent)
            if self.run and self.run.sent > sent:
                run.is_dropped = True
                return run
            self.close()
            self.run = run
            self._judge(run)
            return run

    def is_outdated_by(self, sent: float, inputs: Inputs) -> bool:
        """Whether what the page shows or waits for came from other inputs."""
        with self.lock:
            self._judge(Run(sent, inputs))
            return self.run is not None and self.run.is_dropped

    def stop(self, sent: float) -> None:
        with self.lock:
            self.stopped_at = max(self.stopped_at, sent)
            if self.run and self.run.sent < sent:
                self.run.is_stopped = True

    def close(self) -> None:
        if self.run:
            self.run.is_dropped = True
