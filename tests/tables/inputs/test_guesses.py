"""In a text table, a guess is certain, or said, or refused."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from table_files import read_noting

from bgsnmf import InputError

PLOTS = pd.DataFrame(
    [[23.0, 37, 30], [27, 27, 41], [35, 26, 35], [40, 25, 37], [21, 28, 36], [12, 37, 38]],
    [f"plot{n}" for n in range(1, 7)],
    ["Cd", "Ni", "Mn"],
    dtype=float,
)
WHOLE = PLOTS.astype(int)
NUMBERS = [50412, 50499, 50430, 50439, 50448, 50457]
LONG = WHOLE.rename_axis("plot").reset_index().melt("plot", var_name="metal")


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: read_noting(tmp_path / "table", content, **options)


def as_numpy_writes(**options):
    np.savetxt(text := io.StringIO(), WHOLE, "%d", **options)
    return text.getvalue()


@pytest.mark.parametrize(
    ("text", "last", "notice"),
    [
        ("w,a,b\n" + "".join(f"w{n},3,4\n" for n in range(2500)) + 'the,9,"21,480"\n', 21480, "as 21480"),
        ("shop;tea;jam\nnorth;4.120;388\nwest;64;1.310\n", 1310, "'4.120' as 4120"),
        ("shop\ttea\tjam\nnorth\t6.987\t388\neast\t411\t2.075\nwest\t64\t1.311\n", 1311, "as 6987"),
        ("shop,tea,jam\nnorth,4,388\nwest,64,1.125\n", 1.125, "the fraction 1.125"),
        ("shop;tea;jam\nnorth;4;388\nwest;64;1,125\n", 1.125, "the fraction 1.125"),
        ('s,a,b\nx,"0,125","2,500"\ny,"4,000","1,234"\n', 1.234, ""),
        ('s,a,b\nx,"1,200,125",7\ny,4,"1,234"\n', 1234, ""),
        ("s,a,b\nx,4.000,2.500\ny,3.250,1.234\n", 1.234, ""),
        ("s;a;b\nx;4,5;2\ny;3;1.25\n", 1.25, "decimal commas and decimal points"),
        ("s,a,b\n1.001,4,2\n1.002,3,1.5\n".replace("s,", "id,"), 1.5, ""),
    ],
    ids=lambda each: str(each)[-20:],
)
def test_the_number_format(read, text, last, notice):
    table, said = read(text)
    assert table.iloc[-1, -1] == last and notice in said and bool(said) == bool(notice)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('s,a,b\nx,"5,125","2,500"\ny,"4,000","1,234"\n', "may be a decimal comma"),
        (",Cd,Ni\np1,<0.1,3\np2,<0.1,2\np3,0.4,2\np4,ND,5\n", r"missing=\['<0.1', 'ND'\]"),
        ("Cd,Ni\n<0.1,3\n<0.1,2\n0.4,2\n", r"missing=\['<0.1'\]"),
        ("plot,Cd,Ni\np1,2,31\np2,4,1,8\np3,7,25\n", "'p2' has 4 fields"),
        ("plot,Cd,Ni,\np1,2,31,\np2,4,1,8,\np3,7,25,\n", "'p2' has 5 fields"),
        ("Cd\tNi\np1\t2\t31\np2\t4\t1\t8\np3\t7\t25\n", "'p2' has 4 fields"),
        ("2,31\n4,1,8\n7,25\n", "'4' has 3 fields"),
        ('s,a,note\nx,1,"open\ny,2,b\nz,3,c\n', "left open"),
        (pd.concat([LONG, LONG[:1]]).to_csv(index=False), "several values for 'plot1 Cd'"),
    ],
    ids=lambda each: each[:20],
)
def test_what_is_ambiguous_or_broken_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("missing", [["<0.1", "ND", -9], "<0.1, ND,-9"])
def test_words_for_missing(read, missing):
    table, said = read("state,Cd,Ni\nND,<0.1,3\nSD,ND,-9\nNY,0.4,2\n", missing=missing)
    assert table.isna().sum().tolist() == [2, 1] and table.index[0] == "ND" and not said


SAME_TABLE = {
    "R with text last": (WHOLE.assign(soil="clay").to_csv(sep="\t", index_label=False), "'soil'"),
    "R saved by a spreadsheet": (WHOLE.to_csv(index_label=False).replace("Mn", "Mn,"), "one cell short"),
    "pandas' index before the names": (WHOLE.reset_index(names="plot").to_csv(), "column 1"),
    "pandas' index, twice": (
        WHOLE.reset_index(names="plot").reset_index(names="Unnamed: 0").to_csv(),
        "'Unnamed: 0'",
    ),
    "a sum without a label": (WHOLE.T.assign(**{"": WHOLE.sum()}).T.to_csv(), "sum up"),
    "types of an unknown kind": (WHOLE.T.to_csv(index_label="MutationType"), "'MutationType' heads"),
    "Entrez ids": (WHOLE.assign(GeneID=NUMBERS).to_csv(), "'GeneID'"),
    "margins": (
        LONG.pivot_table("value", "plot", "metal", "sum", margins=True, sort=False).to_csv(),
        "'All'",
    ),
    "means as margins": (
        LONG.pivot_table("value", "plot", "metal", margins=True, sort=False).to_csv(),
        "'All'",
    ),
    "a total in front": (WHOLE.assign(Total=WHOLE.sum(axis=1)).iloc[:, [3, 0, 1, 2]].to_csv(), "'Total'"),
    "a sum of any name": (WHOLE.assign(metals=WHOLE.sum(axis=1)).to_csv(), "'metals'"),
    "subtotals": (
        pd.concat(
            [WHOLE[:3], WHOLE[:3].agg(["sum"]), WHOLE[3:], WHOLE[3:].agg(["sum"]), WHOLE.agg(["sum", "mean"])]
        ).to_csv(),
        "'sum', 'sum', 'sum', 'mean'",
    ),
    "long": (LONG.to_csv(index=False), "was spread"),
    "long, with an index and units": (
        LONG.assign(unit="ppm")[["metal", "unit", "value", "plot"]].to_csv(),
        "'unit'",
    ),
    "long, with a total": (LONG.to_csv(index=False) + "Total,,567\n", "empty under 'metal'"),
    "featureCounts": (
        "# Program:featureCounts\n"
        + WHOLE.T.assign(Chr="1", Start=[5, 50, 90], End=[9, 70, 95], Strand="+", Length=[5, 21, 6])
        .iloc[:, np.r_[6:11, :6]]
        .to_csv(sep="\t", index_label="Geneid"),
        "'Start', 'End'",
    ),
    "HTSeq": (WHOLE.assign(__no_feature=9000, __ambiguous=40).T.to_csv(sep="\t"), "'__no_feature'"),
    "cBioPortal": (
        WHOLE.T.assign(Entrez_Gene_Id=[7, None, 9]).iloc[:, np.r_[6, :6]].to_csv(index_label="Hugo_Symbol"),
        "'Entrez_Gene_Id'",
    ),
    "GEO": (
        '!Series_title\t"x"\n!Sample_title'
        + "\tx" * 6
        + "\n"
        + WHOLE.T.to_csv(sep="\t", index_label="ID_REF")
        + "!end\n",
        "'!Series_title'",
    ),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_bookkeeping_is_dropped_and_named(read, form):
    table, said = read(SAME_TABLE[form][0])
    pd.testing.assert_frame_equal(table, PLOTS)
    assert SAME_TABLE[form][1] in said


@pytest.mark.parametrize(
    ("text", "rows", "columns", "is_said"),
    [
        (as_numpy_writes(header="Cd Ni Mn"), range(6), PLOTS.columns, False),
        (as_numpy_writes(header="Cd,Ni,Mn", delimiter=","), range(6), PLOTS.columns, False),
        (as_numpy_writes(header="Cd Ni Mn", delimiter="\t"), range(6), PLOTS.columns, False),
        (as_numpy_writes(header="400 500 650"), range(6), ["400", "500", "650"], False),
        (as_numpy_writes(header="made on a rainy day"), range(6), range(3), True),
        (as_numpy_writes(), range(6), range(3), False),
        (WHOLE.to_csv(index_label="#OTU ID"), PLOTS.index, PLOTS.columns, True),
        (
            WHOLE.to_csv(header=["1990", "2000", "2010"], index_label="Town"),
            PLOTS.index,
            ["1990", "2000", "2010"],
            False,
        ),
        (
            WHOLE.to_csv(header=["2010", "1990", "2000"], index_label="Town"),
            PLOTS.index,
            ["2010", "1990", "2000"],
            True,
        ),
        (
            WHOLE.to_csv(header=["1990", "2000", "2015"], index=False),
            range(6),
            ["1990", "2000", "2015"],
            True,
        ),
        (WHOLE.to_csv(header=["7", "3", "9"], index_label=False), PLOTS.index, ["7", "3", "9"], False),
        (WHOLE.to_csv(header=False), PLOTS.index, range(3), True),
        (WHOLE.to_csv(header=["NO", "CO", "SO2"], index=False), range(6), ["NO", "CO", "SO2"], False),
        (
            WHOLE.to_csv(header=["Lipid", "ID1", "Length"], index=False),
            range(6),
            ["Lipid", "ID1", "Length"],
            False,
        ),
        (
            WHOLE.to_csv(header=["case", "tumor", "patient"], index=False),
            range(6),
            ["case", "tumor", "patient"],
            False,
        ),
        (WHOLE.to_csv(header=["ALL", "AML", "Total N"]), PLOTS.index, ["ALL", "AML", "Total N"], False),
        (WHOLE.to_csv(header=["a", "b", "Total"]), PLOTS.index, ["a", "b", "Total"], True),
        (
            WHOLE.set_axis(NUMBERS).to_csv(index_label="Participant"),
            list(map(str, NUMBERS)),
            PLOTS.columns,
            False,
        ),
        (
            WHOLE.set_axis(NUMBERS).reset_index(names="subjectID").to_csv(),
            list(map(str, NUMBERS)),
            PLOTS.columns,
            True,
        ),
        (
            WHOLE.set_axis(sorted(NUMBERS)).to_csv(index_label="Kunde"),
            sorted(map(str, NUMBERS)),
            PLOTS.columns,
            True,
        ),
    ],
    ids=lambda each: each[:24] if isinstance(each, str) else "",
)
def test_headers_and_labels(read, text, rows, columns, is_said):
    table, said = read(text)
    assert (list(table.index), list(table.columns), bool(said)) == (list(rows), list(columns), is_said)
    np.testing.assert_array_equal(table, PLOTS)


def test_labels_that_look_alike_are_named(read):
    assert "'CD' and 'Cd' are kept apart" in read(LONG.to_csv(index=False).replace("Cd", "CD", 1))[1]


def test_one_sample(read):
    table, said = read(WHOLE[["Cd"]].to_csv(sep="\t", index_label=False), samples="columns")
    assert table.equals(PLOTS[["Cd"]].T) and not said
    assert read("4 31 9\n")[0].shape == (1, 3)
    assert read("#Pb Zn Fe\n1 2 3\n4 9 1\n")[0].shape == (2, 3)


def test_a_row_that_ends_early_is_named(read):
    table, said = read("s,a,b\nx,1,2\ny,3\nz,5,6\n")
    assert np.isnan(table.loc["y", "b"]) and "'y'" in said


def test_pairs_that_the_long_form_lacks(read):
    for heading, value, word in (("value", np.nan, "missing"), ("count", 0, "zeros")):
        table, said = read(LONG[:-1].rename(columns={"value": heading}).to_csv(index=False))
        np.testing.assert_equal(table.iloc[-1, -1], value)
        assert f"taken as {word}" in said


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["кадмий", "никель", "марганец"], "cp1251"),
        (["カドミウム", "鉛", "亜鉛"], "shift_jis"),
        (["鉛", "銅", "鉄"], "shift_jis"),
        (["ołów", "żelazo", "miedź"], "cp1250"),
        (["µg/m³", "°C", "Größe"], "cp1252"),
        (["Température", "São Paulo", "Año"], "cp1252"),
    ],
)
def test_encodings(read, names, encoding):
    table, said = read(WHOLE.to_csv(header=names).encode(encoding))
    assert list(table.columns) == names and "not UTF-8" in said


@settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.data())
def test_a_table_in_any_mix_of_forms_is_the_same_or_refused_or_announced(read, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    rng = np.random.default_rng(data.draw(st.integers(0, 999)))
    rows, columns, places = pick(3, 8, 30), pick(2, 4, 9), pick(0, 1, 3)
    truth = pd.DataFrame(
        rng.gamma(1, pick(5, 500, 50_000), (rows, columns)).round(places),
        pick([f"s {n}" for n in range(rows)], [str(7001 + 3 * n) for n in range(rows)]),
        pick([f"é{n}" for n in range(columns)], [str(1990 + 5 * n) for n in range(columns)]),
    )
    frame = truth.assign(Total=truth.sum(axis=1)) if pick(False, True) else truth
    decimal, thousands = pick((".", ""), (",", ""), (".", ","), (",", "."), (",", " "))
    marks = str.maketrans({".": decimal, ",": thousands})
    frame = frame.map(lambda x: f"{x:,.{places}f}".translate(marks))
    frame = frame.assign(site="a") if pick(False, True) else frame
    separator, corner = pick(",", ";", "\t", " "), pick("", "id", "Participant", False)
    if pick(False, False, True):
        frame, corner = frame[truth.columns].stack().rename("value"), ["sample", "feature"]
    text = pick("", "Results\n\n", "# a comment\n") + frame.to_csv(sep=separator, index_label=corner)
    try:
        table, said = read(text.replace("\n", pick("\n", "\r\n")).encode(pick("utf-8", "utf-16", "cp1252")))
    except InputError:
        return
    is_same = table.shape == truth.shape and np.allclose(table, truth)
    is_about_numbers = "if that is wrong" in said or "inside numbers" in said
    # Without a smaller number beside them, such thousands are a clean file of fractions.
    is_clean = (
        thousands == "."
        and not places
        and ((truth >= 1000) | (truth == 0) | (truth < 1000).all()).all(axis=None)
    )
    assert is_same or is_about_numbers or is_clean, text
    assert said or (list(table.index), list(table.columns)) == (list(truth.index), list(truth.columns)), text
