import json
import os
import pickle
from contextlib import nullcontext

import pytest
import sounds

import bgsnmf
from bgsnmf.audio.folders import read_record, recordings_in
from bgsnmf.audio.recording import from_array
from bgsnmf.bayes.reading.diagnostics import IDENTIFIED
from bgsnmf.cli import inputs
from bgsnmf.song import parameters
from bgsnmf.tasks import result_folder
from bgsnmf.tasks.file_run import Output, run_file
from bgsnmf.tasks.separate.job import Separate
from bgsnmf.tasks.stream import gather

FAST = Separate(preset="fast")


@pytest.fixture
def done(tmp_path):
    source = sounds.write(tmp_path / "mix.wav", sounds.hum(0) + sounds.hiss(0))
    run_file(FAST, source, tmp_path / "out", Output())
    return source, tmp_path / "out"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_only_this_very_result_counts_as_finished(done):
    source, folder = done
    before = contents(folder)
    assert run_file(FAST, source, folder, Output()) == (json.loads(before["run.json"]), False)
    with pytest.raises(bgsnmf.InputError, match="other settings"):
        run_file(Separate(preset="fast", seed=1), source, folder, Output())
    (folder / "harmonic.wav").unlink()
    assert run_file(FAST, source, folder, Output())[1]
    assert contents(folder)["harmonic.wav"] == before["harmonic.wav"]
    (folder / "harmonic.wav").write_bytes(b"the user's edit")
    with pytest.raises(bgsnmf.InputError, match="changed since"):
        run_file(FAST, source, folder, Output())
    sounds.write(source, sounds.hum(1))
    with pytest.raises(bgsnmf.InputError, match="other audio"):
        run_file(FAST, source, folder, Output())


def test_overwriting_keeps_the_users_files_and_never_an_input(done):
    source, folder = done
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(bgsnmf.InputError, match="is an input"):
        run_file(FAST, folder / "harmonic.wav", folder, Output("flac", overwrite=True))
    run_file(FAST, source, folder, Output("flac", overwrite=True))
    assert sorted(contents(folder)) == ["harmonic.flac", "notes.txt", "rhythmic.flac", "run.json"]
    (folder / "rhythmic.flac").write_bytes(b"the user's edit")
    run_file(FAST, source, folder, Output(overwrite=True))
    assert contents(folder)["rhythmic.flac"] == b"the user's edit" and "harmonic.flac" not in contents(folder)


def test_other_song_parameters_are_other_settings_and_travel_with_the_job(done, tmp_path, monkeypatch):
    stored = json.loads(parameters.FILE.read_text())
    stored["parameters"]["grade"]["value"][0] += 50
    (tmp_path / "mine.json").write_text(json.dumps(stored))
    with monkeypatch.context() as patch:
        patch.setenv("BGSNMF_SONG_PARAMETERS", str(tmp_path / "mine.json"))
        job = pickle.loads(pickle.dumps(Separate(preset="fast")))
    with pytest.raises(bgsnmf.InputError, match="other settings"):
        run_file(job, *done, Output())
    usual = read_record(done[1])["grade"]["sdr"]
    assert run_file(job, *done, Output(overwrite=True))[0]["grade"]["sdr"] == pytest.approx(
        usual + 50, abs=0.2
    )


def test_a_file_keeps_its_result_beside_a_namesake_and_a_foreign_record_hides_nothing(done, tmp_path):
    source, folder = done
    namesake = sounds.write(tmp_path / "b" / "mix.wav", sounds.hum(1))
    folder.rename(tmp_path / "mix")
    (namesake.parent / "run.json").write_text('{"experiment": 1}')
    assert recordings_in(tmp_path, skip_results=True) == [namesake, source]
    assert inputs.folder_names([namesake, source], tmp_path) == ["b_mix_wav", "mix"]


def test_an_interrupted_run_leaves_the_earlier_result(done):
    source, folder = done
    before = contents(folder)

    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_file(FAST, source, folder, Output(overwrite=True), interrupt)
    assert contents(folder) == before and sorted(folder.parent.iterdir()) == [source, folder]


def test_a_result_comes_back_after_a_kill_between_the_two_renames(done):
    source, folder = done
    work = folder.with_name(result_folder._prefix(folder) + "dead")
    work.mkdir()
    folder.rename(work / "old")
    assert not run_file(FAST, source, folder, Output())[1] and not work.exists()


def test_without_a_posterior_only_the_draws_for_the_verdict_are_kept(piece):
    recording, job = from_array(sum(piece.values()), 8000), Separate(draws=10, warmup=2)
    lean, whole = (job.open(recording, 0, posterior) for posterior in (False, True))
    for separator in (lean, whole):
        gather(recording, separator)
    assert set(lean.collector.draws) == set(IDENTIFIED) < set(whole.collector.draws)
    assert lean.findings().diagnostics == whole.findings().diagnostics
    assert lean.findings().posterior is None and "noise_precision" in whole.findings().posterior.posterior


def edit_in_place(path):
    content = path.read_bytes()
    path.write_bytes(content[:-4] + b"mine")


def test_an_edit_that_keeps_the_size_is_not_lost(done):
    source, folder = done
    edit_in_place(folder / "harmonic.wav")
    (folder / "rhythmic.wav").unlink()
    with pytest.raises(bgsnmf.InputError, match="was changed since"):
        run_file(FAST, source, folder, Output())
    record = read_record(folder)
    (folder / "run.json").write_text(json.dumps({key: record[key] for key in record if key != "digests"}))
    os.utime(folder / "run.json", (0, 0))
    with pytest.raises(bgsnmf.InputError, match="may have been changed"):
        run_file(FAST, source, folder, Output())
    (folder / "run.json").write_text(json.dumps(record))
    run_file(FAST, source, folder, Output("flac", overwrite=True))
    assert contents(folder)["harmonic.wav"].endswith(b"mine")


@pytest.mark.parametrize("seed", [0, 1])
def test_the_slower_of_two_runs_replaces_nothing(done, seed):
    source, folder = done
    faster = contents(folder)
    aside = folder.rename(folder.with_name("aside"))

    def finish_the_other(share):
        if aside.exists():
            aside.rename(folder)

    with pytest.raises(bgsnmf.InputError, match=r"new result is in .*out-2") if seed else nullcontext():
        run_file(Separate(preset="fast", seed=seed), source, folder, Output(), finish_the_other)
    assert contents(folder) == faster and read_record(folder.with_name("out-2")).get("seed", 0) == seed


def test_what_windows_refuses_loses_nothing(done, monkeypatch):
    """A folder with an open file cannot be renamed there, and a link cannot be made."""
    source, folder = done
    before, rename, modes = contents(folder), os.rename, []

    def refuse(*arguments, **options):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "rename", lambda old, new: refuse() if old == folder else rename(old, new))
    with pytest.raises(bgsnmf.InputError, match=r"open in a program\? The new result is in .*out-2"):
        run_file(FAST, source, folder, Output("flac", overwrite=True))
    assert contents(folder) == before and "harmonic.flac" in contents(folder.with_name("out-2"))
    monkeypatch.undo()
    try:
        (folder / "link").symlink_to(source)
    except OSError:
        pytest.skip("no link can be made here")
    mkdir = os.mkdir
    monkeypatch.setattr(os, "symlink", refuse)
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: modes.append(mode) or mkdir(path, mode))
    run_file(FAST, source, folder, Output(overwrite=True))
    assert (folder / "link").is_symlink() and set(modes) == {0o777}
