import json
import subprocess
import sys

import numpy as np
import pytest
import sounds
from commands import COMMAND, wait_for

import bgsnmf


@pytest.mark.slow
def test_every_file_finishes_though_a_worker_is_killed(tmp_path):
    files = [
        sounds.write(tmp_path / f"{k}.wav", sum(bgsnmf.demo_stems(40, sounds.RATE, k).values()))
        for k in range(4)
    ]
    expected = [bgsnmf.separate(*bgsnmf.read(file), preset="fast").stems["rhythmic"] for file in files]
    contact, out = tmp_path / "scheduler.json", tmp_path / "out"
    common = (
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        contact,
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    )
    started = []

    def start(*arguments):
        started.append(subprocess.Popen(arguments, cwd=tmp_path))
        return started[-1]

    def worker():
        return start(
            sys.executable,
            "-m",
            "dask",
            "worker",
            *common,
            "--no-nanny",
            "--nthreads",
            "1",
            "--memory-limit",
            "0",
        )

    try:
        start(sys.executable, "-m", "dask", "scheduler", *common, "--port", "0")
        doomed = worker()
        address = json.loads(wait_for(lambda: contact.exists() and contact.read_text()))["address"]
        command = start(
            *COMMAND,
            "separate",
            *(file.name for file in files),
            "-o",
            "out",
            "--preset",
            "fast",
            "--scheduler",
            address,
        )
        wait_for(lambda: list(out.glob(".*/new/*.wav")))
        doomed.kill()
        worker()
        assert command.wait(300) == 0
    finally:
        for process in started:
            process.kill()
            process.wait()
    assert sorted(path.name for path in out.iterdir()) == list("0123")
    for file, stem in zip(files, expected, strict=True):
        np.testing.assert_array_equal(bgsnmf.read(out / file.stem / "rhythmic.wav")[0], stem)
