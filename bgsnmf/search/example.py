"""An example clip, wherever it came from."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Example:
    """A file on disk, what to call it, and whom to credit."""

    path: Path
    name: str
    credit: dict[str, str] = field(default_factory=dict)
