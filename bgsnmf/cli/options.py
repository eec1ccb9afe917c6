"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

FILES, EXAMPLES, METHOD, SAMPLER, BATCH = "Files", "Examples", "Method", "Sampler", "Many files"


def flag(group: str, metavar: str, help: str, *names: str, default: str | bool = True) -> Any:
    """An option under a heading of --help. `default` says in words what happens without it."""
    return Option(*names, metavar=metavar or None, help=help, show_default=default, rich_help_panel=group)


Inputs = Annotated[
    list[Path], Argument(metavar="IN...", help="Audio or video files, or folders of them.", readable=False)
]
Folder = Annotated[Path, flag(FILES, "DIR", "Each input gets a folder in here.", "--output", "-o")]
Format = Annotated[
    str, flag(FILES, "NAME", "Of the stems: wav (32-bit float), wav16, wav24, flac, mp3 or ogg.")
]
Report = Annotated[bool, flag(FILES, "", "Also write report.html, to listen and look.", "--report")]
Remix = Annotated[
    list[str] | None,
    flag(FILES, "CHANGES", "Also write remix.wav, with stems off or changed in dB: NAME=off,NAME=-6."),
]
Pattern = Annotated[
    str | None,
    flag(BATCH, "NAME", "In folders, take only files like this, such as mixture.wav or '*.flac'."),
]
Track = Annotated[
    int | None, flag(FILES, "N", "Which sound track of a film to read, from 1.", default="the file's own")
]
Overwrite = Annotated[bool, flag(FILES, "", "Replace earlier results.", "--overwrite")]
Quiet = Annotated[bool, flag(FILES, "", "Print only warnings and errors.", "--quiet", "-q")]
Preset = Annotated[str, flag(METHOD, "NAME", "How much time to spend: fast, default or best.")]
Seed = Annotated[int, flag(METHOD, "N", "The same seed gives the same result.")]
Atoms = Annotated[
    int | None,
    flag(
        METHOD,
        "N",
        "Atoms per example, or per source where examples are joined.",
        default="10 for kl, 500 for asna, else 32",
    ),
]
Jobs = Annotated[int, flag(BATCH, "N", "Files to work on at once.")]
Scheduler = Annotated[str | None, flag(BATCH, "ADDRESS", "Spread the files over this Dask cluster.")]
Marks = Annotated[
    list[str] | None,
    flag(
        EXAMPLES,
        "NAME=START-END",
        "A stretch in which only this source sounds, such as noise=0-1.5 or cello=1:12-1:15.",
    ),
]
Library = Annotated[
    Path | None, flag(EXAMPLES, "DIR", "Match keywords with the folder and file names in here.")
]
Search = Annotated[
    str | None,
    flag(
        EXAMPLES,
        "SERVICE",
        "Download examples from openverse, or from freesound with FREESOUND_API_KEY.",
        default="offline",
    ),
]
EXTRACT_METHODS = (
    "kl, asna (speech), or the papers' joined, ranked-time, ranked-features, universal, universal-block, "
    "universal-component, block, component, block-component, relative-block[-eq9], relative-component[-eq9]."
)


def whole_or_word(text: Any) -> Any:
    """For --draws, which is a number or "auto"."""
    return int(text) if text and text.removeprefix("-").isdecimal() else text


def named(flags: dict[str, Any], names: str) -> dict[str, Any]:
    """Those of a command's arguments that go on under their own names."""
    return {name: flags[name] for name in names.split() if name in flags}
