"""The commands score and demo."""

import json
import tempfile
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from bgsnmf.cli import options as o
from bgsnmf.cli import terminal
from bgsnmf.cli.jobs import batch_of
from bgsnmf.errors import InputError

HEADINGS = ("SDR", "SI-SDR", "BSS SDR", "BSS SIR", "BSS SAR", "paper SIR")
DEMO_RATE = 22_050


def _stems(folder: Path) -> tuple[dict[str, Any], set[int]]:
    from bgsnmf.audio.folders import recordings_in
    from bgsnmf.audio.recording import read

    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")
    files = [file for file in recordings_in(folder) if file.parent == folder]
    if not files or len({file.stem for file in files}) < len(files):
        raise InputError(f"{folder}: {'two stems have one name' if files else 'the folder holds no stems'}")
    sounds = {file.stem: read(file) for file in files}
    return {name: audio for name, (audio, _) in sounds.items()}, {rate for _, rate in sounds.values()}


def _print(scores: dict[str, dict[str, Any]]) -> None:
    from bgsnmf.tasks.scores import MEASURES

    labels = [
        name if row["estimate"] == name else f"{name} ({row['estimate']})" for name, row in scores.items()
    ]
    width = max(map(len, labels))
    terminal.say("dB".ljust(width) + "".join(f"{heading:>10}" for heading in HEADINGS))
    for label, row in zip(labels, scores.values(), strict=True):
        terminal.say(label.ljust(width) + "".join(f"{row[measure]:10.2f}" for measure in MEASURES))


def score(
    estimates: Annotated[Path, Argument(help="A folder of separated stems.")],
    references: Annotated[Path, Argument(help="A folder of the true stems.")],
    as_json: Annotated[
        bool, Option("--json", help="Print JSON, with null where a value is not finite.", show_default="off")
    ] = False,
) -> None:
    """Compare two folders of stems, in dB. Stems pair up by name, and otherwise by best match."""
    from bgsnmf.tasks import scores
    from bgsnmf.tasks.file_run import json_safe

    (guesses, rates), (truths, true_rates) = _stems(estimates), _stems(references)
    if len(rates | true_rates) > 1:
        raise InputError(
            f"the stems differ in sample rate: {', '.join(map(str, sorted(rates | true_rates)))} Hz"
        )
    table = scores.score(guesses, truths, rates.pop())
    if as_json:
        print(json.dumps(json_safe(table), indent=2))
    else:
        _print(table)


def demo(
    output: o.Folder = Path("separated"),
    preset: o.Preset = "default",
    seed: o.Seed = 0,
    format: o.Format = "wav",
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Synthesise a short piece, separate it, and print its scores."""
    import soundfile

    from bgsnmf.tasks import scores
    from bgsnmf.tasks.demo import demo_stems
    from bgsnmf.tasks.separate.job import Separate

    truths, job = demo_stems(rate=DEMO_RATE), Separate(preset=preset, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        piece = Path(folder) / "demo.wav"
        soundfile.write(piece, sum(truths.values()), DEMO_RATE, "PCM_24")
        if batch_of([piece], output, format, True, overwrite, 1, None, quiet).run(lambda: job) != 0:
            raise Exit(1)
    if not quiet:
        _print(scores.score(_stems(output / "demo")[0], truths, DEMO_RATE))
        terminal.say(f"Open {output / 'demo' / 'report.html'} to listen.")
