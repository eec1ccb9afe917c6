"""A progress bar for a terminal or a notebook. It leaves nothing behind."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

SECONDS = 0.2  # between updates in a notebook


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextmanager
def progress_bar(shown: bool | None) -> Iterator[Callable[[str, float], None]]:
    """Yield a function of the stage and the share of it that is done. None shows it where someone looks."""
    if shown is not False and _in_notebook():
        from IPython.display import display

        def bar(stage: str, done: float) -> dict[str, Any]:
            return {
                "text/html": f'<progress value="{done:.2f}"></progress> {stage}',
                "text/plain": f"{stage}: {done:.0%}",
            }

        handle, last = display(bar("Compiling", 0), raw=True, display_id=True), 0.0

        def update(stage: str, done: float) -> None:
            nonlocal last
            if time.monotonic() > last + SECONDS:
                last = time.monotonic()
                handle.update(bar(stage, done), raw=True)

        try:
            yield update
        finally:
            handle.update({"text/plain": ""}, raw=True)
    elif shown or (shown is None and sys.stderr.isatty()):
        from rich.console import Console
        from rich.progress import Progress

        with Progress(
            console=Console(stderr=True), transient=sys.stderr.isatty(), redirect_stdout=False
        ) as bars:
            task = bars.add_task("Compiling", total=1.001)
            yield lambda stage, done: bars.update(task, description=stage, completed=min(done, 1))
    else:
        yield lambda stage, done: None
