"""The fitted constants of the song model. `training/` writes their file."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from bgsnmf.support.errors import InputError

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


def load(path: Path) -> Parameters:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] == FORMAT_VERSION:
            return {
                name: np.array(entry["value"], np.float32) for name, entry in stored["parameters"].items()
            }
    except OSError as error:
        raise InputError(f"the song parameters {path} cannot be read ({error.strerror})") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a file of song parameters") from error
    raise InputError(f"{path} has format {stored['format_version']}, not {FORMAT_VERSION}")


def describe(values: Parameters) -> dict[str, str]:
    """For a job's settings: a hash of the values, unless they are the package's own."""

    def hashed(each: Parameters) -> str:
        text = json.dumps({name: each[name].tolist() for name in sorted(each)})
        return hashlib.sha256(text.encode()).hexdigest()

    return {} if hashed(values) == hashed(load(FILE)) else {"song_parameters": hashed(values)}
