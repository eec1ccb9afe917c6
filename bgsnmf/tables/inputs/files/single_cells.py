"""What the files of single cells share: features of several assays, and genes whose names repeat."""

from collections import Counter
from dataclasses import replace

import numpy as np

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.support.terms import setting
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.found import TableFile

# Annotations of the features, under scanpy's names.
ASSAYS, IDS = "feature_types", "gene_ids"
GENES, ALL = "Gene Expression", "all"


def _of_one_assay(found: TableFile, asked: str | None, decisions: Decisions) -> TableFile:
    """The features are the columns."""
    assays = found.column_annotations.get(ASSAYS) or found.column_annotations.get("feature_type") or []
    counts = Counter(map(str, assays))
    by_name = {name.lower(): name for name in counts or [GENES]}
    if asked is not None and asked.lower() not in (ALL, *by_name):
        raise InputError(
            f"it has no features of the type {asked!r}; its types are {listed(by_name.values(), 12)}"
        )
    if len(counts) < 2:
        return found
    kept = by_name.get((asked or GENES).lower())
    others = ", ".join(f"{count:,} of {name!r}" for name, count in counts.most_common(12) if name != kept)
    note = decisions.say if asked is None else decisions.certain
    if kept is None:
        note(
            Topic.PART,
            f"its features of all types are fitted together: {others}. {setting('features')} picks a type",
        )
        return found
    note(
        Topic.PART,
        f"kept the features of {kept!r}, and dropped {others}. "
        f"{setting('features')} picks another type, or all",
    )
    return found.without_columns(np.array([str(each) != kept for each in assays]))


def _with_distinct_genes(found: TableFile) -> TableFile:
    """People read the names. One that repeats gets its id, which does not."""
    if not found.columns or not (ids := found.column_annotations.get(IDS)):
        return found
    counts = Counter(found.columns)
    pairs = zip(found.columns, ids, strict=True)
    return replace(
        found,
        columns=[f"{name} ({own})" if counts[name] > 1 and own != name else name for name, own in pairs],
    )


def with_chosen_features(found: TableFile, asked: str | None, decisions: Decisions) -> TableFile:
    is_turned = found.samples_are == "columns"
    by_sample = _with_distinct_genes(_of_one_assay(found.flipped() if is_turned else found, asked, decisions))
    return by_sample.flipped() if is_turned else by_sample
