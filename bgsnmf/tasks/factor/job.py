"""The job `factor`: its settings, and its run from a file to a result folder."""

import hashlib
import time
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from bgsnmf.support import checks
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError
from bgsnmf.support.storage import digest
from bgsnmf.tables.estimator import BayesianNMF
from bgsnmf.tables.files.found import TableFile
from bgsnmf.tables.files.matrix_market import label_files, matrix_in
from bgsnmf.tables.files.reading import ORIENTATIONS, read_file, where_samples_are
from bgsnmf.tables.table import as_catalogue
from bgsnmf.tasks import run_record
from bgsnmf.tasks.factor import inputs, outputs
from bgsnmf.tasks.file_run import REPORT, Output
from bgsnmf.tasks.releases import Record
from bgsnmf.tasks.stream import Progress

FILES = ("known", "uncertainty", "match", "groups_file")  # the settings that are paths


@dataclass(frozen=True, eq=False)
class Factor:
    """The flags of `bgsnmf factor`. Its paths are absolute, as a cluster's workers start in other folders."""

    components: int = 12
    individual: int = 0
    likelihood: str = "auto"
    noise: str = "shared"
    presence: str = "auto"
    method: str = "auto"
    chains: int = 4
    draws: int | str = "auto"
    warmup: int = 400
    seed: int = 0
    samples: str = "auto"
    layer: str | None = None
    missing: float | None = None
    groups: str | None = None
    groups_file: Path | None = None  # if `groups` names one
    known: Path | None = None
    uncertainty: Path | None = None
    match: Path | None = None

    def __post_init__(self) -> None:
        checks.choice("--samples", self.samples, ORIENTATIONS)
        if not self.groups and (self.individual or self.noise == "group"):
            raise InputError("--individual and --noise group need --groups")
        self.estimator(self.known)._settings()
        for path in self.files:
            if not path.exists():
                raise InputError(f"{path}: no such file")

    @property
    def files(self) -> list[Path]:
        return [path for name in FILES if (path := getattr(self, name))]

    def estimator(self, known: Any) -> BayesianNMF:
        same: dict[str, Any] = {
            name: getattr(self, name)
            for name in ("likelihood", "noise", "presence", "method", "chains", "draws", "warmup")
        }
        return BayesianNMF(
            self.components, n_individual=self.individual, known=known, random_state=self.seed, **same
        )

    def describe(self) -> dict[str, Any]:
        """A file counts by its content."""
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        return (
            {"job": "factor"}
            | given
            | {name: given[name] and {"sha256": table_digest(given[name])} for name in FILES}
        )


def table_digest(path: Path) -> str | None:
    """Of the file, or of a matrix with the files of its labels."""
    path = matrix_in(path) or path
    parts = [digest(each) for each in (path, *label_files(path)) if each and each.is_file()]
    return hashlib.sha256("".join(parts).encode()).hexdigest() if len(parts) > 1 else next(iter(parts), None)


def _reading(found: TableFile, were: str) -> str:
    def counted(count: int, noun: str, labels: list | None) -> str:
        first = f"the first is {labels[0]!r}" if labels else "without labels"
        return f"{count:,} {noun}{'s' * (count != 1)} ({first})"

    (samples, features), other = found.values.shape, "rows" if were == "columns" else "columns"
    return (
        f"Read {counted(samples, 'sample', found.rows)} and {counted(features, 'feature', found.columns)}. "
        f"The samples are the file's {were}; to flip that, use --samples {other}."
    )


def _summary(nmf: BayesianNMF) -> str:
    own = sum(map(len, nmf.individual_components_.values()))
    return (
        f"Found {nmf.n_components_} component{'s' * (nmf.n_components_ != 1)}"
        + f", and {own} that one group has alone" * bool(own)
        + "."
    )


@entry
def run_table(
    job: Factor,
    source: Path,
    folder: Path,
    output: Output,
    progress: Progress = lambda done: None,
    protected: Collection[Path] = (),
    announce: Callable[[str, list[str]], None] = lambda reading, notices: None,
) -> tuple[Record, bool]:
    """As `run_file`. `announce` is told what was read, and the notices, before the fit begins."""

    def write(new: Path, record: Record) -> None:
        began, found = time.perf_counter(), read_file(source, job.layer, job.missing)
        were = where_samples_are(found, job.samples)
        found, groups, errors = found.flipped() if were == "columns" else found, None, None
        if job.groups:
            found, groups = inputs.with_groups(found, job.groups, job.groups_file)
        notices, reading = list(found.notices), _reading(found, were)
        try:
            known, match = (
                path and inputs.catalogue_for(path, found, notices) for path in (job.known, job.match)
            )
            if job.uncertainty:
                stated = inputs.with_features_of(read_file(job.uncertainty, None, job.missing), found, were)
                errors, notices = inputs.as_read(stated), notices + list(stated.notices)
        finally:
            announce(reading, notices)
        nmf, read = job.estimator(known), time.perf_counter()
        plan = nmf._plan(inputs.as_read(found), groups, errors)
        catalogue = as_catalogue("--match", match, plan.table) if match else known
        nmf._fit_by(plan, _staged(progress))
        outputs.write_results(nmf, new)
        record["input"] |= dict(zip(("samples", "features"), found.values.shape, strict=True))
        record |= {
            "reading": reading,
            "summary": _summary(nmf),
            "diagnostics": asdict(nmf.diagnostics_),
            "notices": notices,
            "chosen": {
                "components": nmf.n_components_,
                "likelihood": nmf.likelihood_,
                "method": nmf.method_,
                "samples": were,
            },
            "stability": dict(zip(nmf._fit.names, nmf.stability_.tolist(), strict=True)),
            "matches": catalogue and nmf.match(catalogue).reset_index().to_dict("records"),
            "timings": {"reading": read - began, "fitting": time.perf_counter() - read},
        }
        if output.reporter:
            (new / REPORT).write_text(
                output.reporter(new, run_record.json_safe(record), nmf), "utf-8", "replace"
            )

    wanted = [*outputs.FILES, *[REPORT] * bool(output.reporter)]
    call = run_record.Call(source, table_digest(source), job.describe(), job, "another table")
    return run_record.run_once(call, folder, lambda earlier: wanted, write, output.overwrite, protected)


def _staged(progress: Progress) -> Callable[[str, float], None]:
    """How many stages a fit has is not known beforehand, so each takes half of what is left."""
    stages: dict[str, int] = {}
    return lambda stage, share: progress(1 - (1 - share / 2) / 2 ** stages.setdefault(stage, len(stages)))
