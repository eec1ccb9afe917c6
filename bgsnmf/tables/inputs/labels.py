"""Match two lists of labels, and keep labels in a file."""

import datetime
from collections import Counter
from typing import Any

import numpy as np

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.tables.inputs.files.mutation_types import mutation_types


def is_default(labels: list | None) -> bool:
    """Whether there are none, or only the positions that pandas gives in their place."""
    return not labels or labels == list(range(len(labels)))


def order_of(given: list, wanted: list, name: str, owner: str) -> list[int] | None:
    """For each wanted label its place among the given ones, or None if they are already in that order.

    All spellings of a mutation type match. So do a label and its text, as a file may have kept only that.
    """
    if given == wanted:
        return None
    keys = [(given, wanted), (mutation_types(given), mutation_types(wanted))]
    keys.append(([str(label) for label in given], [str(label) for label in wanted]))
    for ours, theirs in keys:
        if ours and theirs and ours == theirs:
            return None
        if ours and theirs and set(ours) == set(theirs) and len(set(ours)) == len(ours) == len(theirs):
            place = {label: index for index, label in enumerate(ours)}
            return [place[label] for label in theirs]
    ours, theirs = keys[1] if all(keys[1]) else keys[0]
    odd = {"it lacks": _without(theirs, ours), "it adds": _without(ours, theirs)}
    causes = "; ".join(f"{words} {listed(labels)}" for words, labels in odd.items() if labels)
    raise InputError(f"{name} differ from those of {owner}: {causes or 'some repeat'}")


def _without(labels: Any, others: Any) -> list:
    others = set(others)
    return [label for label in labels if label not in others]


def distinct(labels: list) -> list:
    """Labels that repeat become text, with the number of the repeat after the first: "a", "a (2)"."""
    if len(set(labels)) == len(labels):
        return labels
    counts, taken, result = Counter[str](), set(map(str, labels)), []
    for text in map(str, labels):
        counts[text] += 1
        while counts[text] > 1 and f"{text} ({counts[text]})" in taken:
            counts[text] += 1
        result.append(text if counts[text] == 1 else f"{text} ({counts[text]})")
    return result


def to_json(label: Any) -> Any:
    """A label or a list of them. One of a type that is not known here becomes its text."""
    import pandas

    if isinstance(label, list | tuple):
        return [to_json(each) for each in label]
    if isinstance(label, datetime.datetime | np.datetime64) and not pandas.isna(label):
        moment = pandas.Timestamp(label)
        return {
            "moment": moment.isoformat(),
            "zone": getattr(moment.tz, "key", getattr(moment.tz, "zone", None)),
        }
    if isinstance(label, datetime.date | datetime.time) and label is not pandas.NaT:
        return {type(label).__name__: label.isoformat()}
    if isinstance(label, datetime.timedelta):
        return {"duration": pandas.Timedelta(label).value}
    if isinstance(label, pandas.Period):
        return {"period": str(label), "frequency": label.freqstr}
    if isinstance(label, pandas.Interval):
        return {"interval": to_json([label.left, label.right]), "closed": label.closed}
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if isinstance(label, str | int | float | None) else str(label)


def _one_from_json(stored: Any) -> Any:
    import pandas

    match stored:
        case list():
            return tuple(map(_one_from_json, stored))
        case {"moment": text, "zone": zone}:
            return pandas.Timestamp(text).tz_convert(zone) if zone else pandas.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"time": text}:
            return datetime.time.fromisoformat(text)
        case {"duration": nanoseconds}:
            return pandas.Timedelta(nanoseconds)
        case {"period": text, "frequency": frequency}:
            return pandas.Period(text, frequency)
        case {"interval": ends, "closed": closed}:
            return pandas.Interval(*_one_from_json(ends), closed=closed)
    return stored


def from_json(stored: list | None) -> Any:
    """Undo `to_json` on a list of labels."""
    return stored and list(_one_from_json(stored))
