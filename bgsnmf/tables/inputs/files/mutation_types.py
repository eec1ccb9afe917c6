"""The types of mutation that signature analysis counts, in all of their usual spellings."""

import re
from collections.abc import Sequence
from functools import lru_cache

SUBSTITUTIONS = ("C>A", "C>G", "C>T", "T>A", "T>C", "T>G")
LEAST_TYPES = 6
LEAST_KNOWN = 0.8  # of the labels. Some tools add a few rows such as "complex".
MOST_TYPES = 30_000

_BASE, _ARROW, _GAP = "[ACGTU]", r"\s*(?:>|->|:|_|\.|-|to)?\s*", r"[\s_:.,;/@|-]*"
_CHANGE = rf"(?P<old>{_BASE}){_ARROW}(?P<new>{_BASE})"
_CONTEXT = rf"(?P<before>{_BASE}{{1,2}})p?(?P<middle>[ACGTUx._-])p?(?P<after>{_BASE}{{1,2}})"
_SUBSTITUTION_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        # A[C>A]A, and R's A.C.A.A.
        rf"(?P<before>{_BASE})([\[(._ ])?{_CHANGE}(?(2)[\])._ ])(?P<after>{_BASE})(?<=.....)",
        rf"(?P<before>{_BASE}{{2,3}})[\[(._]{_CHANGE}[\])._](?P<after>{_BASE}{{2,3}})",  # AA[C>A]AA
        # ACA>AAA.
        rf"(?P<before>{_BASE})(?P<old>{_BASE})(?P<after>{_BASE}){_ARROW}(?P=before)(?P<new>{_BASE})(?P=after)",
        rf"{_CHANGE}(?:{_GAP}|\s+at\s+|\s+in\s+|\s*\(){_CONTEXT}\)?",  # C>A ACA, and CA A.A
        rf"{_CONTEXT}{_GAP}{_CHANGE}",  # ACA C>A
        rf"(?P<before>{_BASE})(?P<old>[CT])(?P<after>{_BASE})>?(?P<new>{_BASE})",  # ACAA
        rf"(?P<before>)(?P<old>{_BASE})\s*(?:>|->|:|_|\.|to)\s*(?P<new>{_BASE})(?P<after>)",  # C>A
    )
]
_DOUBLET = re.compile(r"(?:([ACGT])[\[.])?([ACGT]{2}) ?(?:>|->|[:_. ]) ?([ACGT]{2})(?:[\].]([ACGT]))?")
_STRANDS = {"transcribed": "T", "untranscribed": "U", "left": "left", "right": "right"}
_STRAND = rf"[TUBNQ]|{'|'.join(_STRANDS)}"
_STRANDED = [
    re.compile(rf"(?P<strand>{_STRAND})[:._ ](?P<type>.+)"),
    re.compile(rf"(?P<type>.+)[:._ -](?P<strand>{_STRAND})"),
]
# These are matched against a label's words in lower case, so that any punctuation will do.
_SIGPROFILER_INDEL = re.compile(r"(?P<size>\d) (?P<event>del|ins) (?P<kind>[ctrm]) (?P<count>\d)")
_PCAWG_INDEL = re.compile(r"(?P<event>del|ins) (?P<kind>c|t|repeats?|mh) (?P<size>\d) (?P<count>\d)")
_SPELT_OUT_INDEL = re.compile(
    r"(?:(?P<base>[ct])|(?P<size>\d) ?bp) (?P<event>del|ins)(?:etion|ertion)"
    r"(?P<mh> with microhomology)? (?P<count>\d)"
)
_COPY_NUMBER = re.compile(r"\d( \d)? (homdel|loh|het)( \d+( \d+)?[km]b){1,2}")
_REARRANGEMENT = re.compile(r"(non )?clustered (del|tds|dup|inv|trans)( \d+( \d+)?[km]b){0,2}")
_LONG_INDEL = re.compile(r"\S*(Del|Ins)\(\S*\)\S*|(long_)?(Del|Ins)|MH|[Cc]omplex")  # kept as they are spelt
_COMPLEMENT = str.maketrans("ACGTU", "TGCAA")


def _substitution(label: str) -> str | None:
    for spelling in _SUBSTITUTION_SPELLINGS:
        if found := spelling.fullmatch(label):
            part = {name: letters.upper() for name, letters in found.groupdict().items()}
            before, old, new, after = (part[name] for name in ("before", "old", "new", "after"))
            if old != new and len(before) == len(after) and part.get("middle", "X") in old + "X._-":
                return f"{before}[{old}>{new}]{after}" if before else f"{old}>{new}"
    return None


def _doublet(label: str) -> str | None:
    if not (found := _DOUBLET.fullmatch(label)) or found[2][0] == found[3][0] or found[2][1] == found[3][1]:
        return None
    before, old, new, after = found.groups()
    return f"{before}[{old}>{new}]{after}" if before and after else f"{old}>{new}"


def _indel(words: str) -> str | None:
    """As SigProfiler spells it, which unlike MutationalPatterns does not count the deleted repeat."""
    if found := _SIGPROFILER_INDEL.fullmatch(words) or _PCAWG_INDEL.fullmatch(words):
        size = found["size"]
        kind = found["kind"][0]
        count = int(found["count"])
    elif found := _SPELT_OUT_INDEL.fullmatch(words):
        size = found["size"] or "1"
        kind = found["base"] or ("m" if found["mh"] else "r")
        count = int(found["count"]) - (found["event"] == "del" and kind != "m")
    else:
        return None
    return f"{size}:{found['event'].title()}:{kind.upper()}:{count}"


def _without_strand(label: str) -> str | None:
    # R puts an X before a name that starts with a digit.
    words = " ".join(re.findall(r"[a-z\d]+", re.sub(r"^X(?=\d)", "", label).lower()))
    if _COPY_NUMBER.fullmatch(words) or _REARRANGEMENT.fullmatch(words):
        return words
    as_spelt = label if _LONG_INDEL.fullmatch(label) else None
    return _doublet(label) or _substitution(label) or _indel(words) or as_spelt


@lru_cache(maxsize=2**15)
def _usual_spelling(label: str) -> str | None:
    if len(label) > 60:
        return None
    if spelt := _without_strand(label):
        return spelt
    for pattern in _STRANDED:
        if (found := pattern.fullmatch(label)) and (spelt := _without_strand(found["type"])):
            return f"{_STRANDS.get(found['strand'], found['strand'])}:{spelt}"
    return None


def _on_the_usual_strand(spelt: str) -> str:
    """A change reads differently on the other strand. Substitutions are named by the one with C or T."""
    if not (found := re.fullmatch(r"(?:(\w+)\[)?([ACGT]+)>([ACGT]+)(?:\](\w+))?", spelt)):
        return spelt
    before, old, new, after = (each[::-1].translate(_COMPLEMENT) for each in found.groups(""))
    other = f"{after}[{old}>{new}]{before}" if before else f"{old}>{new}"
    if len(old) == 1:
        return other if old in "CT" else spelt
    return min(spelt, other)


def are_mutation_types(labels: Sequence | None) -> bool:
    """Substitutions in any context, doublets, indels, copy numbers or rearrangements."""
    if not labels or not LEAST_TYPES <= len(labels) <= MOST_TYPES:
        return False
    some = labels[:: 1 + len(labels) // 200]
    return sum(bool(_usual_spelling(str(label).strip())) for label in some) >= LEAST_KNOWN * len(some)


def mutation_types(labels: Sequence | None) -> list[str] | None:
    """One spelling for each label, by which the types of two tools match. None if they are no types."""
    texts = [str(label).strip() for label in (labels or ())[: MOST_TYPES + 1]]
    if not texts or not (are_mutation_types(texts) or all(map(_usual_spelling, texts))):
        return None
    spelt = [_usual_spelling(text) or text for text in texts]
    # RNA has one strand, so its tables hold both readings of a change as different types.
    ways = list(map(_on_the_usual_strand, spelt)), spelt
    return next((each for each in ways if len(set(each)) == len(each)), None)


def substitution_types(labels: Sequence | None) -> list[str] | None:
    """The labels spelt as in A[C>A]A, if they are all among those 96 types. Else None."""
    types = mutation_types(labels)
    return types if types and all(re.fullmatch(r"[ACGT]\[[CT]>[ACGT]\][ACGT]", x) for x in types) else None


def joined_types(rows: list[tuple[str, ...]]) -> list[str] | None:
    """The type in each row, if its cells are the parts of one, such as "C>A" and "ACA"."""
    if not _usual_spelling(" ".join(rows[0])):
        return None
    spelt = {row: _usual_spelling(" ".join(row)) for row in dict.fromkeys(rows)}
    if not all(spelt.values()):
        return None
    # Copy numbers and rearrangements are known by their words alone, which are not for showing.
    shown = {row: ":".join(row) if " " in str(each) else str(each) for row, each in spelt.items()}
    usual = substitution_types(list(shown.values()))
    shown = dict(zip(shown, usual, strict=True)) if usual else shown
    return [shown[row] for row in rows]
