"""The commands separate, extract and blind. Heavy imports wait until one runs, so --help is quick."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from bgsnmf.cli import options as o
from bgsnmf.errors import InputError

if TYPE_CHECKING:
    from bgsnmf.cli.batch import Batch


def batch_of(
    inputs: list[Path],
    folder: Path,
    format: str,
    report: bool,
    overwrite: bool,
    jobs: int,
    scheduler: str | None,
    quiet: bool,
    posterior: bool = False,
) -> "Batch":
    from bgsnmf.cli.batch import Batch
    from bgsnmf.tasks.file_run import Output
    from bgsnmf.views.report import report as reporter

    return Batch(
        inputs,
        folder,
        Output(format, posterior, reporter if report else None, overwrite),
        jobs,
        scheduler,
        quiet,
    )


def separate(
    inputs: o.Inputs,
    output: o.Folder = Path("separated"),
    method: Annotated[
        str,
        Option(
            metavar="NAME",
            help="bgs; the paper's bgs-lsm or bgs-lp; or its baselines nmf, bnmf, nmpcf, gnmf.",
        ),
    ] = "bgs",
    preset: o.Preset = "default",
    chains: Annotated[
        int | None, Option(metavar="N", help="Independent chains.", show_default="2; best: 4")
    ] = None,
    draws: Annotated[
        int | None,
        Option(
            metavar="N", help="Sweeps kept in each chain.", show_default="30; best: 70; paper's methods: 800"
        ),
    ] = None,
    warmup: Annotated[
        int | None,
        Option(
            metavar="N", help="Sweeps discarded first.", show_default="15; best: 30; paper's methods: 200"
        ),
    ] = None,
    posterior: Annotated[
        bool, Option("--posterior", help="Also write posterior.nc, for ArviZ.", show_default="off")
    ] = False,
    rhythm_example: Annotated[
        Path | None, Option(metavar="PATH", help="A clip of these drums alone.", show_default="none")
    ] = None,
    seed: o.Seed = 0,
    format: o.Format = "wav",
    report: o.Report = False,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Separate the drums (rhythmic) from the rest (harmonic)."""
    from bgsnmf.audio.recording import from_file
    from bgsnmf.tasks.separate.job import Separate, example_excerpt

    example = example_excerpt(from_file(rhythm_example)) if rhythm_example else None
    job = Separate(method, preset, chains, draws, warmup, 0, seed, example)
    if posterior and job.schedule is None:
        raise InputError(f"there is no posterior to write: {job.why_unsampled}")
    batch = batch_of(inputs, output, format, report, overwrite, jobs, scheduler, quiet, posterior)
    raise Exit(batch.run(lambda: job, lambda job: [rhythm_example] if rhythm_example else []))


def _example_files(job: Any) -> list[Path]:
    return [clip.path for source in job.sources.values() if isinstance(source, list) for clip in source]


def extract(
    inputs: o.Inputs,
    source: Annotated[
        list[str],
        Option(
            metavar="NAME[=PATH]",
            help="A keyword, or a name with a clip, a folder or a dictionary. Repeat it for each sound.",
        ),
    ],
    output: o.Folder = Path("separated"),
    background: Annotated[
        bool, Option("--background", help="Add a stem for all that has no examples.", show_default="off")
    ] = False,
    library: o.Library = None,
    search: o.Search = None,
    examples: Annotated[
        int | None,
        Option(
            metavar="N", help="The most clips per keyword.", show_default="all of the library's; 12 downloads"
        ),
    ] = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help=o.EXTRACT_METHODS, show_default="the dictionaries', or kl")
    ] = None,
    preset: o.Preset = "default",
    sparsity: Annotated[
        float | None,
        Option(
            metavar="X", help="The penalty's strength, without unit.", show_default="chosen by the method"
        ),
    ] = None,
    gamma: Annotated[
        float | None,
        Option(
            metavar="X", help="The exponent of the relative penalty.", show_default="1 if relative, else 0"
        ),
    ] = None,
    atoms: o.Atoms = None,
    seed: o.Seed = 0,
    format: o.Format = "wav",
    report: o.Report = False,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Extract named sounds, from examples or keywords."""
    from bgsnmf.tasks.extract.job import Extract
    from bgsnmf.tasks.extract.sources import Finder

    wanted = []
    for name, equals, path in (each.partition("=") for each in source):
        if equals and not path:
            raise InputError(f"--source {name}= has no path after the equals sign")
        wanted.append((name, Path(path).expanduser() if equals else None))

    def make_job() -> Extract:
        finder = Finder(library, search, examples)
        return Extract.of(wanted, finder, background, method, preset, sparsity, gamma, atoms, seed)

    batch = batch_of(inputs, output, format, report, overwrite, jobs, scheduler, quiet)
    raise Exit(batch.run(make_job, _example_files))


def blind(
    inputs: o.Inputs,
    sources: Annotated[int, Option(metavar="N", help="How many sources there are.")] = 2,
    output: o.Folder = Path("separated"),
    method: Annotated[
        str, Option(metavar="solo|gis", help="Start from the solos, or at random as in the paper.")
    ] = "solo",
    preset: o.Preset = "default",
    atoms: Annotated[int, Option(metavar="N", help="Atoms of each source.")] = 10,
    sparsity: Annotated[
        float | None,
        Option(metavar="X", help="The penalty's lambda, without unit.", show_default="chosen by the method"),
    ] = None,
    offset: Annotated[
        float | None,
        Option(
            metavar="X",
            help="The penalty's a, in units of the mean power.",
            show_default="chosen by the method",
        ),
    ] = None,
    exponent: Annotated[float, Option(metavar="1|0.5", help="The power of each update.")] = 1.0,
    starts: Annotated[
        int | None, Option(metavar="N", help="Starts to run.", show_default="4; fast: 1; best: 8")
    ] = None,
    seed: o.Seed = 0,
    format: o.Format = "wav",
    report: o.Report = False,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Separate sources without examples. Each must sometimes play alone."""
    from bgsnmf.tasks.blind.job import Blind

    job = Blind(sources, method, preset, atoms, sparsity, offset, exponent, starts, seed)
    raise Exit(batch_of(inputs, output, format, report, overwrite, jobs, scheduler, quiet).run(lambda: job))
