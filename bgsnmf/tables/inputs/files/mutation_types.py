"""The types of mutation that signature analysis counts, in all of their usual spellings."""

import re
from collections.abc import Sequence

SUBSTITUTIONS = ("C>A", "C>G", "C>T", "T>A", "T>C", "T>G")
_BASE, _ARROW, _GAP = "[ACGT]", r"\s*(?:>|->|:|_|\.|-|to)?\s*", r"[\s_:.,;/@|-]*"
_CHANGE = rf"(?P<old>{_BASE}){_ARROW}(?P<new>{_BASE})"
_CONTEXT = rf"(?P<before>{_BASE})p?(?P<middle>[ACGTx._-])p?(?P<after>{_BASE})"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        # A[C>A]A, and R's A.C.A.A.
        rf"(?P<before>{_BASE})[\[(._]?{_CHANGE}[\])._]?(?P<after>{_BASE})(?<=.....)",
        # ACA>AAA.
        rf"(?P<before>{_BASE})(?P<old>{_BASE})(?P<after>{_BASE}){_ARROW}(?P=before)(?P<new>{_BASE})(?P=after)",
        rf"{_CHANGE}(?:{_GAP}|\s+at\s+|\s+in\s+|\s*\(){_CONTEXT}\)?",  # C>A ACA, and CA A.A
        rf"{_CONTEXT}{_GAP}{_CHANGE}",  # ACA C>A
        rf"(?P<before>{_BASE})(?P<old>[CT])(?P<after>{_BASE})>?(?P<new>{_BASE})",  # ACAA
    )
]
_OTHER_TYPE = re.compile(
    r"[ACGT]{2}>[ACGT]{2}|\d:(Del|Ins):[CTRM]:\d|([TUBN]:)?[ACGT]+\[[CT]>[ACGT]\][ACGT]+"
)
_COMPLEMENT = str.maketrans("ACGT", "TGCA")


def _usual_spelling(label: object) -> str | None:
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(str(label).strip()):
            part = {name: letter.upper() for name, letter in found.groupdict().items()}
            letters = part["before"] + part["old"] + part["new"] + part["after"]
            if part["old"] == part["new"] or part.get("middle", "X") not in part["old"] + "X._-":
                continue
            if part["old"] in "AG":  # the same change, as the other strand shows it
                letters = (letters[3] + letters[1:3] + letters[0]).translate(_COMPLEMENT)
            return "{}[{}>{}]{}".format(*letters)
    return None


def substitution_types(labels: Sequence | None) -> list[str] | None:
    """The labels spelt as in A[C>A]A, if they are all different single-base substitutions. Else None."""
    if not labels or len(labels) > 96:
        return None
    spelt = [each for label in labels if (each := _usual_spelling(label))]
    return spelt if len(set(spelt)) == len(labels) else None


def are_mutation_types(labels: Sequence | None) -> bool:
    """Single-base substitutions, doublets or indels."""
    if not labels or len(labels) < 6:
        return False
    return bool(substitution_types(labels)) or all(_OTHER_TYPE.fullmatch(str(label)) for label in labels)
