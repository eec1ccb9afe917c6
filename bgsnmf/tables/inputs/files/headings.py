"""What the heading of a column says about its cells."""

import re


def _any_of(pattern: str) -> re.Pattern[str]:
    """A unit in brackets may follow."""
    return re.compile(rf"(?:{pattern})(?: ?[(\[].*)?", re.IGNORECASE)


_SAMPLE = "sample|subject|participant|patient|donor|respondent|specimen|individual|customer|user|tumou?r"
_PLACE = "site|plot|station|well|doc|document|case|record|barcode"
_FEATURE = "gene|feature|probe|probeset|transcript|protein|peak|otu|asv|taxon|metabolite"

UNNAMED = _any_of(r"|#|unnamed: 0(\.\d)?|index|dim_0|\.\.\.1")  # what programs put over the labels of rows
IDENTIFIER = _any_of(
    r"(.*[\W_])?(id|name)s?|.+[\W_](no|nr)\.?|.*(?-i:[a-z]I[Dd])|id[\W_].*|entrez.*|seqn|[efipu]id|uuid"
    rf"|({_SAMPLE}|{_PLACE}|{_FEATURE})[\W_]?(id|name|number|num|no|nr|code|#)"
)
# What a row is. Over a first column it names the rows, but "case" and "tumour" can also head counts.
THING = _any_of(rf"(?!case$|tumou?r$)({_SAMPLE}|{_PLACE}|{_FEATURE})")
# A place on an axis, such as that of time. In a first column it names the rows.
AXIS = _any_of(
    r"date|time|timestamp|year|month|week|day|wave ?(length|number)|m/z|raman shift|no\.?|nr\.?|number"
    r"|row|cell|label|(mutation ?)?type|(sample|subject|patient|gene|feature|cell|barcode)s"
)
# Seldom a measurement, but nothing shows that for certain.
CIRCUMSTANCE = _any_of(
    r"date|time|timestamp|year|month|week|day|hour|lat|latitude|lon|longitude|batch|replicate|group|cluster"
    r"|class|label|sex|age|zip|zip ?code"
)
SAMPLES = _any_of(rf"({_SAMPLE}|{_PLACE}|cell|date|time)s?[\W_]?(id|name)?|id")
FEATURES = _any_of(rf"#?({_FEATURE})s?[\W_]?(id|name|symbol)?")
VARIABLES = _any_of(rf"{FEATURES.pattern}|variable|name|key|parameter|analyte|species|word|term")
VALUES = _any_of(r"values?|counts?")
COUNTS = _any_of(r"n|counts?|freq|frequency|reads|umis?|mutations")


def heads_labels(heading: str) -> bool:
    return any(each.fullmatch(heading) for each in (UNNAMED, IDENTIFIER, THING, AXIS))
