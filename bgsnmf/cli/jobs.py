"""The commands on recordings. Heavy imports wait until one runs, so --help is quick."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit

from bgsnmf.cli import options as o
from bgsnmf.cli.options import EXAMPLES, FILES, METHOD, SAMPLER, flag
from bgsnmf.support.errors import InputError

if TYPE_CHECKING:
    from bgsnmf.cli.batch import Batch

SIZES = "Sizes of the paper's methods"
CHOSEN = "chosen by the method"


def batch_of(flags: dict[str, Any]) -> "Batch":
    """From a command's arguments, by name."""
    from bgsnmf.cli.batch import Batch
    from bgsnmf.tasks.file_run import Output
    from bgsnmf.tasks.remix import Remix
    from bgsnmf.views.report import report

    output = Output(
        format=flags["format"],
        posterior=flags.get("posterior", False),
        reporter=report if flags["report"] else None,
        overwrite=flags["overwrite"],
        track=flags.get("track"),
        remix=None if flags.get("remix") is None else Remix.from_text(",".join(flags["remix"])),
    )
    return Batch(flags["inputs"], flags["output"], output, **o.named(flags, "jobs scheduler quiet pattern"))


def separate(
    inputs: o.Inputs,
    output: o.Folder = Path("separated"),
    bass: Annotated[bool, flag(FILES, "", "Take the bass out of the rest, into bass.wav.", "--bass")] = False,
    vocals: Annotated[bool, flag(FILES, "", "Likewise the voice, into vocals.wav.", "--vocals")] = False,
    remix: o.Remix = None,
    format: o.Format = "wav",
    report: o.Report = False,
    posterior: Annotated[bool, flag(FILES, "", "Also write posterior.nc, for ArviZ.", "--posterior")] = False,
    track: o.Track = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    preset: o.Preset = "default",
    method: Annotated[
        str,
        flag(METHOD, "NAME", "bgs; the paper's bgs-lsm or bgs-lp; or its baselines nmf, bnmf, nmpcf, gnmf."),
    ] = "bgs",
    seed: o.Seed = 0,
    common: Annotated[int | None, flag(SIZES, "N", "Bases of the drums.", default="15")] = None,
    individual: Annotated[int | None, flag(SIZES, "N", "Bases of each segment's rest.", default="10")] = None,
    segment_seconds: Annotated[
        float | None, flag(SIZES, "X", "The length of a segment.", default="3")
    ] = None,
    window: Annotated[int | None, flag(SIZES, "N", "In samples.", default="23 ms")] = None,
    hop: Annotated[int | None, flag(SIZES, "N", "In samples.", default="half of the window")] = None,
    rhythm_example: Annotated[
        str | None, flag(EXAMPLES, "CLIP", "The drums alone: a file, or seconds of the input such as 2.5-6.")
    ] = None,
    harmonic_example: Annotated[
        str | None, flag(EXAMPLES, "CLIP", "Likewise the rest alone, for the paper's methods.")
    ] = None,
    sample: Annotated[
        str | None,
        flag(
            SAMPLER, "WHAT", "weights, common (the drums' bases too) or all.", default="weights; best: common"
        ),
    ] = None,
    chains: Annotated[
        int | None, flag(SAMPLER, "N", "Independent chains.", default="4; paper's methods: 2")
    ] = None,
    draws: Annotated[
        str | None,
        flag(
            SAMPLER,
            "N",
            "Sweeps kept in each chain, or auto to go on until they converge.",
            default="auto; paper's methods: 800",
        ),
    ] = None,
    warmup: Annotated[
        int | None,
        flag(SAMPLER, "N", "Sweeps discarded first.", default="40; best: 60; paper's methods: 200"),
    ] = None,
    pattern: o.Pattern = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
) -> None:
    """Split a song into the drums (rhythmic) and the rest (harmonic), or into four stems."""
    batch = batch_of(flags := dict(locals()))
    from bgsnmf.tasks.separate.examples import example_of
    from bgsnmf.tasks.separate.job import LINES, Separate
    from bgsnmf.tasks.separate.method import Sizes

    drums, rest = (example_of(each, None) for each in (rhythm_example, harmonic_example))
    lines: Any = {line.name: flags[line.name] or batch.output.remixes(line.name) for line in LINES}
    job = Separate(
        **o.named(flags, "method preset chains warmup sample seed"),
        **lines,
        draws=o.whole_or_word(draws),
        rhythm_example=drums,
        harmonic_example=rest,
        sizes=Sizes(**o.named(flags, " ".join(Sizes._fields))),
    )
    if posterior and job.schedule is None:
        raise InputError(f"there is no posterior to write: {job.why_unsampled}")
    examples = [Path(each) for each in (rhythm_example, harmonic_example) if each]
    raise Exit(batch.run(lambda: job, lambda job: examples))


def _example_files(job: Any) -> list[Path]:
    return [clip.path for source in job.sources.values() if isinstance(source, list) for clip in source]


def extract(
    inputs: o.Inputs,
    source: Annotated[
        list[str] | None,
        flag(
            EXAMPLES,
            "NAME[=PATH]",
            "A keyword, or a name with a clip, a folder or a dictionary. Repeat it for each sound.",
        ),
    ] = None,
    mark: o.Marks = None,
    marks: Annotated[
        Path | None, flag(EXAMPLES, "FILE", "An Audacity label track. Each label names a source.")
    ] = None,
    within: Annotated[
        list[str] | None,
        flag(EXAMPLES, "START-END", "Take the sources out only there, such as 7-8.4,1:20-1:25."),
    ] = None,
    background: Annotated[
        bool, flag(EXAMPLES, "", "Add a stem for all that has no examples.", "--background")
    ] = False,
    library: o.Library = None,
    search: o.Search = None,
    examples: Annotated[
        int | None,
        flag(EXAMPLES, "N", "The most clips per keyword.", default="all of the library's; 12 downloads"),
    ] = None,
    output: o.Folder = Path("separated"),
    remix: o.Remix = None,
    format: o.Format = "wav",
    report: o.Report = False,
    track: o.Track = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    preset: o.Preset = "default",
    method: Annotated[
        str | None, flag(METHOD, "NAME", o.EXTRACT_METHODS, default="the dictionaries', or kl")
    ] = None,
    sparsity: Annotated[
        float | None, flag(METHOD, "X", "The penalty's strength, without unit.", default=CHOSEN)
    ] = None,
    gamma: Annotated[
        float | None,
        flag(METHOD, "X", "The exponent of the relative penalty.", default="1 if relative, else 0"),
    ] = None,
    exponent: Annotated[
        float | None, flag(METHOD, "X", "The power of each update, 1 or 0.5.", default="1 for kl, else 0.5")
    ] = None,
    atoms: o.Atoms = None,
    seed: o.Seed = 0,
    pattern: o.Pattern = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
) -> None:
    """Extract named sounds, from marked stretches, examples or keywords."""
    batch = batch_of(flags := dict(locals()))
    from bgsnmf.tasks.extract.job import Extract
    from bgsnmf.tasks.extract.marks import from_label_track, from_text, within_of
    from bgsnmf.tasks.extract.sources import Finder

    wanted = []
    for name, equals, path in (each.partition("=") for each in source or ()):
        if equals and not path:
            raise InputError(f"--source {name}= has no path after the equals sign")
        wanted.append((name, Path(path).expanduser() if equals else None))

    def make_job() -> Extract:
        finder = Finder(library, search, examples)
        marked = [each for text in mark or () for each in from_text(text)]
        marked += from_label_track(marks, finder.notices) if marks else []
        names = {name for name, _ in wanted} | {each.source for each in marked}
        return Extract.of(
            wanted,
            finder,
            marks=marked,
            within=within_of(",".join(within)) if within else (),
            background=background or (batch.output.remixes("background") and "background" not in names),
            **o.named(flags, "method preset sparsity gamma exponent atoms seed"),
        )

    raise Exit(batch.run(make_job, _example_files))


def blind(
    inputs: o.Inputs,
    sources: Annotated[int, flag(METHOD, "N", "How many sources there are.")] = 2,
    preset: o.Preset = "default",
    method: Annotated[
        str, flag(METHOD, "NAME", "solo learns each source where it plays alone; gis is the paper's.")
    ] = "solo",
    start: Annotated[str, flag(METHOD, "NAME", "Of gis: warm, or random as in the paper.")] = "warm",
    starts: Annotated[int | None, flag(METHOD, "N", "Starts to run.", default="4; fast: 1; best: 8")] = None,
    atoms: Annotated[int, flag(METHOD, "N", "Atoms of each source.")] = 10,
    sparsity: Annotated[
        float | None, flag(METHOD, "X", "The penalty's lambda, without unit.", default=CHOSEN)
    ] = None,
    offset: Annotated[
        float | None, flag(METHOD, "X", "The penalty's a, in units of the mean level.", default=CHOSEN)
    ] = None,
    exponent: Annotated[float, flag(METHOD, "X", "The power of each update, 1 or 0.5.")] = 1.0,
    seed: o.Seed = 0,
    output: o.Folder = Path("separated"),
    remix: o.Remix = None,
    format: o.Format = "wav",
    report: o.Report = False,
    track: o.Track = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    pattern: o.Pattern = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
) -> None:
    """Separate sources that sometimes play alone, without examples."""
    batch = batch_of(flags := dict(locals()))
    from bgsnmf.tasks.blind.job import Blind

    job = Blind(**o.named(flags, "sources method preset atoms sparsity offset exponent starts start seed"))
    raise Exit(batch.run(lambda: job))


def kit(
    inputs: o.Inputs,
    song: Annotated[
        bool, flag(METHOD, "", "The input is a whole song: separate its drums first.", "--song")
    ] = False,
    tempo: Annotated[
        float | None,
        flag(METHOD, "BPM", "Of the MIDI file. Notes keep their times.", default="the file's tag, or 120"),
    ] = None,
    preset: Annotated[
        str, flag(METHOD, "NAME", "With --song, the effort of that: fast, default or best.")
    ] = "default",
    seed: o.Seed = 0,
    output: o.Folder = Path("separated"),
    remix: o.Remix = None,
    format: o.Format = "wav",
    report: o.Report = False,
    track: o.Track = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    pattern: o.Pattern = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
) -> None:
    """Take a drum kit apart into stems, hits and MIDI."""
    batch = batch_of(locals())
    from bgsnmf.tasks.kit.job import Kit

    job = Kit(song=song or batch.output.remixes("harmonic"), preset=preset, seed=seed, tempo=tempo)
    raise Exit(batch.run(lambda: job))
