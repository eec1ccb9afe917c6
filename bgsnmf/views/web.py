"""The local web page, in Gradio."""

import html
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bgsnmf.support.errors import InputError, missing_extra
from bgsnmf.tasks.file_run import REPORT
from bgsnmf.tasks.stream import PRESETS
from bgsnmf.views.web_work import JOBS, Candidate, Workshop

STYLE = """
.gradio-container { max-width: 56rem !important; margin: 0 auto; width: 100% !important }
audio { width: 100% }
#examples { flex-wrap: nowrap; gap: .3rem }
:focus-visible { outline: 2px solid #c98a14 !important; outline-offset: 1px }
#stems img { border-radius: 4px }
#examples audio { height: 2.4rem }
#examples label { overflow-wrap: anywhere }
#status p { padding: .6rem 1rem; border-left: 4px solid #c98a14; background: var(--block-background-fill) }
"""


def _paragraphs(shop: Workshop, lines: list[str]) -> str:
    return "".join(f"<p>{html.escape(shop.sentence(line))}</p>" for line in lines)


def _examples_panel(gr: Any, shop: Workshop, status: Any) -> tuple[Any, Any, Any]:
    """Returns the states that hold the candidates and the unticked ones' numbers, and the background box."""
    candidates, unticked = gr.State([]), gr.State(frozenset())
    with gr.Row(visible=shop.library is not None or shop.search is not None, equal_height=True):
        keywords = gr.Textbox(label="Keywords", placeholder="dog, rain", scale=3)
        find = gr.Button("Find examples")
    with gr.Accordion("Add your own examples", open=shop.library is None and shop.search is None):
        name = gr.Textbox(label="Name of the sound")
        clips = gr.File(label="Clips of it", file_count="multiple", height=150, elem_id="clips")
        add = gr.Button("Add examples")

    def adding(look: Callable[..., tuple[list[Candidate], list[str]]]) -> Callable[..., Any]:
        def handler(known: list[Candidate], *given: Any) -> tuple[list[Candidate], str]:
            try:
                found, notices = look(*given)
            except (InputError, OSError) as error:
                return known, _paragraphs(shop, [str(error)])
            seen = {(each.source, each.clip.digest) for each in known}
            return known + [
                each for each in found if (each.source, each.clip.digest) not in seen
            ], _paragraphs(shop, notices)

        return handler

    gr.on(
        [find.click, keywords.submit], adding(shop.by_keywords), [candidates, keywords], [candidates, status]
    )
    add.click(adding(shop.from_uploads), [candidates, name, clips], [candidates, status])
    with gr.Column(elem_id="examples"):

        @gr.render([candidates, unticked], [candidates.change])
        def show(known: list[Candidate], off: frozenset[int]) -> None:
            for number, each in enumerate(known):
                with gr.Row(equal_height=True):
                    box = gr.Checkbox(
                        number not in off,
                        label=f"{each.source}: {each.clip.credit['name']}",
                        interactive=True,
                        container=False,
                    )
                    gr.HTML(f'<audio controls preload="none" src="{each.preview}"></audio>', padding=False)
                box.change(
                    lambda on, off, k=number: off - {k} if on else off | {k},
                    [box, unticked],
                    unticked,
                    concurrency_id="page",
                )

    return candidates, unticked, gr.Checkbox(label="Add a background stem for everything else")


def _page(gr: Any, shop: Workshop) -> Any:
    with gr.Blocks(title="bgsnmf", analytics_enabled=False) as page:
        gr.HTML("<h1>bgsnmf</h1><p>Separate a recording into stems. It stays on this computer.</p>")
        recording = gr.File(label="Recording (audio or video)", height=180, elem_id="recording")
        demo = gr.Button("No file at hand? Try the demo piece", size="md")
        job = gr.Radio(list(JOBS), value=next(iter(JOBS)), label="Job")
        bass = gr.Checkbox(label="Give the bass a stem of its own")
        status = gr.HTML(elem_id="status", render=False)
        with gr.Column(visible=False) as named:
            candidates, unticked, background = _examples_panel(gr, shop, status)
        count = gr.Number(
            2, label="Number of sources", info="Each must sometimes play alone.", precision=0, visible=False
        )
        preset = gr.Radio(list(PRESETS), value="default", label="Effort")
        start = gr.Button("Separate", variant="primary")
        status.render()
        players = gr.HTML(elem_id="stems", min_height=60)
        files = gr.File(
            label="Download", file_count="multiple", interactive=False, visible=False, elem_id="downloads"
        )

        def separate(
            path: str | None,
            label: str,
            effort: str,
            known: list[Candidate],
            off: frozenset[int],
            rest: bool,
            sources: int,
            with_bass: bool,
            progress: Any = gr.Progress(),  # noqa: B008  (Gradio finds it by this default)
        ) -> tuple[str, str, Any]:
            try:
                progress(0, desc="Separating")
                work = shop.job(
                    label,
                    effort,
                    [each for k, each in enumerate(known) if k not in off],
                    rest,
                    sources,
                    with_bass,
                )
                folder, record, view = shop.run(work, path, lambda done: progress(done, desc="Separating"))
            except (InputError, OSError) as error:
                return _paragraphs(shop, [str(error)]), "", gr.File(visible=False)
            return (
                _paragraphs(shop, record["notices"]),
                view,
                gr.File(
                    [str(folder / file) for file in (*record["stems"].values(), REPORT, "run.json")],
                    visible=True,
                ),
            )

        def panels(label: str) -> list[Any]:
            return [gr.update(visible=JOBS[label] == name) for name in ("separate", "extract", "blind")]

        def cleared() -> tuple[str, str, Any]:
            return "", "", gr.File(visible=False)

        job.change(panels, job, [bass, named, count], show_progress="hidden")
        inputs, outputs = (
            [recording, job, preset, candidates, unticked, background, count, bass],
            [status, players, files],
        )
        tried = demo.click(
            lambda: (shop.demo(), next(iter(JOBS))), None, [recording, job], show_progress="hidden"
        )
        runs = [
            start.click(separate, inputs, outputs, show_progress_on=players),
            tried.then(separate, inputs, outputs, show_progress_on=players),
        ]
        # A run that is still going belongs to the old input too.
        gr.on(
            [recording.upload, recording.clear, recording.delete, job.input],
            cleared,
            None,
            outputs,
            cancels=runs,
        )
    return page


@contextmanager
def _without_proxies() -> Iterator[None]:
    """Gradio calls its own address at the start. No proxy could reach that; searches get theirs back."""
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.lower().endswith("_proxy")}
    os.environ["no_proxy"] = "*"  # also overrides the system's settings on macOS and Windows
    try:
        yield
    finally:
        del os.environ["no_proxy"]
        os.environ.update(hidden)


def _launched(shop: Workshop, port: int, upload_megabytes: int) -> tuple[Any, str]:
    try:
        import gradio as gr
        from starlette.middleware import Middleware
        from starlette.middleware.trustedhost import TrustedHostMiddleware
    except ImportError:
        raise missing_extra("the web page", "ui") from None
    page = _page(gr, shop)
    try:
        url = page.launch(
            server_name="127.0.0.1",
            server_port=port,
            share=False,
            quiet=True,
            prevent_thread_lock=True,
            ssr_mode=False,
            max_file_size=upload_megabytes * 2**20,
            footer_links=[],
            theme=gr.themes.Default(
                primary_hue="indigo", font=["system-ui", "sans-serif"], font_mono=["monospace"]
            ),
            css=STYLE,
            # A foreign site could otherwise reach the page by pointing its own name at loopback.
            app_kwargs={
                "middleware": [Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"])]
            },
        )[1]
    except OSError as error:
        raise InputError(f"cannot listen on port {port}; choose another with --port") from error
    return page, url


def serve(
    port: int,
    library: Path | None,
    search: str | None,
    upload_megabytes: int,
    on_ready: Callable[[str], None],
) -> None:
    """Serve on loopback until interrupted. Uploads and results go when the server stops."""
    with tempfile.TemporaryDirectory(prefix="bgsnmf-ui-") as folder:
        shop = Workshop(Path(folder).resolve(), library, search)
        os.environ.update(GRADIO_ANALYTICS_ENABLED="False", GRADIO_TEMP_DIR=str(shop.folder))
        os.environ.pop("GRADIO_ALLOWED_PATHS", None)
        with _without_proxies():
            page, url = _launched(shop, port, upload_megabytes)
        on_ready(url)
        page.block_thread()
