"""The examples, the notebooks, and the code blocks of the README and the docs all run."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import sounds
from nbclient import NotebookClient
from typer.testing import CliRunner

import bgsnmf
from bgsnmf.cli.main import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def by_name(paths):
    return pytest.mark.parametrize("path", sorted(paths), ids=lambda path: path.name)


@pytest.mark.slow
@by_name((ROOT / "examples").glob("*.py"))
def test_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path))
    written = [file.stat().st_size for file in tmp_path.iterdir()]
    assert all(written) and len(written) == (3 if path.name == "extract.py" else 2)  # it saves a dictionary


@pytest.mark.slow
def test_the_benchmarks_and_the_training_scripts_can_be_imported():
    folders = [ROOT / "benchmarks", ROOT / "training"]
    names = ", ".join(path.stem for folder in folders for path in folder.glob("*.py"))
    code = f"import sys; sys.path[:0] = sys.argv[1:]; sys.modules['noisereduce'] = sys; import {names}"
    subprocess.run([sys.executable, "-c", code, *folders], check=True)


def write_recordings(folder, piece):
    for name in ("song.flac", "music/one.flac", "duet.flac"):
        sounds.write(folder / name, sum(piece.values()))
    for name, stem in piece.items():
        sounds.write(folder / "true" / f"{name}.flac", stem)
    for name in ("garden.flac", "take.wav"):
        sounds.write(folder / name, sounds.hum(0) + sounds.hiss(0))
    sounds.write(folder / "drums.wav", piece["rhythmic"])
    sounds.write(folder / "clips" / "dog" / "1.flac", sounds.hum(1))
    sounds.write(folder / "clips" / "rain" / "1.flac", sounds.hiss(1))
    (folder / "labels.txt").write_text("0.0\t1.5\tnoise\n")


def write_tables(folder, rng):
    catalogue = pd.DataFrame(rng.dirichlet(np.full(12, 0.5), 4), [*"ABCD"], [*"abcdefghijkl"])
    means = pd.DataFrame(rng.exponential(200, (30, 2)), columns=[*"AB"]).rename("s{}".format) @ catalogue[:2]
    catalogue.to_csv(folder / "catalogue.tsv", sep="\t")
    for name in ("counts.tsv", "tumours.tsv"):
        means.apply(rng.poisson).to_csv(folder / name, sep="\t")
    sheet = pd.DataFrame({"age": rng.uniform(40, 80, 30), "smoker": ["no", "yes"] * 15}, means.index)
    sheet.to_csv(folder / "sheet.csv", index_label="sample")
    (means + rng.normal(0, 0.1 * means + 1)).to_csv(folder / "con.csv")
    (0.1 * means + 1).to_csv(folder / "unc.csv")


@pytest.mark.slow
@by_name(page for page in PAGES if re.search("```(python|console)", page.read_text(encoding="utf-8")))
def test_code_blocks(path, tmp_path, monkeypatch, piece, rng):
    """Python and console blocks run among the files that they name. Shell blocks install or serve."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bgsnmf.tables.fitting.sampling.CAP_SWEEPS", (300, 300))  # no page needs more
    write_recordings(tmp_path, piece)
    write_tables(tmp_path, rng)
    names = {}
    for kind, code in re.findall(
        r"```(python|console)\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL
    ):
        if kind == "python":
            exec(compile(code, str(path), "exec"), names)
        for line in re.findall(r"^\$ bgsnmf (.*)", code, re.MULTILINE):
            result = CliRunner().invoke(app, shlex.split(line, comments=True), catch_exceptions=False)
            assert result.exit_code == 0, line


def test_links_lead_somewhere_and_the_api_page_is_complete():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in bgsnmf.__all__ if f"`{name}" not in reference] == []


@pytest.mark.slow
@by_name((ROOT / "notebooks").glob("*.ipynb"))
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    assert any(cell.get("outputs") for cell in notebook.cells) and path.stat().st_size < 1e6
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )
