"""The report of a run whose stems are on disk."""

from pathlib import Path

import numpy as np

from bgsnmf.audio.recording import Recording, from_file
from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.file_run import REPORT_SECONDS, Record
from bgsnmf.tasks.findings import Findings
from bgsnmf.views import media, pages
from bgsnmf.views.plotted import Plotted

TRACK_SECONDS = 1200  # over all tracks, so that many stems still fit the page


def opening(recording: Recording, seconds: float) -> tuple[np.ndarray, int]:
    """The start of a recording, in a form that a browser plays."""
    frames = min(recording.frames, round(seconds * recording.rate))
    step = 30 * recording.rate
    spans = recording.spans((start, min(start + step, frames)) for start in range(0, frames, step))
    parts = [media.playable(span, recording.rate) for span in spans]
    return np.concatenate([audio for audio, _ in parts]), parts[0][1]


def from_folder(folder: Path, record: Record, findings: Findings) -> Plotted:
    """The opening of each stem, with the findings."""
    seconds = min(REPORT_SECONDS, TRACK_SECONDS / (len(record["stems"]) + 1))
    openings = thread_map(lambda file: opening(from_file(folder / file), seconds), record["stems"].values())
    stems = {name: audio for name, (audio, _) in zip(record["stems"], openings, strict=True)}
    return Plotted(stems=stems, rate=openings[0][1], settings=record["settings"], **vars(findings))


def report(folder: Path, record: Record, findings: Findings) -> str:
    return pages.report_page(
        from_folder(folder, record, findings), record, Path(record["input"]["path"]).name
    )
