"""The job `factor`: its settings, and its run from a file to a result folder."""

import hashlib
import time
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bgsnmf.audio.folders import read_record
from bgsnmf.bayes.running.driver import Progress
from bgsnmf.support import checks
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError
from bgsnmf.support.storage import digest
from bgsnmf.support.terms import setting
from bgsnmf.support.text import names_in
from bgsnmf.tables.fitting.new_samples.samples import own_samples
from bgsnmf.tables.fitting.new_samples.weights import sample_weights
from bgsnmf.tables.fitting.run import fit_table
from bgsnmf.tables.fitting.settings import Settings
from bgsnmf.tables.fitting.supervision import Supervision
from bgsnmf.tables.inputs.companions import Cohort, as_catalogue, read_cohort
from bgsnmf.tables.inputs.files.covariates import covariates_in_columns, covariates_in_file
from bgsnmf.tables.inputs.files.decisions import Decisions
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.groups import groups_in_column, groups_in_file, has_column
from bgsnmf.tables.inputs.files.label_files import label_files, matrix_in
from bgsnmf.tables.inputs.files.reading import ORIENTATIONS, Missing, Options, read_file, where_samples_are
from bgsnmf.tables.inputs.table import Table
from bgsnmf.tables.results.checkpoint import Checkpoint
from bgsnmf.tables.results.fitted_table import FittedTable
from bgsnmf.tables.results.matches import matches
from bgsnmf.tables.results.summary import summary
from bgsnmf.tasks import run_record
from bgsnmf.tasks.factor import inputs, outputs, resuming
from bgsnmf.tasks.file_run import REPORT, Output
from bgsnmf.tasks.releases import Record, is_older

PATHS = "known", "uncertainty", "match", "groups_file", "covariates_file", "opportunities"  # of the settings
Announce = Callable[[str, list[str]], None]
Rescue = Callable[[], str]  # keeps what an interrupted run has made, and says how to go on


@dataclass(frozen=True, eq=False)
class Factor(Settings):
    """The flags of `bgsnmf factor`. Its paths are absolute, as a cluster's workers start in other folders."""

    samples: str = "auto"
    layer: str | None = None
    missing: Missing = None
    features: str | None = None
    groups: str | None = None
    groups_file: Path | None = None  # if `groups` names one
    groups_column: str | None = None  # and a column of it
    covariates: str | None = None  # the names of columns, with commas between
    covariates_file: Path | None = None  # which holds those. All its columns count if none is named.
    known: Path | None = None
    only: str | None = None  # names in the catalogue, with commas between
    without: str | None = None
    opportunities: Path | None = None
    uncertainty: Path | None = None
    match: Path | None = None
    resume: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_has_components(self.known is not None)
        checks.choice("--samples", self.samples, ORIENTATIONS)
        if not self.groups and (self.individual or self.noise == "group"):
            asked = setting("individual") if self.individual else setting("noise", "group")
            raise InputError(f"{asked} needs {setting('groups')}")
        if not self.known and (self.only is not None or self.without is not None):
            raise InputError("--only and --without shorten a catalogue, so they need --known")
        for path in self.files:
            if not path.exists():
                raise InputError(f"{path}: no such file")

    @property
    def files(self) -> list[Path]:
        return [path for name in PATHS if (path := getattr(self, name))]

    def describe(self) -> dict[str, Any]:
        """A file counts by its content."""
        flags = {
            each.name: getattr(self, each.name)
            for each in fields(self)
            if each.name not in ("priors", "resume")
        }
        digests = {name: flags[name] and {"sha256": table_digest(flags[name])} for name in PATHS}
        return {"job": "factor"} | flags | digests


def table_digest(path: Path) -> str | None:
    """Of the file, or of a matrix with the files of its labels."""
    path = matrix_in(path) or path
    parts = [digest(each) for each in (path, *label_files(path)) if each and each.is_file()]
    return hashlib.sha256("".join(parts).encode()).hexdigest() if len(parts) > 1 else next(iter(parts), None)


def _reading(found: TableFile, were: str) -> str:
    def counted(count: int, noun: str, labels: list | None) -> str:
        first = f"the first is {labels[0]!r}" if labels else "without labels"
        return f"{count:,} {noun}{'s' * (count != 1)} ({first})"

    samples, features = found.values.shape
    other = "rows" if were == "columns" else "columns"
    return (
        f"Read {counted(samples, 'sample', found.rows)} and {counted(features, 'feature', found.columns)}. "
        f"The samples are the file's {were}; to flip that, use {setting('samples', other)}."
    )


def _headline(fitted: FittedTable) -> str:
    common, own = len(fitted.names), len(fitted.individual_names)
    found = f"Found {common} component" if common == 1 else f"Found {common} components"
    return f"{found}, and {own} that one group has alone." if own else f"{found}."


class _Inputs(NamedTuple):
    cohort: Cohort
    known: Table | None
    match: Table | None


def _with_groups(job: Factor, found: TableFile, by_file: dict[Path, Decisions]) -> tuple[TableFile, Any]:
    if job.groups and job.groups_file and not has_column(found, job.groups):
        return found, groups_in_file(job.groups_file, job.groups_column, found, by_file[job.groups_file])
    return groups_in_column(found, job.groups) if job.groups else (found, None)


def _with_covariates(job: Factor, found: TableFile, by_file: dict[Path, Decisions]) -> tuple[TableFile, Any]:
    if path := job.covariates_file:
        return found, covariates_in_file(path, job.covariates, found, by_file[path])
    return (found, None) if job.covariates is None else covariates_in_columns(found, job.covariates)


def _read(job: Factor, source: Path, record: Record, announce: Announce) -> _Inputs:
    """Read all the files of a call, and say in the record how that went."""
    by_file: dict[Path, Decisions] = defaultdict(Decisions)
    own = () if job.covariates_file or not job.covariates else (job.covariates, *names_in(job.covariates))
    found = read_file(source, Options(job.layer, job.missing, job.features, job.groups, own), by_file[source])
    were = where_samples_are(found, job.samples, by_file[source])
    found = found.flipped() if were == "columns" else found
    try:
        found, groups = _with_groups(job, found, by_file)
        found, covariates = _with_covariates(job, found, by_file)
        known, match, opportunities = (
            inputs.catalogue_for(x, found, by_file[x]) if x else None
            for x in (job.known, job.match, job.opportunities)
        )
        known = known and inputs.shortened(known, job.only, job.without)
        uncertainty = None
        if path := job.uncertainty:
            uncertainty = inputs.uncertainty_for(path, found, were, job.missing, by_file[path])
    finally:
        record["input"] |= dict(zip(("samples", "features"), found.values.shape, strict=True))
        record |= {
            "reading": _reading(found, were),
            "decisions": [{"file": file.name} | x._asdict() for file, each in by_file.items() for x in each],
            "notices": [notice for file, each in by_file.items() for notice in each.notices(file)],
            "chosen": {"samples": were},
        }
        announce(record["reading"], record["notices"])
    table = inputs.as_read(found)
    if match:  # a catalogue that does not fit is refused before the wait
        match = as_catalogue("--match", match, table)
    cohort = read_cohort(table, groups, uncertainty, opportunities=opportunities, covariates=covariates)
    return _Inputs(cohort, known, match or known)


def _add_findings(record: Record, fitted: FittedTable, matched: Any) -> None:
    record["chosen"] |= {
        "components": len(fitted.names),
        "likelihood": fitted.cells.name,
        "method": fitted.method,
        "sweeps": fitted.sweeps,
        "resamples": fitted.resamples,
    }
    record |= {
        "summary": _headline(fitted),
        "stopped_after": fitted.stopped_after,
        "diagnostics": asdict(fitted.diagnostics),
        "stability": dict(zip(fitted.names, fitted.posterior.common.stability.tolist(), strict=True)),
        "matches": None if matched is None else matched.reset_index().to_dict("records"),
    }


def _call(job: Factor, source: Path, folder: Path, goes_on: bool) -> run_record.Call:
    call = run_record.Call(source, table_digest(source), job.describe(), job, "another table")
    if job.resume:
        remedy = (
            f"{job.terms.go_on} needs the same files and settings, and a result that is as it was written"
        )
        return call._replace(may_change=resuming.MAY_CHANGE, goes_on=goes_on, remedy=remedy)
    if read_record(folder).get("chosen", {}).get("sweeps") is not None:
        return call._replace(remedy=f"{call.remedy}, or --resume to go on from its chains")
    return call


@entry
def run_table(
    job: Factor,
    source: Path,
    folder: Path,
    output: Output,
    progress: Progress = lambda stage, share: None,
    protected: Collection[Path] = (),
    announce: Announce = lambda reading, notices: None,
    on_interruption: Callable[[Rescue], None] = lambda rescue: None,
    is_stopped: Callable[[], bool] = lambda: False,
) -> tuple[Record, bool]:
    """As `run_file`. `announce` is told what was read, and the notices, before the fit begins.

    `on_interruption` is handed, after each round of the fit, what to call if the process must end.
    Once the fit `is_stopped`, what it has reached is written.
    """
    job, chains, about_chains = resuming.resumed(job, folder) if job.resume else resuming.anew(job, folder)
    has_effects = bool(job.covariates or job.covariates_file)
    finished: list[Checkpoint | None] = []

    def keep(checkpoint: Callable[[], Checkpoint]) -> None:
        on_interruption(partial(resuming.keep_unfinished, checkpoint, folder))

    def write(new: Path, record: Record) -> None:
        began = time.perf_counter()
        supervision = Supervision(job, progress, chains, keep, is_stopped)
        given = _read(job, source, record, lambda reading, notices: announce(reading, notices + about_chains))
        progress("Compiling", 0)
        read = time.perf_counter()
        fitted = fit_table(job, given.cohort, given.known, supervision)
        finished.append(fitted.checkpoint)
        progress("Writing the results", 0)
        weights = sample_weights(fitted, own_samples(fitted), outputs.LEVEL)
        matched = matches(fitted, given.match) if given.match else None
        result = outputs.TableResult(fitted, weights, summary(fitted), matched if job.match else None)
        outputs.write_results(result, job.as_parameters() | {"known": given.known}, new)
        _add_findings(record, fitted, matched)
        record["timings"] = {"reading": read - began, "fitting": time.perf_counter() - read}
        if output.figures:
            output.figures.write(new, record, result)
        if output.reporter:
            page = output.reporter(new, run_record.json_safe(record), result)
            (new / REPORT).write_text(page, "utf-8", "replace")

    def files(earlier: Record) -> list[str]:
        """An older release's result is whole without the files that it did not know."""
        asked = list(outputs.FILES)
        asked += [REPORT] if output.reporter else []
        asked += output.figures.files(has_effects) if output.figures else []
        if is_older(earlier) and not output.overwrite and all((folder / name).is_file() for name in asked):
            return asked
        asked += outputs.NEWER_FILES
        asked += [outputs.MATCHES] if job.match else []
        return [*asked, outputs.EFFECTS] if has_effects else asked

    call = _call(job, source, folder, chains is not None)
    outcome = run_record.run_once(call, folder, files, write, output.overwrite, protected)
    for checkpoint in finished:
        resuming.delete_unfinished(folder, checkpoint)
    return outcome
