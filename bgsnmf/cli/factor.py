"""The command factor."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit

from bgsnmf.cli import options as o
from bgsnmf.cli.options import FILES, METHOD, SAMPLER, flag

if TYPE_CHECKING:
    from bgsnmf.cli.batch import Batch

READING, MODEL = "Reading", "Model"


def table_batch(flags: dict[str, Any]) -> "Batch":
    """From a command's arguments, by name."""
    from bgsnmf.cli.batch import Batch, Kind
    from bgsnmf.tasks.factor.inputs import tables_in
    from bgsnmf.tasks.factor.job import run_table
    from bgsnmf.tasks.file_run import Output
    from bgsnmf.views.table_figures import FigureFiles
    from bgsnmf.views.table_report import table_report

    figures = FigureFiles(flags["figures"]) if flags.get("figures") else None
    reporter = table_report if flags["report"] else None
    output = Output(reporter=reporter, overwrite=flags["overwrite"], figures=figures)
    kind = Kind(run_table, tables_in, "tables", "Factoring", "factored")
    return Batch(
        flags["inputs"], flags["output"], output, kind=kind, **o.named(flags, "jobs scheduler quiet")
    )


def factor(
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="IN...",
            help="Tables, or folders of them: CSV and other text, xlsx, GCT, Matrix Market, 10x, h5ad.",
            readable=False,
        ),
    ],
    output: o.Folder = Path("factored"),
    report: Annotated[bool, flag(FILES, "", "Also write report.html, to look at.", "--report")] = False,
    match: Annotated[Path | None, flag(FILES, "FILE", "A catalogue by which to name the components.")] = None,
    figures: Annotated[
        str | None, flag(FILES, "FORMAT", "Also write each plot as a file: svg, pdf or png.")
    ] = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    samples: Annotated[
        str, flag(READING, "WHERE", "Whether the samples are the file's rows or columns.")
    ] = "auto",
    layer: Annotated[
        str | None, flag(READING, "NAME", "The layer of an h5ad file to read.", default="X")
    ] = None,
    missing: Annotated[
        list[str] | None,
        flag(READING, "X", "What stands for a missing cell, such as -200 or ND. It may be repeated."),
    ] = None,
    features: Annotated[
        str | None,
        flag(
            READING,
            "TYPE",
            "The type of features to read from 10x or h5ad, or all.",
            default="Gene Expression",
        ),
    ] = None,
    groups: Annotated[
        str | None,
        flag(READING, "COLUMN", "Each sample's group: a column, a file of labels, or FILE:COLUMN."),
    ] = None,
    covariates: Annotated[
        str | None,
        flag(
            READING, "A,B", "Columns whose effects on the components to find, or FILE:A,B of a sample sheet."
        ),
    ] = None,
    uncertainty: Annotated[Path | None, flag(READING, "FILE", "The standard deviation of each cell.")] = None,
    components: Annotated[
        int, flag(MODEL, "N", "Components to learn, at most. They come beside the known ones.")
    ] = 12,
    individual: Annotated[
        int, flag(MODEL, "N", "Components that each group may have to itself, at most.")
    ] = 0,
    known: Annotated[Path | None, flag(MODEL, "FILE", "A catalogue of known components.")] = None,
    only: Annotated[str | None, flag(MODEL, "A,B", "Use only these entries of the catalogue.")] = None,
    without: Annotated[str | None, flag(MODEL, "A,B", "Leave these entries out.")] = None,
    opportunities: Annotated[
        Path | None, flag(MODEL, "FILE", "A factor for each feature, as for exomes with a genome catalogue.")
    ] = None,
    likelihood: Annotated[
        str, flag(MODEL, "NAME", "gaussian, student, proportional, poisson or negative-binomial.")
    ] = "auto",
    noise: Annotated[
        str, flag(MODEL, "WHAT", "What has a noise level of its own: shared, feature or group.")
    ] = "shared",
    presence: Annotated[
        str, flag(MODEL, "WHERE", "Whether a component is on or off by table, or by sample.")
    ] = "auto",
    method: Annotated[str, flag(METHOD, "NAME", "sampling, or variational for large tables.")] = "auto",
    seed: o.Seed = 0,
    chains: Annotated[int, flag(SAMPLER, "N", "Independent chains, or starts.")] = 4,
    draws: Annotated[
        str, flag(SAMPLER, "N", "Sweeps kept in each chain; auto goes on until they converge.")
    ] = "auto",
    warmup: Annotated[int, flag(SAMPLER, "N", "Sweeps discarded first.")] = 400,
    resamples: Annotated[str, flag(SAMPLER, "N", "Resampled tables, for the bagged intervals.")] = "auto",
    max_seconds: Annotated[float | None, flag(SAMPLER, "S", "Stop then, and write what was reached.")] = None,
    max_sweeps: Annotated[
        int | None, flag(SAMPLER, "N", "The same in sweeps, to repeat a stopped fit.")
    ] = None,
    resume: Annotated[
        bool, flag(SAMPLER, "", "Go on from the chains of an earlier or an interrupted fit.", "--resume")
    ] = False,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
) -> None:
    """Factor a table into components and weights, with intervals."""
    batch = table_batch(flags := dict(locals()))
    from bgsnmf.tables.inputs.files.groups import file_and_column
    from bgsnmf.tables.inputs.files.reading import missing_codes
    from bgsnmf.tasks.factor.job import Factor

    groups_file, groups_column = file_and_column(groups or "")
    covariates_file, covariate_columns = file_and_column(covariates or "")
    codes = missing_codes(missing)

    paths = o.named(flags, "known opportunities uncertainty match")
    paths |= {"groups_file": groups_file, "covariates_file": covariates_file}
    job = Factor(
        **o.named(flags, "samples layer features groups only without"),
        **o.named(flags, "components individual likelihood noise presence method"),
        **o.named(flags, "chains warmup seed max_seconds max_sweeps resume"),
        **{name: path and path.absolute() for name, path in paths.items()},
        draws=o.whole_or_word(draws),
        resamples=o.whole_or_word(resamples),
        missing=codes[0] if len(codes) == 1 else codes or None,
        groups_column=groups_column,
        covariates=covariate_columns if covariates_file else covariates,
    )
    raise Exit(batch.run(lambda: job, lambda job: job.files))
