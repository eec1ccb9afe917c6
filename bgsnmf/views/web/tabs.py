"""The controls of the web page: a tab for recordings, and one for tables."""

import html
from collections.abc import Callable
from typing import Any

from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.reading import ORIENTATIONS
from bgsnmf.tasks.stream import PRESETS
from bgsnmf.views.web.actions import JOBS, Candidate, Workshop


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


def recordings_tab(gr: Any, shop: Workshop) -> None:
    recording = gr.File(label="Recording (audio or video)", height=180, elem_id="recording")
    demo = gr.Button("No file at hand? Try the demo piece", size="md")
    job = gr.Radio(list(JOBS), value=next(iter(JOBS)), label="Job")
    bass = gr.Checkbox(label="Give the bass a stem of its own")
    song = gr.Checkbox(label="It is a whole song, so separate its drums first", visible=False)
    status = gr.HTML(elem_id="status", render=False)
    with gr.Column(visible=False) as named:
        picture = gr.HTML(padding=False)
        about = "One on each line, in seconds: a stretch in which only that source sounds."
        marks = gr.Textbox(label="Marks", info=about, placeholder="noise=0-1.5", lines=2, elem_id="marks")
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
        is_song: bool,
        marked: str,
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
                is_song,
                marked or "",
            )
            folder, record, view = shop.run(work, path, lambda done: progress(done, desc="Separating"))
        except (InputError, OSError) as error:
            return _paragraphs(shop, [str(error)]), "", gr.File(visible=False)
        return (
            _paragraphs(shop, record["notices"]),
            view,
            gr.File(
                [str(folder / file) for file in (*record["files"], "run.json")],
                visible=True,
            ),
        )

    def panels(label: str) -> list[Any]:
        return [gr.update(visible=JOBS[label] == name) for name in ("separate", "extract", "blind", "kit")]

    def cleared() -> tuple[str, str, Any]:
        return "", "", gr.File(visible=False)

    job.change(panels, job, [bass, named, count, song], show_progress="hidden")
    gr.on(
        [job.change, recording.change],
        shop.marking_picture,
        [job, recording],
        picture,
        show_progress="hidden",
    )
    inputs = [recording, job, preset, candidates, unticked, background, count, bass, song, marks]
    outputs = [status, players, files]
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


def tables_tab(gr: Any, shop: Workshop) -> None:
    table = gr.File(
        label="Table (CSV or other text, xlsx, GCT, Matrix Market, h5ad, 10x HDF5)",
        height=180,
        elem_id="table",
    )
    demo = gr.Button("No table at hand? Try an invented one", size="md")
    components = gr.Number(12, label="Components to learn, at most", precision=0)
    samples = gr.Radio(list(ORIENTATIONS), value="auto", label="Where the samples are in the file")
    with gr.Accordion("Groups and known components", open=False):
        groups = gr.Textbox(label="The column that holds each sample's group")
        known = gr.File(label="Catalogue of known components", height=150, elem_id="known")
    start = gr.Button("Factor", variant="primary")
    status = gr.HTML(elem_id="table-status")
    view = gr.HTML(elem_id="fit", min_height=60)
    files = gr.File(
        label="Results", file_count="multiple", interactive=False, visible=False, elem_id="results"
    )

    def factor(
        path: str | None,
        catalogue: str | None,
        most: int,
        where: str,
        column: str,
        progress: Any = gr.Progress(),  # noqa: B008  (Gradio finds it by this default)
    ) -> tuple[str, str, Any]:
        try:
            paths, fit = shop.factor(
                path, catalogue, most, where, column or "", lambda stage, done: progress(done, desc=stage)
            )
        except (InputError, OSError) as error:
            return _paragraphs(shop, [str(error)]), "", gr.File(visible=False)
        return "", fit, gr.File(list(map(str, paths)), visible=True)

    inputs, outputs = [table, known, components, samples, groups], [status, view, files]
    tried = demo.click(lambda: (shop.demo_table(), 6), None, [table, components], show_progress="hidden")
    runs = [each(factor, inputs, outputs, show_progress_on=view) for each in (start.click, tried.then)]
    gr.on(
        [table.upload, table.clear, table.delete],
        lambda: ("", "", gr.File(visible=False)),
        None,
        outputs,
        cancels=runs,
    )
