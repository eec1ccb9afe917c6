"""Tell whether a stored result came from the same call, though the defaults may have changed since."""

import re
from dataclasses import fields
from typing import Any

from bgsnmf._version import __version__

Record = dict[str, Any]
# Release 0.1.0 did not list which settings were defaults. These were its (chains, draws, warmup).
FIRST_SCHEDULES = {
    "bgs": {"default": (2, 30, 15), "best": (4, 70, 30)},
    "published": {"fast": (2, 160, 40), "default": (2, 800, 200), "best": (4, 800, 200)},
}


def left_to_default(job: Any) -> list[str]:
    """The settings that a call did not choose."""
    return [
        each.name
        for each in fields(job)
        if isinstance(each.default, str | int | float | None) and getattr(job, each.name) == each.default
    ]


def is_older(record: Record) -> bool:
    stored, ours = (
        [int(n) for n in re.findall(r"\d+", str(v))] for v in (record.get("version"), __version__)
    )
    return bool(stored) and stored < ours


def _defaults_of(record: Record) -> list[str]:
    if "defaults" in record:
        return record["defaults"]
    settings = record["settings"]
    presets = FIRST_SCHEDULES["bgs" if settings.get("method") == "bgs" else "published"]
    schedule = zip(("chains", "draws", "warmup"), presets.get(settings.get("preset"), ()), strict=False)
    return [name for name, value in schedule if settings.get(name) == value]


def same_call(record: Record, settings: Record, defaults: list[str]) -> bool:
    """Settings must be equal, except those that both this call and an older release's left to default."""
    stored = record["settings"]
    differing = {name for name in stored | settings if stored.get(name) != settings.get(name)}
    if is_older(record):
        differing -= {name for name in defaults if name not in stored or name in _defaults_of(record)}
    return not differing
