"""The buttons that start and stop a job, and the place where its result is shown."""

import html
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import given_up_when
from bgsnmf.support.progress import Update
from bgsnmf.support.terms import worded_in
from bgsnmf.views.web.actions import Shown, Workshop
from bgsnmf.views.web.runs import Desk, Inputs, Run
from bgsnmf.views.web.terms import PageTerms

# It runs in the browser, and puts the time in place of the first input.
STAMP = "(_, ...inputs) => [performance.timeOrigin + performance.now(), ...inputs]"
Work = Callable[[Desk, Run, Update], Shown | None]


def messages(shop: Workshop, notices: list[str], errors: list[str]) -> str:
    kinds = [("alert", each) for each in errors] + [("status", each) for each in notices]
    return "".join(f'<p role="{role}">{html.escape(shop.sentence(text))}</p>' for role, text in kinds)


@dataclass
class Bench:
    """A result is shown for only as long as the `controls` hold the inputs that made it."""

    gr: Any
    shop: Workshop
    controls: dict[str, Any]
    name: str  # of the elements
    desks: dict[str, Desk] = field(default_factory=lambda: defaultdict(Desk))

    def lay_out(self, page: Any, stop: Any) -> None:
        gr, name = self.gr, self.name
        status = gr.HTML(elem_id=f"{name}-status", elem_classes="messages", padding=False)
        view = gr.HTML(elem_id=f"{name}-view", min_height=60)
        files = gr.File(
            label="Download", file_count="multiple", interactive=False, visible=False, elem_id=f"{name}-files"
        )
        self.outputs = [status, view, files]
        self.inputs = [gr.Number(0, visible=False), *self.controls.values()]

        def changed(request: gr.Request, sent: float, *values: Any) -> Any:  # type: ignore[name-defined]
            is_outdated = self.desks[request.session_hash].is_outdated_by(sent, self._named(values))
            return self._showing() if is_outdated else gr.skip()

        def stopped(request: gr.Request, sent: float) -> None:  # type: ignore[name-defined]
            self.desks[request.session_hash].stop(sent)

        def closed(request: gr.Request) -> None:  # type: ignore[name-defined]
            self.desks.pop(request.session_hash, Desk()).close()

        options = {"js": STAMP, "show_progress": "hidden", "concurrency_limit": None}
        self.check = {"fn": changed, "inputs": self.inputs, "outputs": self.outputs, **options}
        gr.on([each.change for each in self.controls.values()], trigger_mode="always_last", **self.check)
        stop.click(stopped, self.inputs[:1], **options)
        page.unload(closed)

    def _named(self, values: tuple[Any, ...]) -> Inputs:
        return dict(zip(self.controls, values, strict=True))

    def _showing(self, status: str = "", view: str = "", files: list[Path] | None = None) -> tuple[Any, ...]:
        return status, view, self.gr.File([str(each) for each in files or ()] or None, visible=bool(files))

    def _outcome(self, work: Work, desk: Desk, run: Run, progress: Update) -> Any:
        shown = None
        try:
            with worded_in(PageTerms()), given_up_when(lambda: run.is_dropped):
                progress("Starting", 0)
                shown = work(desk, run, progress)
        except (InputError, OSError, MemoryError) as error:
            return self._showing(messages(self.shop, [], [str(error)]))
        if shown is None:
            return self._showing(messages(self.shop, ["stopped, before there was a result"], []))
        return self._showing(messages(self.shop, shown.notices, []), shown.view, shown.files)

    def run_on(self, trigger: Any, work: Work) -> None:
        gr = self.gr

        def started(request: gr.Request, progress: Any = gr.Progress(), *values: Any) -> Any:  # type: ignore[name-defined]  # noqa: B008
            desk = self.desks[request.session_hash]
            run = desk.begin(values[0], self._named(values[1:]))
            outcome = self._outcome(work, desk, run, lambda stage, done: progress(done, desc=stage))
            return gr.skip() if run.is_dropped else outcome

        options = {"js": STAMP, "concurrency_limit": None, "trigger_mode": "multiple"}
        # The inputs may change while the result is on its way, so they are looked at once more.
        trigger(started, self.inputs, self.outputs, show_progress_on=self.outputs[1], **options).then(
            **self.check
        )
