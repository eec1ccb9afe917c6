"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Inputs = Annotated[
    list[Path], Argument(metavar="IN...", help="Audio or video files, or folders of them.", readable=False)
]
Folder = Annotated[Path, Option("--output", "-o", metavar="DIR", help="Each input gets a folder in here.")]
Preset = Annotated[str, Option(metavar="fast|default|best", help="How much time to spend.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Format = Annotated[
    str, Option(metavar="NAME", help="Of the stems: wav (32-bit float), wav16, wav24, flac, mp3 or ogg.")
]
Report = Annotated[
    bool, Option("--report", help="Also write report.html, to listen and look.", show_default="off")
]
Jobs = Annotated[int, Option(metavar="N", help="Files to work on at once.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Spread the files over this Dask cluster.", show_default="none"),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.", show_default="off")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.", show_default="off")]
Library = Annotated[
    Path | None,
    Option(metavar="DIR", help="Match keywords with the folder and file names in here.", show_default="none"),
]
Search = Annotated[
    str | None,
    Option(
        metavar="openverse|freesound",
        help="Download examples for keywords. Freesound needs FREESOUND_API_KEY.",
        show_default="offline",
    ),
]
Atoms = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Atoms per example, or per source where examples are joined.",
        show_default="10 for kl, 500 for asna, else 32",
    ),
]
EXTRACT_METHODS = (
    "kl, asna (speech), or the papers' joined, ranked-time, ranked-features, universal, universal-block, "
    "universal-component, block, component, block-component, relative-block[-eq9], relative-component[-eq9]."
)
