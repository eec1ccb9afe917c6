"""Run the command as a user would."""

import os
import subprocess
import sys
import time

COMMAND = [sys.executable, "-m", "bgsnmf"]


def bgsnmf_command(*arguments, env=None, **options):
    arguments = [*COMMAND, *map(str, arguments)]
    return subprocess.run(
        arguments, capture_output=True, text=True, timeout=500, env=os.environ | (env or {}), **options
    )


def run(*arguments):
    """In this process, which is quicker. An error of the input is raised."""
    from typer.testing import CliRunner

    from bgsnmf.cli.main import app

    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def one_error(process):
    """The one line that a failed command printed."""
    assert process.returncode != 0
    (line,) = process.stderr.splitlines()
    assert line.startswith("error: ")
    return line


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value
