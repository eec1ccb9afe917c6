import errno
import json
import os
import re
import signal
import subprocess
import sys
import tempfile

import numpy as np
import pytest
import soundfile
import sounds
import typer
from commands import COMMAND, bgsnmf_command, one_error, wait_for
from typer.testing import CliRunner

import bgsnmf
from bgsnmf.bayes.reading.inference_data import arviz
from bgsnmf.cli.inputs import folder_names, output_folder
from bgsnmf.cli.main import app
from bgsnmf.support.file_names import portable

FAST = "--preset", "fast"


@pytest.fixture
def mix(tmp_path):
    return sounds.write(tmp_path / "mix.wav", sounds.hum(9) + sounds.hiss(9))


def test_help_and_import_load_nothing_heavy():
    code = "import sys, bgsnmf, bgsnmf.cli.main\n"
    code += "print(sorted({'jax', 'numpy', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    assert bgsnmf_command("--version").stdout == f"bgsnmf {bgsnmf.__version__}\n"
    assert all(getattr(bgsnmf, name) for name in bgsnmf.__all__)


def test_help_has_an_example_and_every_flag_with_its_default_and_no_python():
    for name, command in typer.main.get_command(app).commands.items():
        text = " ".join(CliRunner().invoke(app, [name, "--help"]).output.split())
        assert f"Example: bgsnmf {name}" in text and not re.search(r"[{}<>]|\(off\)|None", text)
        for flag in (each for each in command.params if each.opts[0].startswith("-")):
            assert flag.opts[0] in text and flag.help[:12] in text
            assert flag.is_flag or flag.default is None or f"[default: {flag.default}]" in text


def test_separate_writes_stems_a_posterior_and_a_record_and_then_compiles_nothing(piece, tmp_path):
    song = sounds.write(tmp_path / "song.wav", sum(piece.values()), subtype="FLOAT")
    _, first, second = bgsnmf_command("separate", song, "-o", tmp_path, "--posterior").stdout.splitlines()
    assert (
        "rhythmic (the drums) and harmonic (the rest)" in first and "R-hat" not in first and "R-hat" in second
    )
    separated = bgsnmf.separate(sum(piece.values()), sounds.RATE)
    np.testing.assert_array_equal(
        bgsnmf.read(tmp_path / "song" / "rhythmic.wav")[0][:, 0], separated.stems["rhythmic"]
    )
    assert arviz().from_netcdf(tmp_path / "song" / "posterior.nc").posterior["source_energy"].shape == (
        4,
        120,
        2,
    )
    record = json.loads((tmp_path / "song" / "run.json").read_text())
    assert (record["format_version"], record["seed"], record["diagnostics"]["verdict"]) == (
        1,
        0,
        str(separated.diagnostics),
    )

    longer = sounds.write(tmp_path / "longer.wav", sum(bgsnmf.demo_stems(14, sounds.RATE).values()))
    log = bgsnmf_command("separate", longer, "-o", tmp_path, env={"JAX_LOG_COMPILES": "1"}).stderr
    assert log.count("Finished XLA compilation") == log.count("Persistent compilation cache hit") > 0


def test_a_batch_with_odd_names_and_a_bad_file_on_an_ascii_terminal(tmp_path):
    music = tmp_path / "music"
    names = ["a/mix.wav", "b/mix.wav", "a/mix.flac", "[red] 曲 v1.2.wav"]
    for seed, name in enumerate(names):
        sounds.write(music / name, sounds.hum(seed) + sounds.hiss(seed))
    (music / "bad.mp3").write_text("no sound")
    (music / "cover.jpg").write_text("a picture")
    arguments = "separate", music, "-o", music / "out", "--jobs", 2, *FAST
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": "ascii"}
    first, again = (bgsnmf_command(*arguments, env=ascii_only) for _ in range(2))
    assert "bad.mp3: not an audio file" in one_error(first)
    assert f"4 separated, 0 skipped, 1 failed: {music / 'bad.mp3'}" in first.stdout
    assert "0 separated, 4 skipped, 1 failed" in again.stdout
    assert sorted(path.name for path in (music / "out").iterdir()) == [
        "[red] 曲 v1.2",
        "a_mix_flac",
        "a_mix_wav",
        "b_mix_wav",
    ]
    alone = bgsnmf.separate(*bgsnmf.read(music / "b/mix.wav"), preset="fast")
    np.testing.assert_array_equal(
        bgsnmf.read(music / "out/b_mix_wav/rhythmic.wav")[0], alone.stems["rhythmic"]
    )


def test_folder_names_never_meet(tmp_path):
    names = folder_names(
        [tmp_path / name for name in ("x/a/m.wav", "y/a/m.wav", "M.wav", "a_m_wav.wav", "...wav", "n.wav")]
    )
    assert len({name.casefold() for name in names}) == 6 and names[-1] == "n" and ".." not in names


def test_names_are_valid_on_windows_but_an_earlier_result_keeps_its_own(tmp_path):
    files = [
        tmp_path / name for name in ("con.wav", "AUX.x.wav", "end..wav", "a?.wav", "con_.mp3", "console.wav")
    ]
    names = folder_names(files)
    assert names[1:4] == ["AUX_.x", "end_", "a_"] and names[5] == "console" and len(set(names)) == 6
    assert all(portable(name) == name for name in names) and portable("nul.wav") == "nul_.wav"
    sounds.write(tmp_path / "a?" / "run.json", [0.0], format="WAV")
    assert folder_names(files, tmp_path)[3] == "a?"


def test_the_output_folder_is_probed_without_tempfile(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(os, "mkdir", refuse)
    monkeypatch.setattr(tempfile, "_get_candidate_names", pytest.fail)
    with pytest.raises(bgsnmf.InputError, match="Permission denied"), output_folder(tmp_path):
        pass


def test_bad_input_leaves_nothing(mix, tmp_path):
    assert "no such file" in one_error(
        bgsnmf_command("separate", tmp_path / "gone.wav", "-o", tmp_path / "new" / "out")
    )
    assert "cannot write" in one_error(bgsnmf_command("blind", mix, "-o", mix / "out"))
    assert "no posterior" in one_error(bgsnmf_command("separate", mix, "--posterior", *FAST, cwd=tmp_path))
    assert list(tmp_path.iterdir()) == [mix]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["wav", "mp3", "ogg", "flac"])
def test_a_full_disk_leaves_nothing(mix, tmp_path, form):
    bgsnmf.separate(sounds.hum(0), sounds.RATE, preset="fast")  # the cache is written beforehand
    limit = pytest.importorskip("resource").RLIMIT_FSIZE
    code = f"import resource; resource.setrlimit({limit}, (5000, 5000))\n"
    code += "from bgsnmf.cli.main import main; main()"
    arguments = [
        sys.executable,
        "-B",
        "-c",
        code,
        "separate",
        mix,
        "-o",
        tmp_path / "out",
        "--format",
        form,
        *FAST,
    ]
    process = subprocess.run(arguments, capture_output=True, text=True)
    assert process.returncode == 1 and process.stderr.splitlines()[-1].endswith(os.strerror(errno.EFBIG))
    assert list(tmp_path.iterdir()) == [mix]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stopped_run_shows_no_result(mix, tmp_path, name, separated):
    out, how = tmp_path / "out", signal.Signals[name]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell passes it on as ignored
    with subprocess.Popen([*COMMAND, "separate", mix, "-o", out, "--draws", "5000"]) as process:
        wait_for(lambda: list(out.glob(".*/new/*.wav")))
        process.send_signal(how)
    assert process.returncode != 0 and not (out / "mix").exists()
    assert out.exists() == (how == signal.SIGKILL)
    if out.exists():
        assert bgsnmf_command("separate", mix, "-o", out, *FAST).returncode == 0
        assert [path.name for path in out.iterdir()] == ["mix"]


def test_learn_extract_and_score(mix, tmp_path):
    library, out = sounds.library(tmp_path / "library"), tmp_path / "out"
    assert bgsnmf_command("learn", library / "hum", "-o", tmp_path / "hum.npz", "--atoms", 4).returncode == 0
    assert "not a dictionary" in one_error(bgsnmf_command("learn", mix, "-o", mix, "--overwrite"))
    sources = (
        "--source",
        f"low={tmp_path / 'hum.npz'}",
        "--source",
        "hiss",
        "--library",
        library,
        "--atoms",
        4,
    )
    assert bgsnmf_command("extract", mix, *sources, "-o", out, "--format", "flac").returncode == 0
    assert soundfile.info(out / "mix" / "low.flac").frames == soundfile.info(mix).frames
    sounds.write(tmp_path / "true" / "hum.wav", sounds.hum(9))
    sounds.write(tmp_path / "true" / "hiss.wav", sounds.hiss(9))
    scores = json.loads(bgsnmf_command("score", out / "mix", tmp_path / "true", "--json").stdout)
    assert scores["hum"]["estimate"] == "low" and scores["hum"]["sdr"] > 10


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [("gradio", ["ui"], "ui"), ("distributed", ["blind", "mix.wav", "--scheduler", "x"], "cluster")],
)
def test_a_missing_extra_is_named(mix, module, arguments, extra):
    code = f"import sys; sys.modules[{module!r}] = None; from bgsnmf.cli.main import main; main()"
    process = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, cwd=mix.parent
    )
    assert f'pip install ".[{extra}]"' in one_error(process)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="signals")
@pytest.mark.parametrize("form", ["ogg", "mp3"])
def test_an_interrupt_while_a_stem_is_coded_leaves_nothing(form, tmp_path):
    song = sounds.write(tmp_path / "long.wav", np.tile(sounds.hum(0) + sounds.hiss(0), 150))
    arguments = [*COMMAND, "extract", song, "--mark", "a=0-1", "--format", form, "-o", tmp_path / "out"]
    with subprocess.Popen(arguments) as process:
        wait_for(
            lambda: [each for each in tmp_path.glob(f"out/.*/new/*.{form}") if each.stat().st_size > 9000]
        )
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130
    assert not (tmp_path / "out").exists()
