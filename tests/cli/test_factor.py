import json
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bgsnmf
from bgsnmf.cli.main import app

QUICK = "--components 5 --chains 2 --draws 20 --warmup 80 --likelihood poisson"


@pytest.fixture
def counts(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    truth = pd.DataFrame(
        rng.dirichlet(np.full(24, 0.5), 2), ["first", "<b>second"], [f"f{k}" for k in range(24)]
    )
    X = pd.DataFrame(
        rng.poisson(rng.exponential(500, (40, 2)) @ truth), ["=1+1", "é", *range(38)], truth.columns
    )
    X.T.to_csv("counts.tsv.gz", sep="\t")
    truth.T[::-1].to_csv("catalogue.csv", sep=";", decimal=",")
    return X


def test_from_a_file_to_answers(counts, tmp_path):
    call = f"factor counts.tsv.gz --samples columns --match catalogue.csv --report --figures svg {QUICK}"
    done, folder = CliRunner().invoke(app, call), tmp_path / "factored" / "counts"
    assert done.exit_code == 0, done.output
    assert (
        done.output.startswith("Read 40 samples (the first is '=1+1') and 24 features")
        and "--samples rows" in done.output
    )
    weights, nmf = (
        pd.read_csv(folder / "weights.csv", index_col=0),
        bgsnmf.BayesianNMF.load(folder / "fit.npz"),
    )
    assert (
        list(weights.index[:2]) == ["'=1+1", "é"]
        and bgsnmf.read_table(folder / "weights.csv").index[0] == "=1+1"
    )
    np.testing.assert_allclose(weights, nmf.transform(counts), rtol=1e-4)
    np.testing.assert_allclose(
        pd.read_csv(folder / "components.csv", index_col=0), nmf.components_, rtol=1e-4
    )
    assert (
        len(pd.read_csv(folder / "weight_intervals.csv")) == 80
        and len(pd.read_csv(folder / "component_intervals.csv")) == 48
    )
    page, record = (folder / "report.html").read_text("utf-8"), json.loads((folder / "run.json").read_text())
    assert {row["nearest"] for row in record["matches"]} == {"first", "<b>second"} and "<b>" not in page
    assert set(pd.read_csv(folder / "matches.csv")["nearest"]) == {"first", "<b>second"}
    summary = pd.read_csv(folder / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(summary, nmf.summary(), check_dtype=False, rtol=1e-4)
    for name in ("components", "weights", "amounts"):
        texts = ElementTree.parse(folder / "figures" / f"{name}.svg").getroot().itertext()
        assert any("(<b>second, cosine" in each for each in texts)
    again = CliRunner().invoke(app, call).output
    assert again.startswith("Read 40 samples") and "skipped" in again
    (folder / "figures" / "mine.svg").write_text("mine")
    assert (
        CliRunner().invoke(app, call.replace("svg", "pdf --overwrite").replace("--report", "")).exit_code == 0
    )
    assert sorted(each.suffix for each in (folder / "figures").iterdir()) == [".pdf"] * 6 + [".svg"]
    (tmp_path / "catalogue.csv").write_text("changed")
    assert "other settings" in CliRunner().invoke(app, call).output


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--groups nowhere", "neither a file nor a column"),
        ("--layer counts", "only an h5ad"),
        ("--known catalogue.csv", "it lacks"),
    ],
)
def test_an_error_names_its_cause_and_leaves_nothing(counts, tmp_path, flags, cause):
    done = CliRunner().invoke(app, f"factor counts.tsv.gz {flags}")
    assert done.exit_code == 1 and cause in done.output and not (tmp_path / "factored").exists()


@pytest.mark.slow
def test_the_demo(tmp_path):
    done = CliRunner().invoke(app, ["demo", "--table", "-o", str(tmp_path)])
    assert (
        "Found 3 components" in done.output and "Converged" in done.output and "cosine of 0.99" in done.output
    )


def test_all_decisions_are_kept_and_the_individual_weights_have_intervals(counts, tmp_path):
    table = counts.set_axis([f"s{n}" for n in range(40)]).astype(object)
    table.iloc[::2, :4] += 400
    table.iloc[0, 5], table.iloc[1, 5] = "<1", "ND"
    table.assign(Total=counts.to_numpy().sum(axis=1) + np.tile([1600, 0], 20)).to_csv("table.csv")
    pd.DataFrame({"soil": ["clay", "sand"] * 20, "depth": 1}, table.index)[::-1].to_csv("sheet.csv")
    flags = "--missing <1 --missing ND --groups sheet.csv:soil --components 2 --individual 1 --chains 2"
    done = CliRunner().invoke(app, f"factor table.csv {flags} --method variational --report")
    folder = tmp_path / "factored" / "table"
    assert done.exit_code == 0 and "sum up the others: 'Total'" in done.output, done.output
    decisions = json.loads((folder / "run.json").read_text())["decisions"]
    topics = {"encoding", "header", "labels", "number format", "dropped columns", "which way round", "groups"}
    assert topics <= {each["topic"] for each in decisions}
    assert [each["topic"] for each in decisions if each["is_notice"]] == ["dropped columns"]
    assert "which way round" in (folder / "report.html").read_text("utf-8")
    weights, intervals = (
        pd.read_csv(folder / "weights.csv", index_col=0),
        pd.read_csv(folder / "weight_intervals.csv"),
    )
    long = intervals.pivot(index="sample", columns="component", values="weight")
    assert "clay 0" in weights and set(long) == set(weights) and intervals.eval("low <= weight <= high").all()
    np.testing.assert_allclose(long.reindex_like(weights), weights)


def test_a_stopped_fit_is_resumed(counts, tmp_path):
    def run(flags):
        return CliRunner().invoke(app, f"factor counts.tsv.gz --samples columns {flags}").output

    folder = tmp_path / "factored" / "counts"
    assert "stopped by --max-sweeps 90" in run(f"{QUICK} --max-sweeps 90 --report")
    assert "stopped early" in run(f"{QUICK} --max-sweeps 90 --report")
    assert "or --resume to go on" in run(QUICK)
    assert "made with --components 5" in run("--components 4 --resume")
    resumed = run("--draws 20 --resamples 8 --resume")
    assert "the earlier fit's --components 5" in resumed and "with --resume to go on" in resumed
    assert "stopped" not in resumed and not (folder / "report.html").exists()
    run(f"{QUICK} --resamples 8 -o whole")
    for name in ("component_intervals.csv", "weights.csv", "summary.csv", "answers.csv"):
        assert (folder / name).read_text() == (tmp_path / "whole" / "counts" / name).read_text()
    intervals, nmf = (
        pd.read_csv(folder / "component_intervals.csv"),
        bgsnmf.BayesianNMF.load(folder / "fit.npz"),
    )
    for column, bagged in (("high", False), ("bagged_high", True)):
        np.testing.assert_allclose(intervals[column], nmf.components_interval(bagged=bagged)[1].ravel(), 1e-4)
    (folder / "weights.csv").write_text("mine")
    assert "changed since" in run("--draws 40 --resume")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="signals")
def test_ctrl_c_keeps_the_chains_but_no_result(counts, tmp_path):
    """The signal comes when the sampling begins."""
    code = """
import os, signal
from bgsnmf.cli.main import main
from bgsnmf.tables.fitting.chains import TableChains
signal.signal(signal.SIGINT, signal.default_int_handler)
sample = TableChains.sample
TableChains.sample = lambda *given: (os.kill(os.getpid(), signal.SIGINT), sample(*given))
main()
"""
    call = f"factor counts.tsv.gz --samples columns {QUICK}"
    done = subprocess.run([sys.executable, "-c", code, *call.split(), "--draws", "9000"], capture_output=True)
    assert done.returncode == 130 and b"repeat the command with --resume" in done.stderr
    assert [path.name for path in (tmp_path / "factored").iterdir()] == ["counts.unfinished.npz"]
    assert CliRunner().invoke(app, f"{call} --resume --max-sweeps 10").exit_code == 0
    assert [path.name for path in (tmp_path / "factored").iterdir()] == ["counts"]
    assert bgsnmf.BayesianNMF.load(tmp_path / "factored" / "counts" / "fit.npz").n_sweeps_ >= 10


@pytest.mark.slow
def test_a_shorter_catalogue_with_opportunities(counts, tmp_path):
    pd.Series(2.0, counts.columns[::-1], name="ratio").to_csv("ratio.tsv", sep="\t")
    call = f"factor counts.tsv.gz --samples columns --known catalogue.csv {QUICK} --components 0".split()
    done = CliRunner().invoke(app, [*call, "--without", "<b>second", "--opportunities", "ratio.tsv"])
    assert done.exit_code == 0, done.output
    found = pd.read_csv(tmp_path / "factored" / "counts" / "proportions.csv")
    assert set(found["component"]) == {"first"} and (found["proportion"] == 1).all()
    refused = CliRunner().invoke(app, [*call, "--only", "first, third", "-o", "other"])
    assert refused.exit_code and "'third', which the catalogue lacks" in refused.output
