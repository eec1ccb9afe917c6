"""The fitted constants of the song model. `training/` writes their file."""

import json
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

FILE = Path(__file__).with_name("parameters.json")
FORMAT_VERSION = 1

Parameters = dict[str, Any]  # arrays by name


def under(parameters: Parameters, prefix: str) -> Parameters:
    """Those whose names begin with the prefix and a dot, without it."""
    return {
        name.removeprefix(f"{prefix}."): x for name, x in parameters.items() if name.startswith(f"{prefix}.")
    }


def current() -> Parameters:
    """Those of the package, or of the file that BGSNMF_SONG_PARAMETERS names."""
    return load(Path(os.environ.get("BGSNMF_SONG_PARAMETERS") or FILE))


@cache
def load(path: Path) -> Parameters:
    stored = json.loads(path.read_text(encoding="utf-8"))
    if stored["format_version"] != FORMAT_VERSION:
        raise ValueError(f"{path} has format {stored['format_version']}, not {FORMAT_VERSION}")
    return {name: np.array(entry["value"], np.float32) for name, entry in stored["parameters"].items()}
