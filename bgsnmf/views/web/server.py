"""The local web page's server, in Gradio."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bgsnmf.support.errors import InputError, missing_extra
from bgsnmf.views.pages import templates
from bgsnmf.views.web.actions import Workshop
from bgsnmf.views.web.tabs import recordings_tab, tables_tab

STYLE = """
.gradio-container { max-width: 56rem !important; margin: 0 auto; width: 100% !important }
audio { width: 100% }
#examples { flex-wrap: nowrap; gap: .3rem }
:focus-visible { outline: 2px solid #c98a14 !important; outline-offset: 1px }
#stems-view img { border-radius: 4px }
#examples audio { height: 2.4rem }
#examples label { overflow-wrap: anywhere }
.messages p { padding: .6rem 1rem; border-left: 4px solid #c98a14; overflow-wrap: anywhere }
.messages p[role=alert] { border-color: #d2352b; background: #d2352b1a }
.marking { position: relative; cursor: col-resize; touch-action: pan-y; user-select: none }
.marking img, #fit-view img { width: 100%; margin: 0 }
.marking span { position: absolute; top: 10%; bottom: 17%; background: #fff6; pointer-events: none }
#fit-view .verdict { padding: .6rem 1rem; border-left: 4px solid #c98a14 }
#fit-view .good { border-color: #2c8550 }
#fit-view .wide { overflow-x: auto }
.file-preview .filename .stem { white-space: normal !important; overflow-wrap: anywhere }
"""


def _page(gr: Any, shop: Workshop) -> Any:
    with gr.Blocks(title="bgsnmf", analytics_enabled=False) as page:
        gr.HTML("<h1>bgsnmf</h1><p>Separate a recording, or factor a table. It stays on this computer.</p>")
        with gr.Tab("Recordings"):
            recordings_tab(gr, page, shop)
        with gr.Tab("Tables"):
            tables_tab(gr, page, shop)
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
            head=templates().get_template("page_scripts.html").render(),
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
        os.environ.update(
            GRADIO_ANALYTICS_ENABLED="False", GRADIO_RUN_HISTORY="False", GRADIO_TEMP_DIR=str(shop.folder)
        )
        os.environ.pop("GRADIO_ALLOWED_PATHS", None)
        with _without_proxies():
            page, url = _launched(shop, port, upload_megabytes)
        on_ready(url)
        page.block_thread()
