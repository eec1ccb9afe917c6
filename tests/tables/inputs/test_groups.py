"""Groups from a column or a file."""

import pytest

from bgsnmf import InputError
from bgsnmf.tables.inputs.files.decisions import Decisions
from bgsnmf.tables.inputs.files.groups import file_and_column, groups_in_column, groups_in_file
from bgsnmf.tables.inputs.files.reading import Options, read_file

TABLE = "plot,a,b,age,batch\np1,1,2,<50,1\np2,3,4,50,2\np3,5,6,<50,1\np4,7,9,>50,2\n"
SHEET = "depth,plot,soil\n4,p4,sand\n3,p3,sand\n2,p2,clay\n1,p1,clay\n9,p9,peat\n"
SOILS = ["clay", "clay", "sand", "sand"]


def table_of(tmp_path, groups):
    (tmp_path / "table").write_text(TABLE)
    return read_file(tmp_path / "table", Options(groups=groups), Decisions())


def groups_of(tmp_path, text, column=""):
    (tmp_path / "sheet").write_text(text)
    path, column = file_and_column(f"{tmp_path / 'sheet'}{column}")
    return groups_in_file(path, column, table_of(tmp_path, "age"), Decisions())


def test_a_column_of_the_table(tmp_path):
    table, ages = groups_in_column(table_of(tmp_path, "age"), "age")
    assert ages == ["<50", "50", "<50", ">50"]
    table, batches = groups_in_column(table, "batch")
    assert batches == ["1", "2", "1", "2"] and table.columns == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ('"soil"\n"p4" "sand"\n"p3" "sand"\n"p2" "clay"\n"p1" "clay"\n', "", SOILS),
        ("soil\np4\tsand\np3\tsand\np2\tclay\np1\tclay\n", ":soil", SOILS),
        ('"x"\n"1" "clay"\n"2" "clay"\n"3" "sand"\n"4" "sand"\n', "", SOILS),
        ('"plot" "soil"\n"1" "p4" "sand"\n"2" "p3" "sand"\n"3" "p2" "clay"\n"4" "p1" "clay"\n', "", SOILS),
        (",plot,soil\n0,p4,sand\n1,p3,sand\n2,p2,clay\n3,p1,clay\n", "", SOILS),
        ("p4 sand\np3 sand\np2 clay\np1 clay\n", "", SOILS),
        (SHEET, ":soil", SOILS),
        ("Plots of 2024\n\n" + SHEET, ":soil", SOILS),
        ("# exported,,\nPlots,2024,\n" + SHEET, ":soil", SOILS),
        ("Plots of 2024\nplot,soil\np4,sand\np3,sand\np2,clay\np1,clay\n", "", SOILS),
        ("soil\np9\tsand\np4\tsand\np3\tsand\np2\tclay\np1\tclay\n", ":soil", SOILS),
        ("p4,\np3,sand\np2,clay\np1,clay\n", "", ["clay", "clay", "sand", None]),
        (SHEET.replace("soil", "Group"), "", SOILS),
        (SHEET.replace("soil", "a:b"), ":a:b", SOILS),
        ("soil\nclay\nclay\nsand\nsand\n\n", "", SOILS),
        ("day 1\nday 1\nnight 1\nday 2\n", "", ["day 1", "day 1", "night 1", "day 2"]),
        ("10 mg\n10 mg\n20 mg\n20 mg\n", "", ["10 mg", "10 mg", "20 mg", "20 mg"]),
        ("p2,10 mg\np1,20 mg\np3,20 mg\np4,\n", "", ["20 mg", "10 mg", "20 mg", None]),
        ("soil\nclay\n\nsand\nsand\n", "", ["clay", None, "sand", "sand"]),
    ],
)
def test_a_file(tmp_path, text, column, expected):
    assert groups_of(tmp_path, text, column) == expected


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        (SHEET, "", "'depth', 'soil' may hold the groups; name one, as in --groups sheet:soil"),
        (SHEET, ":colour", "no column 'colour'"),
        (SHEET.replace("p1", "p8"), ":soil", "no row for the samples 'p1'"),
        (SHEET.replace("p9", "p1"), ":soil", "two values"),
        ("q1,clay\nq2,clay\nq3,sand\nq4,sand\n", "", "names none of the samples"),
        ("group\nclay\nsand\nsand\n", "", "3 labels"),
        ("clay\nclay\nclay\nsand\nsand\n", "", "5 labels"),
    ],
)
def test_a_file_that_is_ambiguous(tmp_path, text, column, cause):
    with pytest.raises(InputError, match=cause):
        groups_of(tmp_path, text, column)


def test_a_colon_in_the_path(tmp_path, monkeypatch):
    sheet = r"C:\data\sheet.csv"
    monkeypatch.setattr(type(tmp_path), "is_file", lambda path: str(path) == sheet)
    assert [str(each) for each in file_and_column(sheet + ":soil")] == [sheet, "soil"]
    assert file_and_column(sheet)[1] is None and file_and_column("soil") == (None, None)
