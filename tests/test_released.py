"""What each release offered and wrote still works. `released/record.py` records a release."""

import dataclasses
import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sounds
import typer
from typer.testing import CliRunner

import bgsnmf
from bgsnmf.audio.folders import read_record
from bgsnmf.bayes.reading.inference_data import arviz
from bgsnmf.cli.main import app
from bgsnmf.song import parameters

RELEASES = {name: Path(__file__).parent / "released" / name for name in ("0.1.0", "0.2.0", "0.3.0")}
SURFACES = {name: json.loads((folder / "surface.json").read_text()) for name, folder in RELEASES.items()}
STATUSES = {"sampled": "several answers", "variational": "converged", "catalogue": "not converged"}
each_release = pytest.mark.parametrize("release", RELEASES)


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in RELEASES for name in SURFACES[release]["calls"]]
)
def test_every_call_keeps_its_arguments(release, name):
    now = inspect.signature(reduce(getattr, name.split("."), bgsnmf)).parameters
    then = SURFACES[release]["calls"][name]
    for place, (argument, kind, default) in enumerate(then):
        assert now[argument].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[place] == argument
        assert default is None or repr(now[argument].default) == default
    for added in set(now) - {argument for argument, *_ in then}:
        assert now[added].default is not inspect.Parameter.empty


@each_release
def test_every_member_and_flag_is_there(release):
    from bgsnmf.solvers.penalties import Penalty

    assert issubclass(bgsnmf.L1, Penalty)
    for name, members in SURFACES[release]["members"].items():
        kind = getattr(bgsnmf, name)
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        assert set(members) <= {*dir(kind), *(each.name for each in fields)}, name
    commands = typer.main.get_command(app).commands
    for name, flags in SURFACES[release]["flags"].items():
        assert set(flags) <= {flag for each in commands[name].params for flag in each.opts}, name


@pytest.mark.parametrize(("release", "draws"), [("0.1.0", 30), ("0.2.0", 10), ("0.3.0", 10)])
def test_its_record_and_posterior_open(release, draws):
    record = read_record(RELEASES[release] / "out" / "mix")
    assert (record["format_version"], record["settings"]["draws"]) == (1, draws)
    posterior = arviz().from_netcdf(RELEASES[release] / "out" / "mix" / "posterior.nc").posterior
    assert posterior["source_energy"].shape == (2, draws, 2)


@each_release
def test_todays_posterior_has_all_of_its_variables(release, separated):
    released = arviz().from_netcdf(RELEASES[release] / "out" / "mix" / "posterior.nc").posterior
    for name, values in released.data_vars.items():
        assert separated.posterior.posterior[name].dims == values.dims


def test_its_estimator_opens_whole_and_gives_its_answers(tmp_path):
    answers, groups = np.load(RELEASES["0.2.0"] / "estimator-answers.npz"), np.repeat(["a", "b"], 10)
    X = pd.DataFrame(answers["X"], pd.date_range("2020", periods=20), list("stuvwxyz"))
    opened = bgsnmf.BayesianNMF.load(RELEASES["0.2.0"] / "estimator.npz")
    opened.save(tmp_path / "again.npz")
    for nmf in (opened, bgsnmf.BayesianNMF.load(tmp_path / "again.npz")):
        assert nmf.diagnostics_.verdict == answers["verdict"] and nmf.known.index.tolist() == ["first"]
        assert (nmf._fit.priors.common_shape, nmf._fit.priors.weight_shape) == ((0.5, 1), None)
        np.testing.assert_allclose(nmf.components_, answers["components"])
        np.testing.assert_allclose(nmf.individual_components_["b"], answers["individual"])
        np.testing.assert_allclose(nmf.components_interval(), answers["interval"])
        np.testing.assert_allclose(nmf.impute(X, groups), answers["imputed"], rtol=1e-5)
        np.testing.assert_allclose(nmf.transform(X, groups), answers["weights"], rtol=0.02, atol=0.5)
        assert nmf.score(X, groups=groups) == pytest.approx(answers["score"], abs=0.02)
        np.testing.assert_allclose(
            nmf.posterior_.posterior["total_log_likelihood"], answers["log_likelihood"]
        )


@pytest.mark.parametrize("kind", STATUSES)
def test_each_kind_of_estimator_keeps_its_answers(kind, tmp_path):
    answers, groups = np.load(RELEASES["0.3.0"] / f"{kind}-answers.npz"), np.repeat(["a", "b"], 10)
    X = pd.DataFrame(answers["X"], pd.date_range("2020", periods=20), list("stuvwxyz"))
    bgsnmf.BayesianNMF.load(RELEASES["0.3.0"] / f"{kind}.npz").save(tmp_path / "again.npz")
    nmf = bgsnmf.BayesianNMF.load(tmp_path / "again.npz")
    assert (nmf.diagnostics_.verdict, nmf.diagnostics_.converged) == (
        answers["verdict"],
        answers["converged"],
    )
    np.testing.assert_allclose(nmf.components_, answers["components"])
    np.testing.assert_allclose(nmf.individual_components_["b"], answers["individual"])
    np.testing.assert_allclose(nmf.components_interval(), answers["interval"])
    assert nmf.diagnostics_.status == STATUSES[kind] and nmf._fit.priors.weight_shape is None
    if kind != "variational":  # its intervals left out the doubt about the components
        table = nmf.weights_table()[["presence", "weight", "low", "high"]]
        np.testing.assert_allclose(table, answers["weights_table"], rtol=1e-3, atol=0.01)
    np.testing.assert_allclose(nmf.posterior_.posterior["shares"], answers["shares"])
    # That release did not solve variational weights to the end. They move by less than a standard deviation.
    close = {"rtol": 0.02, "atol": 8} if kind == "variational" else {"rtol": 1e-3, "atol": 0.01}
    np.testing.assert_allclose(nmf.impute(X, groups), answers["imputed"], **close)
    np.testing.assert_allclose(nmf.transform(X, groups), answers["weights"], **close)
    np.testing.assert_allclose(nmf.transform(2 * X[:6], groups[:6]), answers["new_weights"], **close)
    assert nmf.score(X, groups=groups) == pytest.approx(answers["score"], abs=0.05)


def test_its_factor_folder_opens_and_is_not_made_again(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASES["0.3.0"], tmp_path / "copy"))
    result = CliRunner().invoke(app, "factor counts.csv -o factored --components 3 --chains 2 --draws 12")
    assert result.exit_code == 0 and "older release, 0.3.0" in result.output
    nmf = bgsnmf.BayesianNMF.load("factored/counts/fit.npz")
    assert nmf.diagnostics_.verdict == read_record(Path("factored/counts"))["diagnostics"]["verdict"]
    written = pd.read_csv("factored/counts/weights.csv", index_col=0)
    np.testing.assert_allclose(nmf.transform(bgsnmf.read_table("counts.csv")), written, rtol=1e-4)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_its_song_parameters_still_separate(release, piece, monkeypatch):
    monkeypatch.setenv("BGSNMF_SONG_PARAMETERS", str(RELEASES[release] / "song-parameters.json"))
    assert set(parameters.current()) < set(parameters.load(parameters.FILE))
    stems = bgsnmf.separate(sum(piece.values()), 8000, preset="fast", bass=True).stems
    assert np.std(stems["rhythmic"] - piece["rhythmic"]) < 0.3 * np.std(piece["rhythmic"])
    if release == "0.3.0":
        then = np.load(RELEASES[release] / "bass.npy")
        np.testing.assert_allclose(stems["bass"][::31], then, atol=0.01 * np.abs(then).max())
        assert (
            bgsnmf.separate(stems["harmonic"], 8000, preset="fast", bass=True, vocals=True)
            .stems["vocals"]
            .any()
        )


@each_release
def test_its_dictionary_still_separates(release):
    hum = bgsnmf.Dictionary.load(RELEASES[release] / "hum.npz")
    stems = bgsnmf.extract(sounds.hum(0) + sounds.hiss(0), 8000, {"hum": hum, "hiss": sounds.hiss(1)}).stems
    assert np.std(stems["hum"] - sounds.hum(0)) < 0.1 * np.std(sounds.hum(0))


@pytest.mark.parametrize(
    ("release", "flags", "skipped"),
    [
        ("0.1.0", "", True),
        ("0.1.0", "--draws 30", True),
        ("0.1.0", "--draws 31", False),
        ("0.1.0", "--seed 1", False),
        ("0.1.0", "--preset best", False),
        ("0.2.0", "--chains 2 --draws 10", True),
        ("0.2.0", "", False),
        ("0.3.0", "--chains 2 --draws 10", True),
    ],
)
def test_a_repeated_call_skips_what_the_release_made(release, flags, skipped, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASES[release], tmp_path / "copy"))
    result = CliRunner().invoke(app, f"separate mix.flac -o out --posterior --format wav16 {flags}")
    assert result.exit_code == (0 if skipped else 1)
    assert (f"older release, {release}" if skipped else "other settings") in result.output
    assert Path("out/mix/run.json").read_bytes() == (RELEASES[release] / "out/mix/run.json").read_bytes()


def test_a_result_of_chosen_settings_is_not_taken_for_the_default_one(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASES["0.1.0"], tmp_path / "copy"))
    record = Path("out/mix/run.json")
    record.write_text(record.read_text().replace('"draws": 30', '"draws": 99'))
    result = CliRunner().invoke(app, "separate mix.flac -o out --posterior --format wav16")
    assert result.exit_code == 1 and "other settings" in result.output
