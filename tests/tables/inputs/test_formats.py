"""Files of single cells, workbooks and compressed files: ordinary ones are read, and broken ones named."""

import bz2
import gzip
import io
import lzma
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from openpyxl.styles import PatternFill
from table_files import read_noting

from bgsnmf import InputError, read_table
from bgsnmf.tables.inputs.files import grid
from bgsnmf.tables.inputs.files.compression import zstd
from bgsnmf.tasks.factor.inputs import tables_in

CELLS = pd.DataFrame([[0, 2, 1], [5, 0, 7]], ["AAC-1", "AAG-1"], ["CD3", "ACTB", "CD4"])
COUNTS = scipy.sparse.csr_array(CELLS.to_numpy())
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def assert_is_cells(table, expected=CELLS):
    assert (list(table.index), list(table.columns)) == (list(expected.index), list(expected.columns))
    np.testing.assert_array_equal(table.to_numpy(float), expected)


def write_matrix(path, matrix, **options):
    scipy.io.mmwrite(content := io.BytesIO(), matrix, **options)
    path.write_bytes(gzip.compress(content.getvalue()) if path.suffix == ".gz" else content.getvalue())


@pytest.mark.parametrize(
    ("matrix", "genes", "cells"),
    [
        ("GSM1_matrix_a.mtx.gz", "GSM1_genes_a.tsv", "GSM1_barcodes_a.tsv"),
        ("GSM1_a.mtx", "GSM1_a.features.txt", "GSM1_a.barcodes.txt"),
        ("cells_x_genes.mtx", "cells_x_genes.genes.txt", "cells_x_genes.barcodes.txt"),
    ],
)
def test_the_names_of_label_files(tmp_path, matrix, genes, cells):
    write_matrix(tmp_path / matrix, COUNTS if "cells_x" in matrix else COUNTS.T)
    (tmp_path / genes).write_text("\n".join(CELLS.columns))
    (tmp_path / cells).write_text("\n".join(CELLS.index))
    for path in (tmp_path, tmp_path / matrix):
        table, said = read_noting(path)
        assert_is_cells(table)
        assert not said and tables_in(tmp_path) == [tmp_path]
    (tmp_path / genes).rename(tmp_path / "other_genes.tsv")
    assert "passed over 'other_genes.tsv'" in read_noting(tmp_path / matrix)[1]


def test_only_genes_are_read_unless_others_are_asked_for(tmp_path):
    names, kinds = ["CD3", "ACTB", "CD3"], ["Gene Expression"] * 2 + ["Antibody Capture"]
    write_matrix(tmp_path / "matrix.mtx", COUNTS.T)
    (tmp_path / "barcodes.tsv").write_text("\n".join(CELLS.index))
    (tmp_path / "features.tsv").write_text("".join(map("{}\t{}\t{}\n".format, "abc", names, kinds)))
    with h5py.File(tmp_path / "ranger", "w") as file:
        parts = {"barcodes": list(CELLS.index), "shape": [3, 2], "data": COUNTS.data}
        parts |= {"indices": COUNTS.indices, "indptr": COUNTS.indptr}
        parts |= {"features/name": names, "features/id": list("abc"), "features/feature_type": kinds}
        file.update({f"matrix/{name}": values for name, values in parts.items()})
    for path in (tmp_path, tmp_path / "ranger"):
        table, said = read_noting(path)
        assert_is_cells(table, CELLS.iloc[:, :2])
        assert "1 of 'Antibody Capture'" in said
        table, said = read_noting(path, features="antibody capture")
        assert table["CD3"].tolist() == [1, 7] and table.shape == (2, 1) and not said
        assert list(read_table(path, features="all").columns) == ["CD3 (a)", "ACTB", "CD3 (c)"]
        with pytest.raises(InputError, match="'Gene Expression', 'Antibody Capture'"):
            read_table(path, features="Peaks")


def test_the_oldest_and_the_newest_layout_of_h5ad(tmp_path):
    def records(labels):
        return np.array([(label,) for label in labels], [("index", "S8")])

    with h5py.File(tmp_path / "old", "w") as file:
        file.update({"X": np.ones((2, 1)) / 2, "obs": records(CELLS.index), "var": records(["CD3"])})
        file.update({"raw.X": CELLS.to_numpy(), "raw.var": records(CELLS.columns)})
    with h5py.File(tmp_path / "new", "w") as file:
        file.update({"X": np.ones((2, 3)), "layers/item_0": CELLS.to_numpy(), "layers/keys": ["raw"]})
        file["layers/keys"].attrs["encoding-type"] = "string-array"
        for name, labels in zip(("obs", "var"), CELLS.axes, strict=True):
            file.update({f"{name}/column_0": list(labels), f"{name}/columns": [""]})
            file[name].attrs["df:index"] = 0
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "new").read_bytes()))
    for name in ("old", "new", "packed"):
        assert_is_cells(read_table(tmp_path / name, layer="raw"))


def test_a_filter_that_is_not_installed_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("bgsnmf.tables.inputs.files.hdf5.find_spec", lambda name: None)
    with h5py.File(tmp_path / "a", "w") as file:
        file.update({"obs/index": ["a"], "var/index": ["b"]})
        file.create_dataset("X", (1, 1), "f4", compression=511, allow_unknown_filter=True)
    with pytest.raises(InputError, match="pip install hdf5plugin"):
        read_table(tmp_path / "a")


@pytest.mark.parametrize("library", [bz2, lzma, zstd, gzip])
def test_compressed_text(tmp_path, library):
    packed = library.compress(CELLS.to_csv().encode())
    assert_is_cells(read_noting(tmp_path / "a", packed)[0])
    with pytest.raises(InputError, match="cut short"):
        read_noting(tmp_path / "a", packed[:-9])


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market_as_scipy_writes_it(tmp_path, rng, symmetry, kind):
    matrix = rng.poisson(1, (4, 4)) / 8
    matrix = matrix + {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry] * matrix.T
    write_matrix(tmp_path / "a.mtx", kind(matrix), symmetry=symmetry)
    np.testing.assert_array_equal(read_table(tmp_path / "a.mtx").to_numpy(float), matrix)


def test_how_matrix_market_may_end(tmp_path):
    table, said = read_noting(tmp_path / "a", BANNER + "2 3 1\n2 2 7 ")
    assert table.to_numpy().tolist() == [[0, 0, 0], [0, 7, 0]] and not said
    assert "may be cut" in read_noting(tmp_path / "a", BANNER + "2 3 1\n2 2 7")[1]
    ends = {
        "2 3 2.5e": "cut short",
        "2 3": "cut short",
        "": "cut short",
        "2 3 1,5\n": "damaged",
        "3 3 1\n": "damaged",
    }
    for end, cause in ends.items():
        with pytest.raises(InputError, match=cause):
            read_noting(tmp_path / "a", BANNER + "2 3 2\n1 1 4\n" + end)


@pytest.mark.parametrize(
    "content",
    [
        b"0 " * 1500,
        b"0\r" * 1500,
        b"#1.2\n2\t2\n" + b"0\t" * 1500,
        b"0," * 100 + b"\n1,1" * 100,
        BANNER.encode() + b"2 2 1\n" + b"1 1 1\n" * 800_000,
    ],
    ids=["spaces", "old line ends", "GCT that understates", "one long row", "Matrix Market that understates"],
)
def test_every_format_has_the_size_limit(tmp_path, monkeypatch, content):
    monkeypatch.setattr(grid, "MAX_TEXT_CELLS", 1000)
    with pytest.raises(InputError, match=r"over the limit|far more than"):
        read_noting(tmp_path / "a", gzip.compress(content))


def workbook(changes=(), **cells):
    """CELLS with further cells, and with replacements in the XML."""
    book = openpyxl.Workbook()
    for row in ([None, *CELLS.columns], *([name, *values] for name, values in CELLS.iterrows())):
        book.active.append(row)
    for name, value in cells.items():
        book.active[name], book.active[name].fill = value, PatternFill("solid", "FFFF00")
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(changed := io.BytesIO(), "w") as target:
        for name in source.namelist():
            text = source.read(name).decode().replace("<v />", "<v></v>")
            for old, new in changes:
                text = text.replace(old, new)
            target.writestr(name, text)
    return changed.getvalue()


def test_workbooks_that_are_ordinary(tmp_path):
    strict = [
        (f"schemas.openxmlformats.org/{each}/2006/", f"purl.oclc.org/ooxml/{each}/")
        for each in ("spreadsheetml", "officeDocument")
    ]
    computed = workbook([("<v></v>", "<v>7</v>")], D3="=B3+C2")
    for content in (workbook(strict), workbook(XFD20000=None), computed):
        table, said = read_noting(tmp_path / "a", content)
        assert_is_cells(table)
        assert not said
    table, said = read_noting(tmp_path / "a", workbook(B1=400.125, B2=6.987, C2=4.125, D2=1.001))
    assert table["400.125"].tolist() == [6.987, 5] and not said


def test_workbooks_that_are_refused(tmp_path):
    causes = {
        "never computed": workbook([("<v></v>", "<v>0</v>")], D3="=B3+C2"),
        "damaged": workbook([('<row r="2"', '<row r="two"')]),
        "is damaged": workbook([("<sheet ", "<sheet odd='1' ")]),
    }
    for cause, content in causes.items():
        with pytest.raises(InputError, match=cause):
            read_noting(tmp_path / "a", content)


def test_a_sparse_matrix_with_a_damaged_size_is_not_read(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file.update({"obs/index": ["a"], "var/index": ["b"], "X/indices": [0], "X/indptr": [0, 1]})
        file.create_dataset("X/data", (300_000_000,), "f8", chunks=(1,))
        file["X"].attrs.update({"encoding-type": "csr_matrix", "shape": [1, 1]})
    with pytest.raises(InputError, match="do not fit together"):
        read_table(tmp_path / "a")
