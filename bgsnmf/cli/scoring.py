"""The command score."""

import json
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from bgsnmf.cli import options as o
from bgsnmf.cli import terminal
from bgsnmf.support.errors import InputError

HEADINGS = ("SDR", "SI-SDR", "BSS SDR", "BSS SIR", "BSS SAR", "paper SIR", "frame SDR")
COLUMNS = ("track", "stem", "estimate")
Scores = dict[str, dict[str, Any]]  # each stem's measures


def _print(corner: str, scores: Scores) -> None:
    from bgsnmf.tasks.scores import MEASURES

    labels = [
        name if row.get("estimate", name) == name else f"{name} ({row['estimate']})"
        for name, row in scores.items()
    ]
    width = max(map(len, [corner, *labels]))
    terminal.say(corner.ljust(width) + "".join(f"{heading:>10}" for heading in HEADINGS))
    for label, row in zip(labels, scores.values(), strict=True):
        terminal.say(label.ljust(width) + "".join(f"{row[measure]:10.2f}" for measure in MEASURES))


def _print_summaries(tracks: dict[str, Scores]) -> None:
    """A silent source has no finite score, and is left out."""
    import numpy as np

    from bgsnmf.tasks.scores import MEASURES

    rows: dict[str, list[list[float]]] = {}
    for stem, row in (each for scores in tracks.values() for each in scores.items()):
        rows.setdefault(stem, []).append([row[measure] for measure in MEASURES])
    for name, summary in (("median", np.nanmedian), ("mean", np.nanmean)):
        with warnings.catch_warnings(action="ignore"):  # of a stem without any score
            found = {stem: summary(np.where(np.isfinite(x), x, np.nan), axis=0) for stem, x in rows.items()}
        labelled = {
            f"{stem}, {len(rows[stem])} tracks": dict(zip(MEASURES, x, strict=True))
            for stem, x in found.items()
        }
        _print(f"{name}, dB", labelled)


def _write(path: Path, tracks: dict[str, Scores]) -> None:
    import pandas

    from bgsnmf.support.storage import whole_file
    from bgsnmf.support.text import write_csv
    from bgsnmf.tasks.scores import MEASURES

    rows = [{"track": track, "stem": stem, **row} for track in tracks for stem, row in tracks[track].items()]
    with whole_file(path) as partial:
        write_csv(pandas.DataFrame(rows, columns=[*COLUMNS, *MEASURES]), partial)


def _check_replaceable(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; add --overwrite to replace it")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(
            f"cannot write {path}: {'it is a folder' if path.is_dir() else 'its folder is missing'}"
        )


def score(
    estimates: Annotated[
        Path, Argument(help="A folder of separated stems, or one with such a folder for each track.")
    ],
    references: Annotated[Path, Argument(help="Likewise the true stems.")],
    as_json: Annotated[
        bool, Option("--json", help="Print JSON, with null where a value is not finite.")
    ] = False,
    table: Annotated[
        Path | None, Option("--csv", metavar="FILE", help="Write a row for each track and stem.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Compare stems with the true ones, in dB.

    Tracks pair up by name. So do stems, and otherwise by best match.
    """
    from bgsnmf.support.progress import progress_bar
    from bgsnmf.tasks.run_record import json_safe
    from bgsnmf.tasks.score_folders import paired_tracks, score_track

    if table:
        _check_replaceable(table, overwrite)
    pairs, alone = paired_tracks(estimates, references)
    tracks = dict[str, Scores]()
    is_one = pairs == [(estimates, references)]
    for folder in alone:
        terminal.complain("warning", f"{folder}: the other tree has no track of this name, so it is left out")
    with progress_bar("Scoring", False if is_one else None) as update:
        for done, (ours, true) in enumerate(pairs):
            update("Scoring", done / len(pairs))
            try:
                tracks[true.name or true.resolve().name] = score_track(ours, true)
            except InputError as error:
                if is_one:
                    raise
                terminal.complain("error", f"{true.name}: {error}")
    if table and tracks:
        _write(table, tracks)
    if as_json:
        print(json.dumps(json_safe(next(iter(tracks.values())) if is_one else tracks), indent=2))
    elif is_one:
        _print("dB", *tracks.values())
    elif tracks:
        _print_summaries(tracks)
    raise Exit(int(len(tracks) < len(pairs)))
