"""Tables of mutation types lie the right way round, and match whichever tool spelt them."""

from itertools import product

import pytest
from table_files import read_noting

from bgsnmf.tables.inputs.files.mutation_types import SUBSTITUTIONS
from bgsnmf.tables.inputs.labels import order_of

SINGLE = [(a, change, b) for change in SUBSTITUTIONS for a in "ACGT" for b in "ACGT"]
DOUBLETS = [("AC", new) for new in ("CA", "CG", "CT", "GA", "GG", "GT", "TA")]
INDELS = {  # as SigProfiler, PCAWG and MutationalPatterns spell them
    "1:Del:C:0": ("DEL_C_1_0", "C_deletion_1"),
    "1:Del:T:5": ("DEL_T_1_5+", "T_deletion_6+"),
    "1:Ins:C:0": ("INS_C_1_0", "C_insertion_0"),
    "2:Del:R:1": ("DEL_repeats_2_1", "2bp_deletion_2"),
    "5:Ins:R:5": ("INS_repeats_5+_5+", "5+bp_insertion_5+"),
    "3:Del:M:2": ("DEL_MH_3_2", "3bp_deletion_with_microhomology_2"),
}
USUAL = {
    "single": [f"{a}[{change}]{b}" for a, change, b in SINGLE],
    "stranded": [f"{strand}:{a}[{change}]{b}" for strand in "TU" for a, change, b in SINGLE],
    "wide context": [f"G{a}[{change}]{b}T" for a, change, b in SINGLE],
    "six": list(SUBSTITUTIONS),
    "RNA": [f"{a}[{old}>{new}]{b}" for a, old, new, b in product("ACGT", repeat=4) if old != new],
    "doublets": [f"{old}>{new}" for old, new in DOUBLETS],
    "indels": list(INDELS),
    "longer indels": [*(f"{strand}:{each}" for strand in "TU" for each in INDELS), "complex", "non_matching"],
    "copy number": [
        f"{a}:{b}" for a in ("0:homdel", "3-4:het", "9+:LOH") for b in ("0-100kb", "1Mb-10Mb", ">40Mb")
    ],
    "rearrangements": [
        f"{a}_{b}" for a in ("clustered", "non-clustered") for b in ("del_1-10Kb", "tds_>10Mb", "trans")
    ],
}
OTHER = [
    ("single", [f"{change[0]}{change[2]}.{a}.{b}" for a, change, b in SINGLE]),
    ("single", [f"{change[0]},{change[2]},{a}{change[0]}{b}" for a, change, b in SINGLE]),
    ("stranded", [f"{strand},{change},{a}{change[0]}{b}" for strand in "TU" for a, change, b in SINGLE]),
    ("stranded", [f"{change},{a}{change[0]}{b},{strand}" for strand in "TU" for a, change, b in SINGLE]),
    ("stranded", [f"{x}-{strand}" for strand in ("transcribed", "untranscribed") for x in USUAL["single"]]),
    ("wide context", [f"{change},G{a}{change[0]}{b}T" for a, change, b in SINGLE]),
    ("doublets", [f"{old}_{new}" for old, new in DOUBLETS]),
    ("doublets", [f"{old},{new}" for old, new in DOUBLETS]),
    ("doublets", ["GT>TG", "GT>CG", "GT>AG", "GT>TC", "GT>CC", "GT>AC", "GT>TA"]),
    ("indels", [each[0] for each in INDELS.values()]),
    ("indels", [each[0].replace("_", ",") for each in INDELS.values()]),
    ("indels", [each[1] for each in INDELS.values()]),
    ("indels", ["X" + each.replace(":", ".") for each in INDELS]),
    ("copy number", [each.replace(":", ",") for each in USUAL["copy number"]]),
]


@pytest.mark.parametrize(("kind", "labels"), [*USUAL.items(), *OTHER])
def test_types_are_features_and_match_their_usual_spelling(tmp_path, kind, labels):
    header = ",".join(f"part{n}" for n in range(1 + labels[0].count(",")))
    lines = [f"{label},{n % 7 + 1},{n}" for n, label in enumerate(labels)]
    table, said = read_noting(tmp_path / "a", "\n".join([f"{header},s1,s2", *lines[::-1]]))
    order = order_of(list(table.columns), USUAL[kind], "the file's", "the catalogue")
    assert list(table.index) == ["s1", "s2"] and not said
    assert table.iloc[1, order].tolist() == list(range(len(labels)))
