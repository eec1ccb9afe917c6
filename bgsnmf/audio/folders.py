"""Find the recordings in a folder."""

import json
import os
from pathlib import Path
from typing import Any

# What usually lies beside music. Every other file is opened and judged by its content.
COMPANIONS = frozenset(
    ".accurip .asd .bmp .csv .cue .db .ds_store .ffp .gif .htm .html .ini .jpeg .jpg .json .log .lrc .m3u "  # noqa: SIM905
    ".m3u8 .md .md5 .mid .midi .nc .nfo .npz .pdf .pls .png .py .sfv .tsv .txt .url .webp .xml .zip".split()
)
RUN_RECORD = "run.json"


def read_record(folder: Path) -> dict[str, Any]:
    """The folder's run.json, or nothing if it has none that bgsnmf wrote."""
    try:
        record = json.loads((folder / RUN_RECORD).read_bytes())
    except (OSError, ValueError):
        return {}
    parts = "files", "input", "settings"
    ours = isinstance(record, dict) and all(isinstance(record.get(key), dict) for key in parts)
    return record if ours and "format_version" in record else {}


def _looks_like_audio(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(12)
    except OSError:
        return False
    marks = (b"fLaC", b"OggS", b"ID3", b"FORM", b"RF64", b".snd")
    return start.startswith(marks) or start[8:] == b"WAVE" or start[4:8] == b"ftyp"


def recordings_in(folder: Path, *, skip_results: bool = False) -> list[Path]:
    """The files under `folder` that may hold sound, in a fixed order, without hidden ones.

    With `skip_results`, subfolders that hold a result of ours are left out.
    """
    found = []
    seen = set()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        here = Path(parent)
        is_skipped = skip_results and here != folder and RUN_RECORD in names and read_record(here)
        if is_skipped or here.resolve() in seen:
            subfolders.clear()
            continue
        seen.add(here.resolve())
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        for path in (here / name for name in names if not name.startswith(".")):
            if path.is_file() and (path.suffix.lower() not in COMPANIONS or _looks_like_audio(path)):
                found.append(path)
    return sorted(found)
