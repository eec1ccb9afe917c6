"""The controls of the web page: a tab for recordings, and one for tables."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.model.likelihoods.cellwise import NOISES
from bgsnmf.support.errors import InputError
from bgsnmf.tables.fitting.settings import AUTO, METHOD_NAMES
from bgsnmf.tables.inputs.files.reading import ORIENTATIONS
from bgsnmf.tasks.stream import PRESETS
from bgsnmf.views.web.actions import JOBS, Candidate, Found, Workshop
from bgsnmf.views.web.running import Bench, messages
from bgsnmf.views.web.terms import LABELS


def _examples_panel(gr: Any, shop: Workshop) -> dict[str, Any]:
    """Returns the states that hold the examples and the keys of the unticked ones."""
    examples, unticked = gr.State([]), gr.State(frozenset())
    with gr.Row(visible=shop.library is not None or shop.search is not None, equal_height=True):
        keywords = gr.Textbox(label="Keywords", placeholder="dog, rain", scale=3)
        find = gr.Button("Find examples")
    of_search = gr.HTML(elem_id="search-status", elem_classes="messages", padding=False)
    with gr.Accordion("Add your own examples", open=shop.library is None and shop.search is None):
        name = gr.Textbox(label="Name of the sound")
        clips = gr.File(label="Clips of it", file_count="multiple", height=150, elem_id="clips")
        add = gr.Button("Add examples")
        of_clips = gr.HTML(elem_classes="messages", padding=False)

    def adding(look: Callable[..., Found]) -> Callable[..., Any]:
        def handler(known: list[Candidate], *given: Any) -> tuple[list[Candidate], str]:
            try:
                found = look(*given)
            except (InputError, OSError) as error:
                found = Found([], [], [str(error)])
            new = [each for each in found.candidates if each.key not in {each.key for each in known}]
            return known + new, messages(shop, found.notices, found.errors)

        return handler

    def ticked(key: Any, is_on: bool, off: frozenset) -> frozenset:
        return off - {key} if is_on else off | {key}

    def removed(key: Any, known: list[Candidate], off: frozenset) -> tuple[list[Candidate], frozenset]:
        return [each for each in known if each.key != key], off - {key}

    gr.on(
        [find.click, keywords.submit], adding(shop.by_keywords), [examples, keywords], [examples, of_search]
    )
    add.click(adding(shop.from_uploads), [examples, name, clips], [examples, of_clips])
    with gr.Column(elem_id="examples"):

        @gr.render([examples, unticked], [examples.change])
        def show(known: list[Candidate], off: frozenset) -> None:
            for each in known:
                with gr.Row(equal_height=True):
                    label = f"{each.source}: {each.clip.credit['name']}"
                    box = gr.Checkbox(each.key not in off, label=label, interactive=True, container=False)
                    gr.HTML(f'<audio controls preload="none" src="{each.preview}"></audio>', padding=False)
                    remove = gr.Button("Remove", size="sm", scale=0, min_width=80)
                box.change(partial(ticked, each.key), [box, unticked], unticked, concurrency_id="page")
                remove.click(
                    partial(removed, each.key),
                    [examples, unticked],
                    [examples, unticked],
                    concurrency_id="page",
                )

    return {"examples": examples, "unticked": unticked}


def _text(gr: Any, name: str, **more: Any) -> dict[str, Any]:
    return {name: gr.Textbox(label=LABELS[name], **more)}


def recordings_tab(gr: Any, page: Any, shop: Workshop) -> None:
    recording = gr.File(label="Recording (audio or video)", height=180, elem_id="recording")
    demo = gr.Button("No file at hand? Try the demo piece", size="md")
    job = gr.Radio(list(JOBS), value=next(iter(JOBS)), label="Job")
    controls, panels = {"recording": recording, "job": job}, {}
    with gr.Column() as panels["separate"]:
        controls["bass"] = gr.Checkbox(label="Give the bass a stem of its own")
        controls["vocals"] = gr.Checkbox(label="Give the voice a stem of its own")
    with gr.Column(visible=False) as panels["extract"]:
        picture = gr.HTML(padding=False)
        about = "One on each line, in seconds: a stretch in which only that source sounds."
        controls["marks"] = gr.Textbox(
            label="Marks", info=about, placeholder="noise=0-1.5", lines=2, elem_id="marks"
        )
        controls |= _text(
            gr, "within", info="Leave it empty to search the whole recording.", placeholder="7-8.4, 20-22"
        )
        controls |= _examples_panel(gr, shop)
        controls["background"] = gr.Checkbox(label="Add a background stem for everything else")
    with gr.Column(visible=False) as panels["blind"]:
        controls["sources"] = gr.Number(
            2, label=LABELS["sources"], info="Each must sometimes play alone.", precision=0
        )
    with gr.Column(visible=False) as panels["kit"]:
        controls["song"] = gr.Checkbox(label="It is a whole song, so separate its drums first")
        controls |= _text(gr, "tempo", placeholder="the file's tag, or 120")
    controls["preset"] = gr.Radio(list(PRESETS), value="default", label="Effort")
    with gr.Accordion("A film with several sound tracks", open=False):
        controls |= _text(gr, "track", placeholder="counted from 1")
    with gr.Row():
        start = gr.Button("Separate", variant="primary", scale=3)
        stop = gr.Button("Stop", min_width=80)
    bench = Bench(gr, shop, controls, "stems")
    bench.lay_out(page, stop)

    def visible(label: str) -> list[Any]:
        return [gr.update(visible=JOBS[label] == name) for name in panels]

    job.change(visible, job, list(panels.values()), show_progress="hidden")
    options = {"show_progress": "hidden", "trigger_mode": "always_last"}
    gr.on([job.change, recording.change], shop.marking_picture, [job, recording], picture, **options)
    # Stretches belong to one recording. The browser clears them itself, so no late answer clears new ones.
    leaving = [recording.upload, recording.clear, recording.delete, demo.click]
    gr.on(
        leaving,
        None,
        None,
        [controls[name] for name in ("marks", "within", "track")],
        js="() => ['', '', '']",
    )
    tried = demo.click(
        lambda: (shop.demo(), next(iter(JOBS))), None, [recording, job], show_progress="hidden"
    )
    for trigger in (start.click, tried.then):
        bench.run_on(trigger, shop.separate)


def tables_tab(gr: Any, page: Any, shop: Workshop) -> None:
    def choice(name: str, options: Any) -> dict[str, Any]:
        return {name: gr.Radio(list(options), value=next(iter(options)), label=LABELS[name])}

    kinds = "CSV or other text, xlsx, GCT, Matrix Market, h5ad, 10x HDF5"
    controls = {"table": gr.File(label=f"Table ({kinds})", height=180, elem_id="table")}
    demo = gr.Button("No table at hand? Try an invented one", size="md")
    controls["components"] = gr.Number(12, label=LABELS["components"], precision=0)
    controls |= choice("samples", ORIENTATIONS)
    with gr.Accordion("Groups and known components", open=False):
        controls |= _text(gr, "groups")
        controls["known"] = gr.File(label="Catalogue of known components", height=150, elem_id="known")
    with gr.Accordion("Reading, noise and sampling", open=False):
        controls |= _text(gr, "missing", placeholder="-200, ND")
        controls |= _text(gr, "features", placeholder="Gene Expression")
        controls |= choice("likelihood", (AUTO, *LIKELIHOODS)) | choice("noise", NOISES)
        controls |= choice("method", (AUTO, *METHOD_NAMES))
        controls |= _text(gr, "draws", placeholder="until they converge")
        controls |= _text(gr, "warmup", placeholder="400")
    with gr.Row():
        start = gr.Button("Factor", variant="primary", scale=2)
        stop, go_on = gr.Button("Stop", min_width=80), gr.Button("Go on", min_width=80)
    bench = Bench(gr, shop, controls, "fit")
    bench.lay_out(page, stop)
    filled = [controls["table"], controls["components"]]
    tried = demo.click(lambda: (shop.demo_table(), 6), None, filled, show_progress="hidden")
    for trigger in (start.click, tried.then):
        bench.run_on(trigger, shop.factor)
    bench.run_on(go_on.click, partial(shop.factor, goes_on=True))
