"""The parameter files, and the scripts that fit them."""

import json

import descent
import fit
import jax
import masks
import numpy as np
import pytest
import sounds
from start import ENTRIES

import bgsnmf
from bgsnmf.song import parameters


@pytest.mark.parametrize("run", fit.RUNS)
def test_every_number_has_a_name_and_a_unit_and_was_fitted(run):
    stored = json.loads(fit.file_of(run).read_text())
    assert stored["format_version"] == 1 and list(stored["parameters"]) == list(ENTRIES)
    values = parameters.load(fit.file_of(run))
    assert sum(each.size for each in values.values()) < 1200
    for name, (unit, first) in ENTRIES.items():
        assert stored["parameters"][name]["unit"] == unit and values[name].shape == first.shape
        assert not np.allclose(values[name], first, atol=1e-4), name


def test_a_descent_that_was_cut_off_ends_where_a_whole_one_does(tmp_path):
    stage = descent.Stage("toy", ("a",), lambda p, key, case: ((p["a"] - case) ** 2).sum(), 60, 2, 0.2)
    first, calls = {"a": np.zeros(2, np.float32), "b": np.ones(1)}, iter(range(70))
    whole = descent.descend(stage, first, lambda rng: rng.normal(2, 0.1), tmp_path / "whole.npz", 0)
    with pytest.raises(StopIteration):
        descent.descend(
            stage, first, lambda rng: rng.normal(2, 0.1) + 0 * next(calls), tmp_path / "cut.npz", 0
        )
    again = descent.descend(stage, first, lambda rng: rng.normal(2, 0.1), tmp_path / "cut.npz", 0)
    np.testing.assert_allclose(again["a"], whole["a"], rtol=1e-5)
    assert np.abs(whole["a"] - 2).max() < 0.15 and whole["b"] == 1


@pytest.mark.slow
def test_a_few_steps_on_a_folder_of_multitracks_lower_the_loss(tmp_path):
    (tmp_path / "songs.csv").write_text("song,producer,fold,hpss_sdr\none,a,0,0\n")
    for name, stem in zip(("drums", "other"), bgsnmf.demo_stems().values(), strict=True):
        sounds.write(tmp_path / "one" / f"{name}.flac", stem, 22_050)
    for kind in ("melodies", "basses", "percussion"):
        sounds.write(tmp_path / "work" / "instruments" / kind / "0.flac", np.c_[stem, stem], 44_100)
    case = masks.without_example(masks.case(tmp_path, tmp_path / "work", 0, 0))
    first = {name: value for name, (_, value) in ENTRIES.items()}
    fitted = descent.descend(
        masks.MASKS._replace(steps=8, batch=1), first, lambda rng: case, tmp_path / "a.npz", 0
    )
    before, after = (jax.jit(masks.drums_loss)(each, jax.random.key(0), case) for each in (first, fitted))
    assert after < before - 0.2
