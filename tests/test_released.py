"""What release 0.1.0 offered and wrote still works. That release wrote all of `released/0.1.0`."""

import dataclasses
import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import sounds
import typer
from typer.testing import CliRunner

import bgsnmf
from bgsnmf.bayes.inference_data import arviz
from bgsnmf.cli.main import app
from bgsnmf.tasks.result_folder import read_record

RELEASE = Path(__file__).parent / "released" / "0.1.0"
SURFACE = json.loads((RELEASE / "surface.json").read_text())


@pytest.mark.parametrize("name", SURFACE["calls"])
def test_every_call_keeps_its_arguments(name):
    now = inspect.signature(reduce(getattr, name.split("."), bgsnmf)).parameters
    for place, (argument, kind, default) in enumerate(SURFACE["calls"][name]):
        assert now[argument].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[place] == argument
        assert default is None or repr(now[argument].default) == default
    for added in set(now) - {argument for argument, *_ in SURFACE["calls"][name]}:
        assert now[added].default is not inspect.Parameter.empty


def test_every_member_and_flag_is_there():
    from bgsnmf.solvers.penalties import Penalty

    assert issubclass(bgsnmf.L1, Penalty)
    for name, members in SURFACE["members"].items():
        kind = getattr(bgsnmf, name)
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        assert set(members) <= {*dir(kind), *(each.name for each in fields)}, name
    commands = typer.main.get_command(app).commands
    for name, flags in SURFACE["flags"].items():
        assert set(flags) <= {flag for each in commands[name].params for flag in each.opts}, name


def test_its_record_and_posterior_open():
    record = read_record(RELEASE / "out" / "mix")
    assert (record["format_version"], record["settings"]["draws"]) == (1, 30)
    posterior = arviz().from_netcdf(RELEASE / "out" / "mix" / "posterior.nc").posterior
    assert posterior["source_energy"].shape == (2, 30, 2)


def test_todays_posterior_has_all_of_its_variables(separated):
    released = arviz().from_netcdf(RELEASE / "out" / "mix" / "posterior.nc").posterior
    for name, values in released.data_vars.items():
        assert separated.posterior.posterior[name].dims == values.dims


def test_its_dictionary_still_separates():
    hum = bgsnmf.Dictionary.load(RELEASE / "hum.npz")
    stems = bgsnmf.extract(sounds.hum(0) + sounds.hiss(0), 8000, {"hum": hum, "hiss": sounds.hiss(1)}).stems
    assert np.std(stems["hum"] - sounds.hum(0)) < 0.1 * np.std(sounds.hum(0))


@pytest.mark.parametrize(
    ("flags", "skipped"),
    [("", True), ("--draws 30", True), ("--draws 31", False), ("--seed 1", False), ("--preset best", False)],
)
def test_a_repeated_call_skips_what_the_release_made(flags, skipped, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "copy"))
    result = CliRunner().invoke(app, f"separate mix.flac -o out --posterior --format wav16 {flags}")
    assert result.exit_code == (0 if skipped else 1)
    assert ("older release, 0.1.0" if skipped else "other settings") in result.output
    assert Path("out/mix/run.json").read_bytes() == (RELEASE / "out/mix/run.json").read_bytes()


def test_a_result_of_chosen_settings_is_not_taken_for_the_default_one(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "copy"))
    record = Path("out/mix/run.json")
    record.write_text(record.read_text().replace('"draws": 30', '"draws": 99'))
    result = CliRunner().invoke(app, "separate mix.flac -o out --posterior --format wav16")
    assert result.exit_code == 1 and "other settings" in result.output
