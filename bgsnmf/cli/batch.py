"""Run a job on many files, here or on a Dask cluster. One bad file does not stop the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bgsnmf.audio.folders import recordings_in
from bgsnmf.audio.formats import FORMATS
from bgsnmf.cli import inputs, terminal
from bgsnmf.support import checks
from bgsnmf.support.compile_cache import keep_compiled_code
from bgsnmf.support.errors import InputError, missing_extra
from bgsnmf.support.parallel import stop_if_cancelled, thread_map
from bgsnmf.support.progress import Update, progress_bar
from bgsnmf.support.terms import CommandTerms, worded_in
from bgsnmf.tasks.file_run import Output, Record, run_file
from bgsnmf.tasks.releases import is_older
from bgsnmf.tasks.result_folder import abandon_all
from bgsnmf.tasks.summary import headline

CONNECT_SECONDS = 15


@dataclass(frozen=True)
class Outcome:
    source: Path
    folder: Path
    record: Record = field(default_factory=dict)
    fresh: bool = False
    error: str | None = None


class Kind(NamedTuple):
    """What differs between recordings and tables."""

    run: Callable[..., tuple[Record, bool]]
    in_folder: Callable[[Path], list[Path]]
    plural: str
    doing: str
    done: str


RECORDINGS = Kind(
    run_file, partial(recordings_in, skip_results=True), "audio files", "Separating", "separated"
)


def _attempt(
    run: Callable[..., tuple[Record, bool]],
    job: Any,
    output: Output,
    protected: frozenset[Path],
    source: Path,
    folder: Path,
    progress: Callable[..., None] = lambda *done: None,
    **more: Any,
) -> Outcome:
    keep_compiled_code()
    try:
        with worded_in(CommandTerms()):  # a cluster's worker has not been told so
            return Outcome(source, folder, *run(job, source, folder, output, progress, protected, **more))
    except Exception as error:
        text = terminal.describe(error)
        if not isinstance(error, InputError | OSError | MemoryError):
            text = f"unexpected {type(error).__name__}: {text}"
        return Outcome(source, folder, error=text if text.startswith(f"{source}:") else f"{source}: {text}")


@dataclass(frozen=True)
class Batch:
    """The flags that all jobs share."""

    paths: list[Path]
    folder: Path
    output: Output
    jobs: int = 1
    scheduler: str | None = None
    quiet: bool = False
    label: str | None = None  # said in place of the input's path
    kind: Kind = RECORDINGS
    pattern: str | None = None  # of the names of the files to take from folders

    def __post_init__(self) -> None:
        checks.choice("--format", self.output.format, FORMATS)
        checks.count("--jobs", self.jobs, 1, 256)

    def _in_folder(self, folder: Path) -> list[Path]:
        pattern = (self.pattern or "*").casefold()
        return [
            file
            for file in self.kind.in_folder(folder)
            if file.name.casefold() == pattern or Path(str(file).casefold()).match(pattern)
        ]

    def _locally(
        self, work: list[partial[Outcome]], label: str, update: Update, done: Callable[[Outcome], None]
    ) -> None:
        shares = [0.0] * len(work)
        rescues: dict[int, Callable[[], str]] = {}

        def one(index: int) -> None:
            def advance(share: float) -> None:
                stop_if_cancelled()
                shares[index] = share
                update(label, sum(shares) / len(shares))

            if self.kind is RECORDINGS:
                outcome = work[index](progress=advance)
            else:  # a fit's stages are shown only if there is one table
                outcome = work[index](
                    progress=update if len(work) == 1 else lambda stage, share: advance(0),
                    announce=partial(self._announce, work[index].args[-2], len(work) > 1),
                    on_interruption=partial(rescues.__setitem__, index),
                )
            advance(1)
            rescues.pop(index, None)
            done(outcome)

        try:
            thread_map(one, range(len(work)), self.jobs)
        except KeyboardInterrupt:
            for rescue in list(rescues.values()):
                terminal.complain("interrupted", rescue())
            abandon_all()
            raise

    def _on_cluster(
        self, work: list[partial[Outcome]], label: str, update: Update, done: Callable[[Outcome], None]
    ) -> None:
        try:
            from distributed import Client, as_completed
        except ImportError:
            raise missing_extra("--scheduler", "cluster") from None
        try:
            client = Client(self.scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {self.scheduler}") from error
        with client:
            # A worker that dies takes its files with it; the scheduler gives them to another.
            futures = {client.submit(_call, _Task(task), pure=False): task for task in work}
            for count, future in enumerate(as_completed(futures, loop=client.loop), 1):
                source, folder = futures[future].args[-2:]
                try:
                    done(future.result())
                except Exception as error:
                    cause = f"{source}: lost on the cluster ({type(error).__name__})"
                    done(Outcome(source, folder, error=cause))
                update(label, count / len(work))

    def _announce(self, source: Path, among_others: bool, reading: str, notices: list[str]) -> None:
        """Say how a table was read."""
        if not self.quiet:
            terminal.say(f"{source}: " * among_others + reading)
        for notice in notices:
            terminal.complain("warning", notice)

    def _tell(self, outcome: Outcome, told: list[str]) -> None:
        if outcome.error:
            terminal.complain("error", outcome.error)
            return
        record, is_table = outcome.record, "reading" in outcome.record
        if is_table and (self.scheduler or not outcome.fresh):  # else that was said before the fit
            self._announce(
                outcome.source, len(self.paths) > 1, record["reading"], record["notices"] * outcome.fresh
            )
        for notice in record["notices"] if outcome.fresh and not is_table else ():
            if notice not in told:
                terminal.complain("warning", notice)
        if not self.quiet:
            self._say_result(outcome)

    def _say_result(self, outcome: Outcome) -> None:
        record = outcome.record
        line = f"{self.label or outcome.source} -> {outcome.folder}"
        if outcome.fresh:
            terminal.say(line)
            job = record["settings"]["job"]
            summary = record.get("summary") or headline(job, list(record["stems"]), record["grade"])
            terminal.say(f"  {summary}", wrap=True)
            if "chains" in record["settings"]:
                terminal.say(f"  {record['diagnostics']['verdict']}", wrap=True)
        elif record.get("stopped_after"):
            terminal.say(f"{line} (stopped early and not made again; --resume goes on)")
        else:
            maker = f" by an older release, {record['version']}" if is_older(record) else ""
            terminal.say(f"{line} (already done{maker}, skipped)")

    def run(self, make_job: Callable[[], Any], examples: Callable[[Any], list[Path]] = lambda job: []) -> int:
        """Return the exit status, 0 if every result was written. `examples` lists more inputs to protect."""
        plural = f"{self.kind.plural} like {self.pattern}" if self.pattern else self.kind.plural
        files, errors = inputs.expand(self.paths, self._in_folder, plural)
        # Where a pattern picks one file of each folder, as in MUSDB18, it is the folder that names the track.
        by_folder = bool(self.pattern) and len({file.stem.casefold() for file in files}) == 1
        by_folder &= len(files) > 1 or "*" not in Path(self.pattern or "").stem
        for error in errors:
            terminal.complain("error", error)
        outcomes: list[Outcome] = []
        told: list[str] = []  # what the job found of its examples holds for every file, so it is said once

        def done(outcome: Outcome) -> None:
            outcomes.append(outcome)
            self._tell(outcome, told)

        with inputs.output_folder(self.folder):
            keep_compiled_code()
            job = make_job()
            place = Path.absolute if self.scheduler else Path
            self.output.gains(job)  # a wrong name is then said once
            for notice in getattr(job, "notices", ()):
                terminal.complain("warning", notice)
                told.append(notice)
            resolved = (path.resolve() for path in (*files, *examples(job)))
            protected = frozenset(path for path in resolved if path.is_relative_to(self.folder.resolve()))
            attempt = partial(_attempt, self.kind.run, job, self.output, protected)
            pairs = zip(files, inputs.folder_names(files, self.folder, by_folder), strict=True)
            work = [partial(attempt, place(file), place(self.folder / name)) for file, name in pairs]
            label = f"{len(files)} files" if len(files) > 1 else self.kind.doing
            with progress_bar(label, False if self.quiet else None) as update:
                (self._on_cluster if self.scheduler else self._locally)(work, label, update, done)
        failed = [str(outcome.source) for outcome in outcomes if outcome.error]
        if len(files) > 1 and (failed or not self.quiet):
            fresh = sum(outcome.fresh for outcome in outcomes)
            summary = (
                f"{fresh} {self.kind.done}, {len(files) - fresh - len(failed)} skipped, {len(failed)} failed"
            )
            terminal.say(summary + (": " + ", ".join(sorted(failed)) if failed else ""))
        return 1 if failed or errors else 0


class _Task:
    """Hides a call's arguments from Dask, which would otherwise take them apart."""

    def __init__(self, call: Callable[[], Outcome]) -> None:
        self.call = call


def _call(task: _Task) -> Outcome:
    return task.call()
