"""The command `bgsnmf`: its small commands, and the one place where an error becomes an exit status."""

import atexit
import gc
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option, Typer

from bgsnmf._version import __version__
from bgsnmf.cli import demo, factor, jobs, scoring, terminal
from bgsnmf.cli import options as o
from bgsnmf.cli.help import Command
from bgsnmf.support.compile_cache import keep_compiled_code
from bgsnmf.support.errors import InputError
from bgsnmf.support.parallel import cores
from bgsnmf.support.terms import CommandTerms, worded_in

INTERRUPTED = 130  # the exit status after Ctrl-C
M_ARENA_MAX = -8  # from glibc's malloc.h

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"bgsnmf {__version__}")
        raise Exit


@app.callback()
def _root(
    context: Context,
    version: Annotated[
        bool, Option("--version", help="Print the version and exit.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Separate recordings and factor tables with group-sparse NMF. No trained network, and no download.

    Start with: bgsnmf demo
    """
    context.with_resource(worded_in(CommandTerms()))


def learn(
    paths: Annotated[list[Path], Argument(metavar="PATH...", help="Clips of one sound, or folders of them.")],
    output: Annotated[
        Path, o.flag(o.FILES, "FILE", "The dictionary to write, such as dog.npz.", "--output", "-o")
    ],
    mark: o.Marks = None,
    method: Annotated[str, o.flag(o.METHOD, "NAME", o.EXTRACT_METHODS)] = "kl",
    atoms: o.Atoms = None,
    mixture: Annotated[
        Path | None,
        o.flag(o.METHOD, "PATH", "What the ranked methods compare examples with."),
    ] = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Learn a dictionary that extract can use again."""
    from bgsnmf import api
    from bgsnmf.cli.inputs import output_folder
    from bgsnmf.tasks.extract.dictionary import is_dictionary
    from bgsnmf.tasks.extract.marks import from_text

    if output.exists() and not (output.is_file() and is_dictionary(output)):
        raise InputError(f"{output} exists and is not a dictionary; choose another name")
    if output.exists() and not overwrite:
        raise InputError(f"{output} exists; add --overwrite to replace it")
    marks: dict[str, list[tuple[float, float]]] = {}
    for each in (each for text in mark or () for each in from_text(text)):
        marks.setdefault(each.source, []).append((each.start, each.stop))
    with output_folder(output.parent):
        keep_compiled_code()
        dictionary = api.learn(
            paths, marks=marks or None, method=method, atoms=atoms, mixture=mixture, seed=seed
        )
        dictionary.save(output)
    if not quiet:
        terminal.say(
            f"{output}: {dictionary.atoms.shape[1]:,} atoms from {len(dictionary.credits):,} examples"
        )


def ui(
    port: Annotated[int, Option(metavar="N", min=1, max=65535, help="The port on 127.0.0.1.")] = 7860,
    library: o.Library = None,
    search: o.Search = None,
    max_upload: Annotated[
        int, Option(metavar="MB", min=1, help="The largest file to accept, in megabytes.")
    ] = 500,
) -> None:
    """Serve a local web page for recordings and tables."""
    from bgsnmf.tasks.extract.sources import Finder
    from bgsnmf.views.web.server import serve

    Finder(library, search)  # checks both before the page opens
    keep_compiled_code()
    serve(
        port, library, search, max_upload, lambda url: terminal.say(f"Open {url} (Ctrl-C stops the server)")
    )


EXAMPLES = {
    demo.demo: "bgsnmf demo",
    jobs.separate: "bgsnmf separate song.mp3 --bass --vocals --report\n"
    "bgsnmf separate song.mp3 --remix vocals=off",
    factor.factor: "bgsnmf factor counts.tsv --report\n"
    "bgsnmf factor counts.tsv --known COSMIC.txt --components 0",
    jobs.kit: "bgsnmf kit drums.wav --report",
    jobs.extract: "bgsnmf extract take.wav --mark noise=0-1.5\n"
    "bgsnmf extract garden.wav --source dog=barks/ --background",
    jobs.blind: "bgsnmf blind duet.wav --sources 2",
    learn: "bgsnmf learn barks/ -o dog.npz\nbgsnmf learn take.wav --mark noise=0-1.5 -o noise.npz",
    scoring.score: "bgsnmf score separated/song true-stems/\n"
    "bgsnmf score separated musdb/test --csv scores.csv",
    ui: "bgsnmf ui --library clips/",
}
for _command, _example in EXAMPLES.items():
    app.command(cls=Command, epilog=_example)(_command)  # type: ignore[type-var]


def _limit_heaps() -> None:
    """One heap for each core. glibc allows eight, and what is freed in one is of no use to the others."""
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        import ctypes

        if set_option := getattr(ctypes.CDLL(None), "mallopt", None):  # not every C library has it
            set_option(M_ARENA_MAX, cores())


def main() -> None:
    _limit_heaps()
    gc.set_threshold(100_000)  # imports and tracing make many objects that all stay
    atexit.register(gc.freeze)  # and the last collection would only delay the exit
    terminal.tolerate_any_text()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")  # XLA's own notes
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # or its idle threads spin on the cores
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX takes most of a GPU's memory
    warnings.showwarning = lambda message, *args, **kwargs: terminal.complain("warning", str(message))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # tidy up as after Ctrl-C
    try:
        app(prog_name="bgsnmf")
    except (InputError, OSError, MemoryError) as error:
        terminal.complain("error", terminal.describe(error))
        sys.exit(1)
    except (KeyboardInterrupt, SystemExit) as stop:
        if getattr(stop, "code", INTERRUPTED) != INTERRUPTED:
            raise
        sys.stdout.flush()
        os._exit(INTERRUPTED)  # all is tidied up, and a plain exit would wait for threads that are compiling
