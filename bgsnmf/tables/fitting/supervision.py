"""What watches over a fit while it runs: its limits, its progress, and who is told of its chains."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

from bgsnmf.bayes.running.driver import Progress
from bgsnmf.support.parallel import given_up_when
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.results.checkpoint import Checkpoint

T = TypeVar("T")
# It is told after each round. The checkpoint is made only if the function that it gets is called.
Keeper = Callable[[Callable[[], Checkpoint]], None]
# Sweeps of each chain between two looks at the limits. Long rounds leave the cores less idle.
LIMITED_ROUND, FREE_ROUND = 10, 50


class Stopped(Exception):
    """A limit was reached."""


class Supervision:
    """The work is cut into rounds, and a round counts whole or not at all.

    So the number of sweeps that were made says exactly where a fit stopped.
    """

    def __init__(
        self,
        settings: Settings,
        progress: Progress = lambda stage, share: None,
        earlier: Checkpoint | None = None,
        keep: Keeper = lambda checkpoint: None,
        is_stopped: Callable[[], bool] = lambda: False,
    ) -> None:
        """The fit goes on from the `earlier` chains. The clock starts now."""
        self.progress, self.earlier, self.keep, self.is_stopped = progress, earlier, keep, is_stopped
        self.deadline = time.monotonic() + (settings.max_seconds or math.inf)
        self.most_sweeps = settings.max_sweeps or math.inf
        self.round = LIMITED_ROUND if settings.max_seconds or settings.max_sweeps else FREE_ROUND
        self.sweeps = 0

    def is_late(self) -> bool:
        return time.monotonic() > self.deadline or self.is_stopped()

    def one_round(self, work: Callable[[], T]) -> T:
        """The first is always finished, so that there is a result and every call gets further."""
        is_first = not self.sweeps
        if is_first or not (self.is_late() or self.sweeps >= self.most_sweeps):
            with given_up_when(lambda: not is_first and self.is_late()):
                found = work()
                self.sweeps += self.round
                return found
        raise Stopped
