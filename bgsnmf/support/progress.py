"""The progress bar of the command and of the estimator, for a terminal or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Update = Callable[[str, float], None]  # of the name of a stage, and the share of it that is done
SECONDS = 0.2  # between updates in a notebook


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


class _TimeLeft:
    """Of the present stage, by its pace so far."""

    def __init__(self) -> None:
        self.stage, self.first_done, self.began, self.done = "", 0.0, 0.0, 0.0

    def words(self, stage: str, done: float) -> str:
        """The stage, with its time left once that can be told."""
        if stage != self.stage or done < self.done:
            self.stage = stage
            self.first_done = done
            self.began = time.monotonic()
        self.done = done
        if not self.first_done < done < 1:
            return stage
        seconds = (time.monotonic() - self.began) * (1 - done) / (done - self.first_done)
        return f"{stage}, {f'{seconds:.0f} s' if seconds < 100 else f'{seconds / 60:,.0f} min'} left"


@contextmanager
def _notebook_bar(first_stage: str) -> Iterator[Update]:
    from IPython.display import display

    def bar(stage: str, done: float) -> dict[str, str]:
        return {
            "text/html": f'<progress value="{done:.2f}"></progress> {stage}',
            "text/plain": f"{stage}: {done:.0%}",
        }

    handle = display(bar(first_stage, 0), raw=True, display_id=True)
    last, time_left = 0.0, _TimeLeft()

    def update(stage: str, done: float) -> None:
        nonlocal last
        words = time_left.words(stage, done)
        if time.monotonic() > last + SECONDS:
            last = time.monotonic()
            handle.update(bar(words, done), raw=True)

    try:
        yield update
    finally:
        handle.update({"text/plain": ""}, raw=True)


@contextmanager
def _terminal_bar(first_stage: str) -> Iterator[Update]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    console = Console(stderr=True, soft_wrap=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn())
    time_left = _TimeLeft()
    with Progress(
        *columns, console=console, transient=sys.stderr.isatty(), redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(first_stage, total=1.001)  # a stage that is done must not end the bar
        yield lambda stage, done: bar.update(
            task, description=time_left.words(stage, done), completed=min(done, 1)
        )


def progress_bar(first_stage: str, shown: bool | None = None) -> AbstractContextManager[Update]:
    """With `shown` None, there is a bar only where someone looks."""
    if shown is not False and _in_notebook():
        return _notebook_bar(first_stage)
    if shown or (shown is None and sys.stderr.isatty()):
        return _terminal_bar(first_stage)
    return nullcontext(lambda stage, done: None)
