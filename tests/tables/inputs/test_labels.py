"""Wherever both sides have labels, they are matched by them."""

import datetime

import anndata
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import xarray

from bgsnmf import BayesianNMF, InputError, InputWarning
from bgsnmf.bayes.reading.inference_data import arviz
from bgsnmf.tables.inputs.companions import as_catalogue
from bgsnmf.tables.inputs.labels import from_json, to_json
from bgsnmf.tables.inputs.table import as_table

QUICK = {"n_components": 5, "chains": 2, "draws": 20, "warmup": 80, "likelihood": "poisson"}
KINDS = {
    "polars": polars.from_pandas,
    "pyarrow": lambda frame: pyarrow.Table.from_pandas(frame, preserve_index=False),
    "xarray": xarray.DataArray,
    "AnnData": lambda frame: anndata.AnnData(frame.to_numpy(), var=pd.DataFrame(index=frame.columns)),
}


@pytest.fixture(scope="module")
def X():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.exponential(300, (30, 2)) @ rng.dirichlet(np.ones(24), 2))
    return pd.DataFrame(counts, [f"s{n // 2}" for n in range(30)], [f"f{n}" for n in range(24)])


@pytest.fixture(scope="module")
def nmf(X):
    return BayesianNMF(**QUICK).fit(X)


@pytest.mark.parametrize("kind", KINDS)
def test_frames_of_other_libraries(X, nmf, kind):
    backwards = KINDS[kind](X.iloc[:, ::-1])
    np.testing.assert_allclose(nmf.transform(backwards), nmf.transform(X))
    np.testing.assert_array_equal(nmf.impute(backwards), X.iloc[:, ::-1])
    np.testing.assert_array_equal(as_catalogue("known", backwards, as_table("X", X)).values, X)


def test_weights_are_matched_by_name(X, nmf):
    weights = pd.DataFrame(nmf.transform(X), columns=nmf.get_feature_names_out())
    np.testing.assert_allclose(nmf.inverse_transform(weights.iloc[:, ::-1]), nmf.inverse_transform(weights))


def test_a_label_that_x_lacks_is_named(X):
    table = X.set_axis(list(map(str, range(30))))
    with pytest.raises(InputError, match="adds 'odd'"):
        BayesianNMF().fit(table, groups=pd.Series(["a", "b"] * 15, ["odd", *table.index[1:]]))


def test_repeated_labels_and_the_documented_way_to_extract(nmf):
    assert arviz().summary(nmf.posterior_, var_names="weights").index.is_unique
    assert "draw" in arviz().extract(nmf.posterior_, combined=False).dims
    assert nmf.posterior_.posterior["weights"].stack(pooled=("chain", "draw")).sizes["pooled"] == 40


def test_dates_stay_dates_in_a_file(X, tmp_path):
    dated = X.set_axis(pd.date_range("2020", periods=24, tz="Europe/Paris"), axis=1)
    (nmf := BayesianNMF(**QUICK).fit(dated)).save(tmp_path / "fit.npz")
    np.testing.assert_array_equal(
        BayesianNMF.load(tmp_path / "fit.npz").transform(dated.iloc[:, ::-1]), nmf.transform(dated)
    )
    labels = [
        datetime.date(2020, 1, 2),
        pd.Period("2020Q1"),
        pd.Timedelta(3),
        pd.Interval(0, 1),
        ("a", 1),
        None,
    ]
    assert from_json(to_json(labels)) == labels


def test_mutation_types_match_in_any_spelling_and_by_position_only_with_a_warning():
    types = [f"{before}[C>{new}]A" for before in "ACGT" for new in "AGT"]
    X, other = (
        as_table("X", pd.DataFrame([range(12)], columns=types)),
        ["{0}{1}{3}>{0}{2}{3}".format(*t[::2]) for t in types],
    )
    assert as_catalogue(
        "known", pd.DataFrame([range(12)], columns=other).iloc[:, ::-1], X
    ).values.tolist() == [list(range(12))]
    with pytest.warns(InputWarning, match="by position"):
        as_catalogue("known", np.ones((1, 12)), X)
