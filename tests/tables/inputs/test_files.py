"""A file as people really save it gives the same table as a clean one."""

import gzip
import warnings

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from bgsnmf import InputError, InputWarning, read_table
from bgsnmf.tables.inputs.files import grid
from bgsnmf.tables.inputs.files.mutation_types import SUBSTITUTIONS, substitution_types

CLEAN = pd.DataFrame(
    [[1.5, 2, 1200.25], [0, np.nan, 3e-5], [7, 8.125, 9], [4, 0.5, 6]],
    ["Müller", "b 2", "=1+1", "NA1"],
    ["µg", "x,y", "SO4"],
)
TEXT = CLEAN.to_csv(index_label="sample")
TYPES = [f"{before}[{change}]{after}" for change in SUBSTITUTIONS for before in "ACGT" for after in "ACGT"]
FORMS = {
    "plain": TEXT.encode(),
    "gzipped": gzip.compress(TEXT.encode()),
    "byte order mark and CRLF": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac line ends": TEXT.replace("\n", "\r").encode(),
    "Windows": TEXT.encode("cp1252"),
    "Excel's Unicode text": CLEAN.to_csv(sep="\t").encode("utf-16"),
    "semicolons and decimal commas": CLEAN.to_csv(sep=";", decimal=",").encode(),
    "tabs and decimal commas": CLEAN.to_csv(sep="\t", decimal=",").encode(),
    "quoted decimal commas": CLEAN.to_csv(decimal=",").encode(),
    "grouped thousands": TEXT.replace("1200.25", '"1,200.25"').encode(),
    "thousands in German": CLEAN.to_csv(sep=";", decimal=",").replace("1200,", "1.200,").encode(),
    "bars": CLEAN.to_csv(sep="|").encode(),
    "R": CLEAN.to_csv(sep=" ", index_label=False, na_rep="NA", quoting=2).encode(),
    "Excel's hint": ("sep=;\n" + CLEAN.to_csv(sep=";")).encode(),
    "a title": ("Results of run 3\n\n" + TEXT).encode(),
    "a padded title": ("Results,run 3,,\n,,,\n" + TEXT).encode(),
    "comments": ("# made in 2020, by hand\n# units: none\n" + TEXT).encode(),
    "blank rows and a footnote": (TEXT.replace("\n", "\n\n,,,\n") + "Source: the lab\n").encode(),
    "trailing separators": TEXT.replace("\n", ",,\n").encode(),
    "an empty first column": "".join(f",{line}\n" for line in TEXT.splitlines()).encode(),
    "words for missing": CLEAN.to_csv(na_rep="#N/A").encode(),
    "annotations": CLEAN.assign(site=list("aabb")).iloc[:, [3, 0, 1, 2]].assign(note="ok").to_csv().encode(),
    "a row of units": TEXT.replace("SO4\n", "SO4\nunit,mg,mg,ppm\n").encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "a.xlsx").write_bytes(content)  # the name says nothing
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return read_table(tmp_path / "a.xlsx", **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_text(tmp_path, form):
    pd.testing.assert_frame_equal(read(tmp_path, FORMS[form]), CLEAN)


def test_a_workbook_with_a_cover_a_title_and_numbers_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in (["A title"], [], [None, None, *CLEAN.columns], *([None, k, *x] for k, x in CLEAN.iterrows())):
        sheet.append([None if cell != cell else cell for cell in row])
    sheet["B6"].data_type, sheet["C4"] = "s", "1,5"
    book.save(tmp_path / "book")
    pd.testing.assert_frame_equal(read(tmp_path, (tmp_path / "book").read_bytes()), CLEAN)
    sheet["C5"] = "=C4*2"
    book.save(tmp_path / "book")
    with pytest.raises(InputError, match="formula in C5"):
        read_table(tmp_path / "book")


@pytest.mark.parametrize(
    ("text", "shape", "first"),
    [
        ("1,2,5\n4,9,6\n7,3,1\n", (3, 3), (0, 0)),
        ("a,5,1\nb,2,7\nc,3,3\n", (3, 2), ("a", 0)),
        ("x,y\n5,1\n2,7\n", (2, 2), (0, "x")),
        ("id,x,y\n15,5,1\n12,2,7\n", (2, 2), ("15", "x")),
        (",0,1\n0,5,1\n1,2,7\n", (2, 2), ("0", "0")),
        ("name,400,410\na,5,1\nb,2,7\n", (2, 2), ("a", "400")),
        ("site,2020-01-01,2020-01-02\na,5,1\nb,2,7\nc,1,1\n", (2, 3), ("2020-01-01", "a")),
        ("Date;Time;x\n1/2/2020;18.00.00;1,5\n1/2/2020;19.00.00;2\n", (2, 1), ("1/2/2020 18.00.00", "x")),
    ],
)
def test_headers_labels_and_which_way_round(tmp_path, text, shape, first):
    found = read(tmp_path, text.encode())
    assert (found.shape, (found.index[0], found.columns[0])) == (shape, first)


def test_what_is_dropped_or_wrong_is_named(tmp_path):
    (tmp_path / "a").write_bytes(FORMS["annotations"])
    with pytest.warns(InputWarning, match="'site', 'note'"):
        read_table(tmp_path / "a")
    with pytest.raises(InputError, match=r"'<0.1' in row 'b 2', column 'µg'"):
        read(tmp_path, TEXT.replace("0.0,", "<0.1,").encode())
    with pytest.raises(InputError, match="may be a decimal comma"):
        read(tmp_path, b"a\tb\n1,234\t5\n2\t7,500\n")
    assert read(tmp_path, TEXT.encode(), missing=9).isna().to_numpy().sum() == 2


def test_a_small_archive_of_a_huge_table_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "MAX_TEXT_CELLS", 1000)
    for content in (
        b"0," * 2000,
        b"%%MatrixMarket matrix coordinate real general\n9000000 9000000 900000000\n",
    ):
        with pytest.raises(InputError, match="over the limit"):
            read(tmp_path, gzip.compress(content))


@pytest.mark.parametrize(
    "spelling",
    ["{0}{1}{3}>{0}{2}{3}", "{1}>{2} {0}{1}{3}", "{1}>{2},{0}{1}{3}", "{0}.{1}.{2}.{3}", "{0}{1}{3}_{1}>{2}"],
)
def test_spellings_of_the_mutation_types(tmp_path, spelling):
    labels = [spelling.format(*label[::2]) for label in TYPES]
    heading = "change,context" if "," in spelling else "type"
    found = read(tmp_path, "\n".join([f"{heading},s1,s2", *(f"{label},1,2" for label in labels)]).encode())
    assert substitution_types(list(found.columns)) == TYPES and list(found.index) == ["s1", "s2"]


def test_gct(tmp_path):
    older = "#1.2\n2\t2\nName\tDescription\ta\tb\ng1\tna\t1\t2\ng2\t7\t3\t4\n"
    newer = "#1.3\n2\t2\t1\t1\nid\tsize\ta\tb\ndose\tna\t10\t20\ng1\t5\t1\t2\ng2\t7\t3\t4\n"
    for text in (older, newer):
        assert read(tmp_path, text.encode()).to_dict() == {"g1": {"a": 1, "b": 2}, "g2": {"a": 3, "b": 4}}


def test_the_files_of_single_cells(tmp_path):
    counts, cells = scipy.sparse.csr_array([[0, 2, 1], [5, 0, 0]]), ["AAC-1", "AAG-1"]
    names, ids = ["X", "Y", "Y"], ["e1", "e2", "e3"]
    expected = pd.DataFrame(counts.toarray(), cells, ["X", "Y (e2)", "Y (e3)"])
    scipy.io.mmwrite(tmp_path / "matrix.mtx", counts.T)
    (tmp_path / "barcodes.tsv").write_text("\n".join(cells))
    (tmp_path / "features.tsv.gz").write_bytes(
        gzip.compress("".join(map("{}\t{}\tGene\n".format, ids, names)).encode())
    )
    with h5py.File(tmp_path / "ranger", "w") as file:
        parts = {"barcodes": cells, "features/name": names, "features/id": ids, "shape": [3, 2]}
        for name, values in (
            parts | {part: getattr(counts, part) for part in ("data", "indices", "indptr")}
        ).items():
            file[f"matrix/{name}"] = values
    labels = (pd.DataFrame(index=pd.Index(each, object)) for each in expected.axes)
    anndata.AnnData(counts / 3, *labels, layers={"counts": counts.tocsc()}).write_h5ad(
        tmp_path / "cells.h5ad"
    )
    for path, layer in ((tmp_path, None), (tmp_path / "ranger", None), (tmp_path / "cells.h5ad", "counts")):
        pd.testing.assert_frame_equal(read_table(path, layer=layer).sparse.to_dense(), expected)
    with pytest.warns(InputWarning, match="'counts'"):
        np.testing.assert_allclose(read_table(tmp_path / "cells.h5ad").sparse.to_dense(), expected / 3)
    with pytest.raises(InputError, match="no layer 'raw'"):
        read_table(tmp_path / "cells.h5ad", layer="raw")
