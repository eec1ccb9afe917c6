"""The command demo."""

import shlex
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Exit

from bgsnmf.cli import options as o
from bgsnmf.cli import terminal
from bgsnmf.cli.jobs import batch_of


def _table_demo(flags: dict[str, Any], seed: int) -> None:
    import numpy as np

    from bgsnmf.bayes.reading.components import cosines
    from bgsnmf.cli.factor import table_batch
    from bgsnmf.tables.inputs.files.reading import read_table
    from bgsnmf.tasks.factor.demo import write_demo_table
    from bgsnmf.tasks.factor.job import Factor

    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "demo-table.csv"
        truth = write_demo_table(table)
        job = Factor(components=6, seed=seed)
        batch = table_batch(flags | {"inputs": [table], "report": True})
        batch = replace(batch, label="What 60 invented shops sold")
        if batch.run(lambda: job) != 0:
            raise Exit(1)
    if not flags["quiet"]:
        result = flags["output"] / table.stem
        alike = np.min(cosines(truth, read_table(result / "components.csv").to_numpy()).max(axis=1))
        terminal.say("")
        terminal.say(
            f"The sales are a mixture of {len(truth)} baskets. Each was found with a cosine of "
            f"{alike:.3f} or more.",
            wrap=True,
        )
        terminal.say(f"To look, open {shlex.quote(str(result / 'report.html'))}")
        terminal.say("Then try: bgsnmf factor YOUR-TABLE.csv --report")


def demo(
    table: Annotated[
        bool, o.flag(o.FILES, "", "Factor a small table, in place of separating a piece.", "--table")
    ] = False,
    output: o.Folder = Path("separated"),
    preset: o.Preset = "default",
    seed: o.Seed = 0,
    format: o.Format = "wav",
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Make a short piece, separate it, and say how well that went."""
    flags = {"output": output, "format": format, "overwrite": overwrite, "quiet": quiet}
    if table:
        _table_demo(flags, seed)
        return
    from bgsnmf.audio.folders import read_record
    from bgsnmf.audio.recording import read
    from bgsnmf.tasks.demo import write_demo
    from bgsnmf.tasks.scores import sdr
    from bgsnmf.tasks.separate.job import Separate

    job = Separate(preset=preset, seed=seed)
    label = "A synthetic piece for drums, chords and a tune"
    with tempfile.TemporaryDirectory() as folder:
        piece = Path(folder) / "demo.wav"
        drums = write_demo(piece)["rhythmic"]
        if replace(batch_of(flags | {"inputs": [piece], "report": True}), label=label).run(lambda: job) != 0:
            raise Exit(1)
    if not quiet:
        found = sdr(drums, read(output / "demo" / read_record(output / "demo")["stems"]["rhythmic"])[0][:, 0])
        terminal.say("")
        terminal.say(
            f"Here the true drums are known. The stem's SDR is {found:.1f} dB: its errors have "
            f"{10 ** (-found / 10):.1%} of their energy. Real songs are harder.",
            wrap=True,
        )
        terminal.say(f"To listen, open {shlex.quote(str(output / 'demo' / 'report.html'))}")
        terminal.say("Then try: bgsnmf separate YOUR-SONG.mp3 --bass --vocals --report")
