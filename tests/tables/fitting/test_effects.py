"""Covariates and their effects."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from bgsnmf import BayesianNMF, InputError
from bgsnmf.cli.main import app

RNG, SAMPLES = np.random.default_rng(0), [f"s{n}" for n in range(60)]
KNOWN = pd.DataFrame(RNG.dirichlet(np.full(24, 0.5), 3), list("abc"), [f"f{n}" for n in range(24)])
SHEET = pd.DataFrame({"age": RNG.normal(60, 10, 60), "smoker": ["yes", "no"] * 30}, SAMPLES)
IS_SMOKER = (SHEET["smoker"] == "yes").to_numpy()
# Smoking triples the amount of a, and each year adds 4 % to that of b.
TRUE = np.array([[0, np.log(3)], [0.04, 0], [0, 0]])
WEIGHTS = RNG.gamma(8, 100, (60, 3)) * np.exp(np.c_[SHEET["age"] - 60, IS_SMOKER] @ TRUE.T)


def counts(weights=WEIGHTS):
    return pd.DataFrame(np.random.default_rng(1).poisson(weights @ KNOWN), SAMPLES, KNOWN.columns)


def by_name(nmf, **options):
    return nmf.effects(**options).set_index(["component", "covariate"]).sort_index()


@pytest.mark.parametrize("method", ["variational", pytest.param("sampling", marks=pytest.mark.slow)])
def test_effects_come_in_the_users_units_and_survive_saving(method, tmp_path):
    X, sheet = counts(), pd.concat([SHEET, SHEET[:1].set_axis(["another"])])[::-1]
    X.iloc[3], X.iloc[5, :4] = 0, np.nan
    nmf = BayesianNMF(0, known=KNOWN, likelihood="poisson", presence="table", method=method, chains=2)
    nmf.fit(X, covariates=sheet).save(tmp_path / "fit.npz")
    found = by_name(BayesianNMF.load(tmp_path / "fit.npz"), level=0.995)
    pd.testing.assert_frame_equal(found, by_name(nmf, level=0.995))
    assert list(found.loc["a"].index) == ["age", "smoker[yes]"]
    assert (found["low"] < TRUE.ravel()).all() and (TRUE.ravel() < found["high"]).all()
    assert (found["probability"][TRUE.ravel() > 0] > 0.99).all()
    assert by_name(nmf, on="share").loc[("c", "smoker[yes]"), "high"] < -0.2
    assert nmf.diagnostics_.converged and (
        method == "variational" or "share_effects" in nmf.diagnostics_.r_hat
    )
    assert nmf.posterior_.posterior["effects"].dims[2:] == ("component", "covariate")
    assert [ax.get_title() for ax in nmf.plot_effects()] == ["age", "smoker[yes]"]


@pytest.mark.slow
def test_an_effect_on_presence_alone_is_found_from_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weights = np.random.default_rng(2).gamma(8, 100, (60, 3))
    weights[:, 0] *= IS_SMOKER | (np.arange(60) < 6)
    counts(weights).to_csv("counts.csv")
    KNOWN.to_csv("known.csv")
    SHEET[::-1].assign(note="x").to_csv("sheet.csv", sep=";", decimal=",")
    call = "factor counts.csv --known known.csv --components 0 --likelihood poisson --report --figures svg"
    done = CliRunner().invoke(app, f"{call} --covariates sheet.csv:age,smoker")
    assert done.exit_code == 0, done.output
    folder = tmp_path / "factored" / "counts"
    found = pd.read_csv(folder / "effects.csv", index_col=[0, 1])
    assert found.loc[("a", "smoker[yes]"), "low"] < np.log(10) < found.loc[("a", "smoker[yes]"), "high"]
    assert (
        found.loc[("a", "smoker[yes]"), "low"] > 1 and found.xs("age", level=1)["estimate"].abs().max() < 0.03
    )
    assert (
        "smoker[yes]" in (folder / "report.html").read_text("utf-8")
        and (folder / "figures/effects.svg").exists()
    )
    counts(weights).join(SHEET).to_csv("joined.csv")
    done = CliRunner().invoke(app, f"{call.replace('counts', 'joined')} --covariates age,smoker")
    assert (tmp_path / "factored/joined/effects.csv").exists(), done.output
    again = pd.read_csv(tmp_path / "factored/joined/effects.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(again, found)


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        (SHEET.assign(age=SHEET["age"].drop("s7")), "'age' has no value for 's7'"),
        (SHEET.assign(smoker=SHEET["smoker"].drop("s7")), "'smoker' has no value for 's7'"),
        (SHEET.assign(site=1.0), "'site' is the same in every sample"),
        (SHEET.assign(months=12 * SHEET["age"]), "'months' repeats 'age'"),
        (SHEET.assign(pipe=IS_SMOKER), r"'pipe' repeats 'smoker\[yes\]'"),
        (SHEET.assign(name=SAMPLES), "'name' has 60 levels"),
        (SHEET.assign(age=[">90", *map(str, range(59))]), "'age' holds numbers as text, such as '>90'"),
        (SHEET.assign(day=pd.date_range("2020", periods=60)), "'day' is of the type"),
        (SHEET.drop("s3"), "no row for the samples 's3'"),
        (pd.concat([SHEET, SHEET[:1]]), "several rows for the samples 's0'"),
        (np.ones((59, 2)), "59 rows"),
    ],
)
def test_a_faulty_covariate_is_named(sheet, cause):
    with pytest.raises(InputError, match=cause):
        BayesianNMF(2).fit(counts(), covariates=sheet)


def test_a_covariate_cannot_repeat_the_groups():
    with pytest.raises(InputError, match=r"'smoker\[yes\]' is constant within each group"):
        BayesianNMF(2).fit(counts(), groups=SHEET["smoker"], covariates=SHEET)
